"""Put a ``LogprobCall`` between a library and its httpx client.

The request is seen just as it would have been sent, and the library gets the answer just as it
would have come. These work on httpx and on its fork httpx2, so they import neither.
"""

from __future__ import annotations

import asyncio
import json
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, ExitStack, contextmanager
from typing import Any

from bimark_provenance.base.json_objects import Json, json_object
from bimark_provenance.base.sse import Event, EventSplitter, is_event_stream
from bimark_provenance.logprobs.apis import is_error
from bimark_provenance.logprobs.call import NOT_ABOUT_LOGPROBS, LogprobCall
from bimark_provenance.logprobs.servers import Endpoint

#: More than this in one event or answer is passed on unread.
MAX_BODY_BYTES = 256 * 2**20

_OPENING_EVENTS = 4


class EventFilter:
    """Hands each JSON event of a body to a call, and gives the bytes to pass on in its place.

    Attributes:
        has_started: Whether a token has come, or more events than any API opens with.
        failed_at_start: Whether an error came before that.
    """

    def __init__(self, call: LogprobCall, media_type: str) -> None:
        self._call, self._is_stream = call, is_event_stream(media_type)
        self._splitter = EventSplitter()
        self._unsent = bytearray()
        self.has_started = self.failed_at_start = self._too_long = False
        self._held, self._event_count = b"", 0
        self._timeout: Exception | None = None

    @contextmanager
    def opening(self) -> Iterator[None]:
        """While the start of the body is read. A timeout is kept for whoever reads the rest."""
        try:
            yield
        except Exception as error:
            if not _is_a(error, "TimeoutException"):
                raise
            self._timeout = error
        if not self.has_started:
            self._held += self.end()

    def hold(self, data: bytes) -> None:
        """Take more of the body's start, and pass nothing on yet."""
        self._held += self.feed(data)

    def held(self) -> Iterator[bytes]:
        """What is to be passed on of the start."""
        yield self._held
        if self._timeout is not None:
            raise self._timeout

    def feed(self, data: bytes) -> bytes:
        """Take more of the body."""
        self._unsent += data
        if self._too_long or len(self._unsent) > MAX_BODY_BYTES:
            self._too_long = self.has_started = True
            self._splitter = EventSplitter()
            return self._pop_unsent()
        return self._filter(self._splitter.feed(data)) if self._is_stream else b""

    def end(self) -> bytes:
        """Take what is left."""
        if self._is_stream:
            return self._filter(self._splitter.end())
        body = self._pop_unsent()
        if (value := json_object(body)) is not None:
            self._read(value)
            return json.dumps(value).encode()
        # It may be a stream that has the wrong media type.
        return self._filter(self._splitter.feed(body) + self._splitter.end())

    def _pop_unsent(self) -> bytes:
        data, self._unsent = bytes(self._unsent), bytearray()
        return data

    def _filter(self, events: list[Event]) -> bytes:
        for event in events:
            del self._unsent[: len(event.fields) + len(event.raw)]
            if event.kind == "json":
                self._read(event.value)
                event.changed = True
            elif event.kind == "unreadable" and (value := json_object(event.raw)) is not None:
                self._read(value)  # Ollama's own API sends bare lines of JSON.
                event.raw = json.dumps(value).encode() + event.line_ending
        return b"".join(map(bytes, events))

    def _read(self, event: Json) -> None:
        self.failed_at_start |= is_error(event) and not self.has_started
        self._call.take(event)
        self._event_count += 1
        if not self.has_started:
            self.has_started = self._event_count > _OPENING_EVENTS or self._call.has_tokens


class _ClientWrapper:
    """Stands in for a client. ``sync_http`` is a blocking one, for asking a server about itself."""

    def __init__(self, http: Any, call: LogprobCall, sync_http: Any = None) -> None:
        self._http, self._call, self._sync_http = http, call, sync_http or http

    def __getattr__(self, name: str) -> Any:
        return getattr(self._http, name)

    def request(self, *args: Any, **kwargs: Any) -> Any:
        """The client's own method, bound so that it calls this object's ``send``."""
        return type(self._http).request(self, *args, **kwargs)

    def stream(self, *args: Any, **kwargs: Any) -> Any:
        """As :meth:`request`."""
        return type(self._http).stream(self, *args, **kwargs)

    def _with_logprobs(self, request: Any) -> Any:
        body = self._call.prepare(Endpoint.of(self._sync_http, request), request.content)
        if body is None:
            return None
        headers = request.headers.copy()
        headers["content-length"] = str(len(body))
        kept = {"headers": headers, "extensions": request.extensions}
        return type(request)(request.method, request.url, content=body, **kept)

    def _filter_for(self, response: Any) -> EventFilter:
        self._call.on_response(response.headers)
        return EventFilter(self._call, response.headers.get("content-type", ""))


class LogprobClient(_ClientWrapper):
    """For a ``Client``."""

    def send(self, request: Any, *, stream: bool = False, **options: Any) -> Any:
        """Send a request with logprobs, or if the server will not have that, as it is."""
        if request.method != "POST" or (changed := self._with_logprobs(request)) is None:
            return self._http.send(request, stream=stream, **options)
        with _suppress_hang_up():
            response = self._http.send(changed, stream=True, **options)
            with ExitStack() as unused:
                unused.callback(response.close)
                if self._should_keep(response):
                    _ = stream or response.read()
                    unused.pop_all()
                    return response
        response = self._http.send(request, stream=stream, **options)
        self._call.on_refusal(only_with_logprobs=response.is_success)
        return response

    def _should_keep(self, response: Any) -> bool:
        """False if the request should go again without logprobs. Reads up to the first token."""
        if not response.is_success:
            return response.status_code in NOT_ABOUT_LOGPROBS
        events, body = self._filter_for(response), response.iter_bytes()
        with events.opening():
            while not events.has_started and (data := next(body, None)) is not None:
                events.hold(data)
        _replace_body(response, "iter_bytes", _filtered(body, events))
        return not events.failed_at_start


class AsyncLogprobClient(_ClientWrapper):
    """For an ``AsyncClient``."""

    async def send(self, request: Any, *, stream: bool = False, **options: Any) -> Any:
        """As :meth:`LogprobClient.send`."""
        changed = request.method == "POST" and await asyncio.to_thread(self._with_logprobs, request)
        if not changed:
            return await self._http.send(request, stream=stream, **options)
        with _suppress_hang_up():
            response = await self._http.send(changed, stream=True, **options)
            async with AsyncExitStack() as unused:
                unused.push_async_callback(response.aclose)
                if await self._should_keep(response):
                    _ = stream or await response.aread()
                    unused.pop_all()
                    return response
        response = await self._http.send(request, stream=stream, **options)
        self._call.on_refusal(only_with_logprobs=response.is_success)
        return response

    async def _should_keep(self, response: Any) -> bool:
        if not response.is_success:
            return response.status_code in NOT_ABOUT_LOGPROBS
        events, body = self._filter_for(response), response.aiter_bytes()
        with events.opening():
            while not events.has_started and (data := await anext(body, None)) is not None:
                events.hold(data)
        _replace_body(response, "aiter_bytes", _afiltered(body, events))
        return not events.failed_at_start


def _is_a(error: Exception, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(error).__mro__)


@contextmanager
def _suppress_hang_up() -> Iterator[None]:
    """Go on after the block if the server hangs up, as it may on failing to make logprobs."""
    try:
        yield
    except Exception as error:
        if not _is_a(error, "RemoteProtocolError", "ReadError"):
            raise


def _replace_body(response: Any, method: str, body: object) -> None:
    """Have ``method``, which every way of reading a response calls, give ``body`` the next time."""

    def once(chunk_size: int | None = None) -> object:
        delattr(response, method)
        return body

    vars(response).pop("_content", None)  # A client's hook may have read it already.
    setattr(response, method, once)


def _filtered(body: Iterator[bytes], events: EventFilter) -> Iterator[bytes]:
    yield from events.held()
    yield from filter(None, map(events.feed, body))
    yield events.end()


async def _afiltered(body: AsyncIterator[bytes], events: EventFilter) -> AsyncIterator[bytes]:
    for held in events.held():
        yield held
    async for data in body:
        if passed := events.feed(data):
            yield passed
    yield events.end()
