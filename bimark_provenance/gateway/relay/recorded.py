"""Relay one request for replies, and record their text as it goes by."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from bimark_provenance.base.json_objects import Json
from bimark_provenance.base.sse import Event
from bimark_provenance.errors import BackendError
from bimark_provenance.gateway.client import (
    UNBUFFERED,
    ClientConnection,
    HeaderList,
    record_headers,
)
from bimark_provenance.gateway.errors import RequestError, to_request_error
from bimark_provenance.gateway.in_flight import InFlightRequests
from bimark_provenance.gateway.relay import changes
from bimark_provenance.gateway.relay.answer import Answer
from bimark_provenance.gateway.relay.asking import CHAT, RESPONSES, Asker
from bimark_provenance.gateway.relay.stored import StoredIds
from bimark_provenance.gateway.relay.via_chat import ViaChat
from bimark_provenance.gateway.relay.views import ChatView, ResponsesView, View
from bimark_provenance.gateway.upstream import Upstream
from bimark_provenance.generation.caller import Caller
from bimark_provenance.generation.captured import CapturedRecords
from bimark_provenance.logprobs.call import is_error

# A reply's last event waits this long for the usage, so that it can have the finished record.
_LAST_EVENTS_SECONDS = 1.0


@dataclass(frozen=True, kw_only=True, repr=False)
class ReplyRequest:
    """A request for an upstream's replies.

    Attributes:
        route: Such as ``chat/completions``.
        query: The URL's, as it came.
        headers: Those that go on.
        body: As it came.
        model: The upstream's name for the model.
        replies: How many it asks for.
        caller: Whose they are.
        stored: The tenant's ids on that upstream.
    """

    route: str
    query: str
    headers: Mapping[str, str]
    body: Json
    model: str
    replies: int
    caller: Caller
    stored: StoredIds


class RecordedRelay(Response):
    """Its records are committed before the upstream is asked, and finished however it ends."""

    def __init__(
        self, upstream: Upstream, request: ReplyRequest, in_flight: InFlightRequests
    ) -> None:
        self._upstream, self._request, self._in_flight = upstream, request, in_flight
        self._habits, body = upstream.habits_of(request.model), request.body
        sent = changes.for_upstream(body, request.model)
        self._sent = changes.with_defaults(sent, request.route, upstream)
        alias = body["model"] if body["model"] != request.model else None
        self._view: View
        if request.route != RESPONSES:
            self._view = ChatView(self._habits, alias)
        elif upstream.chat_only or self._habits.speaks_responses is False:
            self._view = ViaChat(body, request.model)
        else:
            echoed = {name: body[name] for name in changes.IDENTITY if name in body}
            self._view = ResponsesView(echoed | ({"model": alias} if alias else {}))
        self._records = CapturedRecords(
            request.caller, body["model"], self._sent, self._view.capture
        )
        self._answer: Answer | None = None
        #: The events that wait for the records to be finished.
        self._held: list[Event] = []

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        client, request, records = ClientConnection(receive, send), self._request, self._records
        asker = Asker(self._upstream, self._habits, request.headers, request.query, records)
        with closing(asker):
            with self._in_flight.track(client.stop, request.replies):
                failure = await self._relay(asker, client)
                summaries, error = await self._finish_records(failure, client)
            await self._respond(client, summaries, error)
            if self._answer is not None and error is None:
                await self._answer.drain()

    async def _relay(self, asker: Asker, client: ClientConnection) -> Exception | None:
        try:
            await self._records.start(self._request.replies)
            async with client.interruptible(self._upstream.timeout, self._upstream.timeout_error):
                self._answer = answer = await self._ask(asker)
                await (self._stream if answer.is_stream else self._whole)(answer, client)
        except Exception as error:
            asker.close()
            is_whole = self._view.capture.finished and isinstance(error, BackendError)
            return None if is_whole else error
        except asyncio.CancelledError as cancellation:
            await self._records.end(cancellation)
            raise
        return None

    async def _ask(self, asker: Asker) -> Answer:
        request = self._request
        if request.route == CHAT:
            return await asker.chat(self._sent, set())
        if request.route != RESPONSES:
            return await asker.ask(request.route, self._sent)
        if not isinstance(view := self._view, ViaChat):
            if (answer := await asker.responses(self._sent)) is not None:
                return answer
            self._view = view = ViaChat(request.body, request.model)
            self._records.capture = view.capture
        translated = changes.with_defaults(view.request, CHAT, self._upstream)
        answer = await asker.chat(translated, {"stream_options"})
        if answer.is_success:
            self._habits.speaks_responses = False
        return answer

    async def _whole(self, answer: Answer, client: ClientConnection) -> None:
        while (event := (await answer.read())[0]).kind == "filler":
            await client.start(answer.status, self._headers_for(self._started()))
            await client.write(event.raw)
        await self._take(event, answer)
        self._held.append(event)

    async def _stream(self, answer: Answer, client: ClientConnection) -> None:
        capture = self._view.capture
        await client.start(answer.status, self._headers_for(self._started()))
        while True:
            try:
                async with asyncio.timeout(_LAST_EVENTS_SECONDS if self._held else None):
                    events = await answer.read()
            except TimeoutError:
                if isinstance(self._view, ResponsesView) or capture.failed:
                    return  # Nothing follows the last event, though the server has not hung up.
                await self._pass_on(len(self._held), client)
                continue
            if not events:
                if not (capture.finished or capture.missed):
                    raise self._upstream.failure("ended its answer early")
                return
            if await self._take_all(events, answer, client):
                return

    async def _take_all(
        self, events: list[Event], answer: Answer, client: ClientConnection
    ) -> bool:
        """Pass on those that need not wait, and say whether the stream has ended."""
        capture, ready = self._view.capture, 0
        for at, event in enumerate(events):
            if event.kind == "done":
                self._held += [event, *(it for it in events[at + 1 :] if it.kind == "filler")]
                break
            pieces = capture.pieces
            await self._take(event, answer)
            if capture.pieces > pieces:  # Some servers give a finish reason with more to come.
                ready = len(self._held)
            self._held.append(event)
            if not capture.finished:
                ready = len(self._held)
        await self._pass_on(ready, client)
        if event.kind == "done" and self._held[-1] is event:  # Its blank line is yet to come.
            self._held.append(Event("filler", b"\n", {}))
        return event.kind == "done"

    async def _take(self, event: Event, answer: Answer) -> None:
        if not answer.is_success or is_error(event.value):
            answer.hide_key(event)
        if not answer.is_success:
            return
        if event.kind == "unreadable":
            self._view.capture.missed = True
        elif event.kind == "json":
            self._upstream.is_ollama |= event.value.get("system_fingerprint") == "fp_ollama"
            event.changed = await self._records.take(event.value)
            if isinstance(self._view, ResponsesView):
                await self._request.stored.add_from(event.value)

    async def _pass_on(self, count: int, client: ClientConnection) -> None:
        if count:
            events, self._held = self._held[:count], self._held[count:]
            self._records.delivering()
            await client.write(self._view.stream(events, self._started(), last=False))

    async def _finish_records(
        self, failure: Exception | None, client: ClientConnection
    ) -> tuple[list[Json], RequestError | None]:
        records, error = self._records, None if failure is None else to_request_error(failure)
        was_stopped = failure is not None and failure is client.stopped_by
        try:
            summaries = await records.end(asyncio.CancelledError() if was_stopped else failure)
        except Exception as cause:
            summaries, error = [], to_request_error(cause)
        delivered = [
            summary
            for index, summary in enumerate(summaries)
            if was_stopped or not (failure or records.has_failed(index))
        ]
        self._in_flight.record_metrics(delivered, records.recordings, [error] if error else [])
        return summaries, error

    async def _respond(
        self, client: ClientConnection, summaries: list[Json], error: RequestError | None
    ) -> None:
        answer, view = self._answer, self._view
        if error is not None and client.has_started and answer is not None and answer.is_stream:
            await client.end(view.failure(error))
        elif error is not None:
            await client.send_error(error, record_headers(self._started()))
        elif answer is not None and answer.is_stream:
            await client.end(view.stream(self._held, summaries, last=True))
        elif answer is not None:
            [event] = self._held
            body = view.whole(event, summaries) if answer.is_success else event.raw
            await client.send(answer.status, self._headers_for(summaries), body)

    def _started(self) -> list[Json]:
        recordings = self._records.recordings
        return [{"record_id": it.record_id, "status": "unmarked"} for it in recordings]

    def _headers_for(self, records: list[Json]) -> HeaderList:
        assert self._answer is not None
        own = dict([*record_headers(records), *([UNBUFFERED] if self._answer.is_stream else [])])
        return [*(it for it in self._answer.headers if it[0] not in own), *own.items()]
