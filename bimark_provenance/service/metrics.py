"""Count requests for Prometheus. A token sees its own tenant's, and a monitor's token sees all."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Metric, generate_latest
from prometheus_client.registry import Collector

from bimark_provenance.errors import BiMarkError
from bimark_provenance.recording.server_check import ServerCheck
from bimark_provenance.registry.access.tokens import Token

_NO_TOKEN = ""


class Metrics:
    """One process's counts. The tenant is a label only in here, and is never shown."""

    def __init__(self, server_checks: Callable[[], Sequence[ServerCheck]]) -> None:
        self._server_checks = server_checks
        registry = self._registry = CollectorRegistry()
        self._requests = Counter(
            "bimark_requests", "Requests", ["tenant", "route", "status"], registry=registry
        )
        self._seconds = Histogram(
            "bimark_request_seconds", "Time taken", ["tenant", "route"], registry=registry
        )

    def count(self, token: Token | None, route: str, status: int, seconds: float) -> None:
        """Count one request."""
        tenant = token.tenant if token else _NO_TOKEN
        self._requests.labels(tenant, route, status).inc()
        self._seconds.labels(tenant, route).observe(seconds)

    def text_for(self, token: Token | None) -> bytes:
        """The counts that a token may see, or all of them. Each has those with no valid token."""
        shown = CollectorRegistry()
        tenant = None if token is None or token.role == "monitor" else token.tenant
        shown.register(_TenantSums(self._registry, tenant))
        with suppress(BiMarkError):  # The other counts matter most when the registry is down.
            withdrawn = {(it.server, it.model) for it in self._server_checks() if it.withdrawn_at}
            meaning = "Probed models whose new replies have lost their bound"
            Gauge("bimark_withdrawn_bounds", meaning, registry=shown).set(len(withdrawn))
        return generate_latest(shown)


@dataclass(frozen=True)
class _TenantSums(Collector):
    """The samples that a tenant may see, or all, summed without the tenant's label."""

    registry: CollectorRegistry
    tenant: str | None

    def collect(self) -> Iterator[Metric]:
        for family in self.registry.collect():
            values = defaultdict(list)
            for sample in family.samples:
                labels = dict(sample.labels)
                if labels.pop("tenant") in (self.tenant, _NO_TOKEN) or self.tenant is None:
                    values[sample.name, tuple(labels.items())].append(sample.value)
            summed = Metric(family.name, family.documentation, family.type)
            for (name, pairs), found in values.items():
                value = min(found) if name.endswith("_created") else sum(found)
                summed.add_sample(name, dict(pairs), value)
            yield summed
