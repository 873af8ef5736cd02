"""Whether the gateway could write and record a reply now."""

from __future__ import annotations

import asyncio
import time

from bimark_provenance.errors import BiMarkError
from bimark_provenance.gateway.exchange import Model
from bimark_provenance.gateway.refusals import RequestError, log
from bimark_provenance.provenance import Provenance

# Anyone may ask, so an answer is reused for a while and does not cost the model's server a request.
_FRESH_SECONDS = 1.0
_TIMEOUT_SECONDS = 10


class Readiness:
    """One check runs at a time, and all who ask meanwhile share it."""

    def __init__(self, provenance: Provenance, model: Model) -> None:
        self._provenance, self._model = provenance, model
        self._check: asyncio.Task[str | None] | None = None
        self._answered_at = 0.0

    async def require(self) -> None:
        """Raise unless the registry and the model are both up."""
        stale = time.monotonic() - self._answered_at > _FRESH_SECONDS
        if self._check is None or (self._check.done() and stale):
            self._check = asyncio.create_task(self._what_is_down())
        try:
            down = await asyncio.wait_for(asyncio.shield(self._check), _TIMEOUT_SECONDS)
        except TimeoutError:
            down = "registry or the model"
        if down is not None:
            message = f"The {down} cannot be used right now. The gateway's log has the cause."
            raise RequestError(503, message, "not_ready")

    async def _what_is_down(self) -> str | None:
        part = "registry"
        try:
            await asyncio.to_thread(self._provenance.initialize)  # It refuses a revoked key.
            part = "model"
            await self._model.check()
        except BiMarkError as error:
            log.error("%s", error)
            return part
        finally:
            self._answered_at = time.monotonic()
        return None
