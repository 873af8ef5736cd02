"""An upstream's response, read as events while it arrives."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import aiohttp

from bimark_provenance.base.json_objects import json_object
from bimark_provenance.base.sse import Event, EventSplitter, is_event_stream
from bimark_provenance.gateway.errors import log
from bimark_provenance.gateway.relay import headers
from bimark_provenance.gateway.relay.upstream import Upstream
from bimark_provenance.logprobs.clients import MAX_BODY_BYTES
from bimark_provenance.web.requests import offload_if_large

# Until a server has kept us waiting this long, its keep-alives tell the client nothing.
SILENCE_SECONDS = 2.0
_DRAIN_SECONDS = 0.5


class UpstreamResponse:
    """A body that is no stream is read as one event, after any white space that keeps it alive.

    Attributes:
        headers: Those that the client is to get.
        upstream_headers: All that the upstream sent.
        is_stream: Whether its events are passed on one by one.
    """

    def __init__(
        self, upstream: Upstream, http: aiohttp.ClientResponse, *, asked_for_stream: bool
    ) -> None:
        self._upstream, self._http = upstream, http
        self.status, self.is_success = http.status, http.status < 300
        self.headers = headers.for_client(http.raw_headers, upstream)
        self.upstream_headers = http.headers
        kind = http.headers.get("content-type", "")
        has_events = is_event_stream(kind) or (asked_for_stream and "json" not in kind)
        self.is_stream = self.is_success and has_events
        self._splitter, self._body = EventSplitter(), bytearray()
        self._read_ahead: list[Event] = []
        self._size, self._began, self._has_ended = 0, time.monotonic(), False
        if 300 <= self.status < 400:  # The client would follow it, and leave no record.
            http.close()
            raise upstream.failure(f"answered {self.status}. Give the address that it moved to")
        if self.status == 401:
            log.error("%s", upstream.failure("refused the gateway's key"))

    def mask_key(self, event: Event) -> None:
        """Take the gateway's key out of an error."""
        raw = self._upstream.mask_key(event.raw.decode("latin-1")).encode("latin-1")
        if raw != event.raw:
            data = raw.replace(b"data:", b"", 1) if self.is_stream else raw
            event.raw, event.value = raw, json_object(data) or {"error": "[key]"}

    async def peek(self, is_opening: Callable[[Event], bool] = lambda event: False) -> Event | None:
        """The first event that is not part of the opening, if it comes before the client needs one.

        :meth:`read` still gives every event.
        """
        while True:
            for event in self._read_ahead:
                if event.kind != "filler" and not is_opening(event):
                    return event
            is_late = self._read_ahead and time.monotonic() - self._began > SILENCE_SECONDS
            if is_late or not (events := await self._next()):
                return None
            self._read_ahead += events

    async def read(self) -> list[Event]:
        """The events that have come, as soon as there are any. There are none after the last."""
        events, self._read_ahead = self._read_ahead, []
        return events or await self._next()

    async def pipe(self, write: Callable[[bytes], Awaitable[None]]) -> None:
        """Pass the body on unread, in place of :meth:`read`."""
        with self._upstream.translating_errors():
            async for data in self._http.content.iter_any():
                await write(data)

    async def drain(self) -> None:
        """Wait a moment for the end of the body, so that its connection can be used again."""
        with suppress(TimeoutError, aiohttp.ClientError):
            async with asyncio.timeout(_DRAIN_SECONDS):
                while await self._http.content.readany():
                    pass

    def close(self) -> None:
        """If the body has not ended, this tells the server to stop."""
        self._http.release()

    async def _next(self) -> list[Event]:
        while not self._has_ended:
            with self._upstream.translating_errors():
                data = await self._http.content.readany()
            self._size += len(data)
            self._has_ended = not data
            if self._size > MAX_BODY_BYTES:
                raise self._upstream.failure(f"sent more than {MAX_BODY_BYTES // 2**20} MiB")
            if self.is_stream:
                events = self._splitter.feed(data) if data else self._splitter.end()
            else:
                events = await self._feed_whole_body(data)
            if events:
                return events
        return []

    async def _feed_whole_body(self, data: bytes) -> list[Event]:
        if data.isspace() and not self._body and self.is_success:
            if time.monotonic() - self._began > SILENCE_SECONDS:
                return [Event("filler", data, {})]
        elif data:
            self._body += data
        else:
            body = bytes(self._body)
            value = await offload_if_large(body, lambda: json_object(body))
            return [Event("unreadable", body, {}) if value is None else Event("json", body, value)]
        return []
