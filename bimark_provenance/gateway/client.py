"""The connection to a client: write its response, and notice when it leaves."""

from __future__ import annotations

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager

from starlette.types import Receive, Send

from bimark_provenance.base.json_objects import Json
from bimark_provenance.gateway.errors import RequestError, client_gone

HeaderList = Sequence[tuple[str, str]]

#: A cache would hand one user the text that is recorded as another's.
UNCACHED = ("cache-control", "no-store")
#: Tells nginx to pass a stream on as it comes.
UNBUFFERED = ("x-accel-buffering", "no")


class ClientConnection:
    """One request's connection. Writing waits for a slow reader.

    Attributes:
        has_started: Whether the status has been sent.
        stopped_by: Why the gateway cut the request short, if it did.
    """

    def __init__(self, receive: Receive, send: Send) -> None:
        self._receive, self._send, self.has_started = receive, send, False
        self.stopped_by: RequestError | None = None
        self._deadline: asyncio.Timeout | None = None

    async def start(self, status: int, headers: HeaderList) -> None:
        """Send the status and the headers, unless they have been sent."""
        if not self.has_started:
            self.has_started = True
            pairs = (*headers, UNCACHED)
            encoded = [(name.lower().encode(), value.encode("latin-1")) for name, value in pairs]
            await self._send({"type": "http.response.start", "status": status, "headers": encoded})

    async def write(self, data: bytes) -> None:
        if data:
            await self._send({"type": "http.response.body", "body": data, "more_body": True})

    async def end(self, data: bytes = b"") -> None:
        await self._send({"type": "http.response.body", "body": data})

    async def send(self, status: int, headers: HeaderList, body: bytes) -> None:
        """Send a whole response, or only its body if keep-alives have started it."""
        length = [("content-length", str(len(body)))] if status != 204 else []
        await self.start(status, [*headers, *length])
        await self.end(body)

    async def send_json(self, status: int, headers: HeaderList, body: Json) -> None:
        """Send ASCII JSON, which can carry any text that a request held."""
        headers = [*headers, ("content-type", "application/json")]
        await self.send(status, headers, json.dumps(body).encode())

    async def send_error(self, error: RequestError, headers: HeaderList = ()) -> None:
        """Send an error in OpenAI's shape."""
        headers = [*headers, *error.headers.items()]
        await self.send_json(error.status, headers, {"error": error.to_dict()})

    @contextmanager
    def on_disconnect(self, stop: Callable[[RequestError], None]) -> Iterator[None]:
        """Call ``stop`` if the client leaves during the block."""

        async def watch() -> None:
            while (await self._receive())["type"] != "http.disconnect":
                pass
            stop(client_gone())

        watching = asyncio.create_task(watch())
        try:
            yield
        finally:
            watching.cancel()

    def stop(self, error: RequestError) -> None:
        """Have the block of :meth:`interruptible` raise this."""
        self.stopped_by = self.stopped_by or error
        if self._deadline is not None and not self._deadline.expired():
            self._deadline.reschedule(0)

    @asynccontextmanager
    async def interruptible(
        self, timeout: float, timeout_error: Callable[[], Exception]
    ) -> AsyncIterator[None]:
        """Cut a block short if the client leaves, :meth:`stop` is called or the time runs out."""
        if self.stopped_by is not None:
            raise self.stopped_by
        try:
            with self.on_disconnect(self.stop):
                async with asyncio.timeout(timeout) as self._deadline:
                    yield
        except TimeoutError:
            raise self.stopped_by or timeout_error() from None
        finally:
            self._deadline = None


def record_headers(records: Sequence[Json]) -> HeaderList:
    """The headers that list the id and the status of each reply's record."""
    if not records:
        return []
    return [
        ("x-bimark-record-id", ", ".join(record["record_id"] for record in records)),
        ("x-bimark-status", ", ".join(record["status"] for record in records)),
    ]
