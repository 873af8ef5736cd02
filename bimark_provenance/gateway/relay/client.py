"""The client's side of a relayed request."""

from __future__ import annotations

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from starlette.types import Receive, Send

from bimark_provenance.gateway.errors import RequestError, client_gone
from bimark_provenance.gateway.relay.headers import HeaderList
from bimark_provenance.gateway.responding import UNCACHED
from bimark_provenance.gateway.upstream import Upstream


class Client:
    """Writing waits for a slow reader, and so the upstream does too.

    Attributes:
        has_begun: Whether the status has been sent.
        stopped_by: Why the gateway cut the request short, if it did.
    """

    def __init__(self, receive: Receive, send: Send) -> None:
        self._receive, self._send, self.has_begun = receive, send, False
        self.stopped_by: RequestError | None = None
        self._deadline: asyncio.Timeout | None = None

    def stop(self, error: RequestError) -> None:
        """Have the block of :meth:`waiting_for` raise this."""
        self.stopped_by = self.stopped_by or error
        if self._deadline is not None and not self._deadline.expired():
            self._deadline.reschedule(0)

    @asynccontextmanager
    async def waiting_for(self, upstream: Upstream) -> AsyncIterator[None]:
        """Cut a block short if the client leaves, the gateway stops or the upstream is too slow."""
        if self.stopped_by is not None:
            raise self.stopped_by
        watching = asyncio.create_task(self._notice_disconnect())
        try:
            async with asyncio.timeout(upstream.timeout) as self._deadline:
                yield
        except TimeoutError:
            late = upstream.failure(f"took more than {upstream.timeout} s")
            raise self.stopped_by or late from None
        finally:
            self._deadline = None
            watching.cancel()

    async def begin(self, status: int, headers: HeaderList) -> None:
        """Send the status and the headers, unless they have been sent."""
        if not self.has_begun:
            self.has_begun = True
            pairs = (*headers, *UNCACHED.items())
            encoded = [(name.encode(), value.encode("latin-1")) for name, value in pairs]
            await self._send({"type": "http.response.start", "status": status, "headers": encoded})

    async def write(self, data: bytes) -> None:
        """Send more of the body."""
        if data:
            await self._send({"type": "http.response.body", "body": data, "more_body": True})

    async def end(self, status: int, headers: HeaderList, data: bytes) -> None:
        """Send the whole response, or the rest of it."""
        length = [("content-length", str(len(data)))] if status != 204 else []
        await self.begin(status, [*headers, *length])
        await self._send({"type": "http.response.body", "body": data})

    async def refuse(self, error: RequestError, headers: HeaderList) -> None:
        """End with an error of ours as the body."""
        own = [*headers, *error.headers.items(), ("content-type", "application/json")]
        await self.end(error.status, own, json.dumps({"error": error.to_dict()}).encode())

    async def _notice_disconnect(self) -> None:
        while (await self._receive())["type"] != "http.disconnect":
            pass
        self.stop(client_gone())
