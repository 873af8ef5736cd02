"""Whether the gateway could write and record a reply now."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Sequence

from bimark_provenance.errors import BiMarkError
from bimark_provenance.gateway.errors import RequestError, log
from bimark_provenance.gateway.metrics import Metrics
from bimark_provenance.gateway.routing import Source
from bimark_provenance.provenance import Provenance

# Anyone may ask, so an answer is reused for a while and does not cost the model's server a request.
_FRESH_SECONDS = 1.0
_TIMEOUT_SECONDS = 10
# Once one model is known to be up, a probe of readiness need not wait for one that hangs.
_STRAGGLER_SECONDS = 0.5


class Readiness:
    """The check behind ``/ready``. One runs at a time, and all who ask meanwhile share it."""

    def __init__(self, provenance: Provenance, sources: Sequence[Source], metrics: Metrics) -> None:
        self._provenance, self._sources, self._metrics = provenance, sources, metrics
        self._check: asyncio.Task[list[str] | None] | None = None
        self._probes: dict[Source, asyncio.Task[bool]] = {}
        self._up: dict[Source, bool] = {}
        self._answered_at = 0.0

    async def require(self) -> list[str]:
        """Raise unless the registry and some model are up, and name the models that are not."""
        stale = time.monotonic() - self._answered_at > _FRESH_SECONDS
        if self._check is None or (self._check.done() and stale):
            self._check = asyncio.create_task(self._what_is_down())
        try:
            down = await asyncio.wait_for(asyncio.shield(self._check), _TIMEOUT_SECONDS)
        except TimeoutError:
            raise _not_ready("registry or the model") from None
        if down is None or len(down) == len(self._sources):
            raise _not_ready("registry" if down is None else "model")
        return down

    async def _what_is_down(self) -> list[str] | None:
        """The names of the sources that are down, or None if the registry is."""
        try:
            await asyncio.to_thread(self._provenance.initialize)  # It refuses a revoked key.
            for source in self._sources:
                if source not in self._probes or self._probes[source].done():
                    self._probes[source] = asyncio.create_task(self._is_up(source))
            for probe in asyncio.as_completed(self._probes.values()):
                if await probe:
                    break
            await asyncio.wait(self._probes.values(), timeout=_STRAGGLER_SECONDS)
        except BiMarkError as error:
            log.error("%s", error)
            return None
        finally:
            self._answered_at = time.monotonic()
        return [source.name for source in self._sources if not self._up.get(source)]

    async def _is_up(self, source: Source) -> bool:
        try:
            await source.backend.check()
            self._up[source] = True
        except BiMarkError as error:
            log.error("%s", error)
            self._up[source] = False
        self._metrics.up.labels(source.name).set(self._up[source])
        return self._up[source]


def _not_ready(part: str) -> RequestError:
    message = f"The {part} cannot be used right now. The gateway's log has the cause."
    return RequestError(503, message, "not_ready")
