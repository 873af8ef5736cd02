"""What the gateway counts. No label holds a tenant, an app or a user."""

from __future__ import annotations

from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from bimark_provenance.gateway.protocol.task import Status
from bimark_provenance.recording.server_check import Unbounded

FAILED = "failed"
BOUNDED = "bounded"


class Metrics:
    """One gateway's Prometheus metrics."""

    def __init__(self) -> None:
        registry = self.registry = CollectorRegistry()
        self.replies = Counter(
            "bimark_replies", "Replies, by status", ["status"], registry=registry
        )
        for status in (*get_args(Status), FAILED):
            self.replies.labels(status)  # An alert on a rate needs the series to start at 0.
        self.bounds = Counter(
            "bimark_upstream_replies",
            "An upstream's replies, by whether they are bounded, or else why not",
            ["bound"],
            registry=registry,
        )
        for bound in (BOUNDED, *get_args(Unbounded)):
            self.bounds.labels(bound)
        self.uncaptured = Counter(
            "bimark_uncaptured_replies", "Replies whose text could not be read", registry=registry
        )
        self.unrecorded = Counter(
            "bimark_unrecorded_requests", "Passed on with no record", ["route"], registry=registry
        )
        self.up = Gauge(
            "bimark_source_up", "As the last /ready found it", ["name"], registry=registry
        )
        self.recording_failures = Counter(
            "bimark_recording_failures", "Requests that the registry failed", registry=registry
        )
        self.open_replies = Gauge(
            "bimark_open_replies", "Being written or waiting", registry=registry
        )
        self.unwritten = Gauge(
            "bimark_unwritten_records", "Sent replies that wait for the registry", registry=registry
        )
        self.requests = Counter(
            "bimark_requests", "Requests", ["route", "status"], registry=registry
        )
        self.seconds = Histogram(
            "bimark_request_seconds", "Time taken", ["route"], registry=registry
        )
