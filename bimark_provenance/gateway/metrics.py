"""What the gateway counts. No label holds a tenant, an app or a user."""

from __future__ import annotations

from functools import partial
from typing import Literal, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from bimark_provenance.recording.server_check import Unbounded

#: A ``faint`` reply is marked, but could not be attributed even as it was written.
Status = Literal["marked", "faint", "unmarked"]
FAILED = "failed"
BOUNDED = "bounded"


class Metrics:
    """One gateway's Prometheus metrics."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        counter = partial(Counter, registry=self.registry)
        gauge = partial(Gauge, registry=self.registry)
        self.replies = counter("bimark_replies", "Replies, by status", ["status"])
        for status in (*get_args(Status), FAILED):
            self.replies.labels(status)  # An alert on a rate needs the series to start at 0.
        self.bounds = counter(
            "bimark_upstream_replies",
            "An upstream's replies, by whether they are bounded, or else why not",
            ["bound"],
        )
        for bound in (BOUNDED, *get_args(Unbounded)):
            self.bounds.labels(bound)
        self.uncaptured = counter(
            "bimark_uncaptured_replies", "Replies whose text could not be read"
        )
        self.unrecorded = counter(
            "bimark_unrecorded_requests", "Passed on with no record", ["route"]
        )
        self.up = gauge("bimark_source_up", "As the last /ready found it", ["name"])
        self.recording_failures = counter(
            "bimark_recording_failures", "Requests that the registry failed"
        )
        self.open_replies = gauge("bimark_open_replies", "Being written or waiting")
        self.unwritten = gauge(
            "bimark_unwritten_records", "Sent replies that wait for the registry"
        )
        self.requests = counter("bimark_requests", "Requests", ["route", "status"])
        self.seconds = Histogram(
            "bimark_request_seconds", "Time taken", ["route"], registry=self.registry
        )
