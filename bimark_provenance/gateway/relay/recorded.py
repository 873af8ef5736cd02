"""Relay one request for replies, and record their text as it goes by."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass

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
from bimark_provenance.gateway.relay import request_changes
from bimark_provenance.gateway.relay.requester import CHAT, RESPONSES, Requester
from bimark_provenance.gateway.relay.response_changes import (
    ChatRewriter,
    ResponsesRewriter,
    Rewriter,
)
from bimark_provenance.gateway.relay.stored_ids import StoredIds
from bimark_provenance.gateway.relay.upstream import Upstream
from bimark_provenance.gateway.relay.upstream_response import UpstreamResponse
from bimark_provenance.gateway.relay.via_chat import ResponsesViaChat
from bimark_provenance.generation.caller import Caller
from bimark_provenance.generation.captured import CapturedRecords
from bimark_provenance.logprobs.apis import is_error

# A reply's last event waits this long for the usage, so that it can have the finished record.
_LAST_EVENTS_SECONDS = 1.0


@dataclass(kw_only=True, repr=False, eq=False)
class RecordedRelay:
    """Commits a request's records, relays it, and finishes the records however it ends.

    Attributes:
        route: Such as ``chat/completions``.
        query: The URL's query string, unchanged.
        headers: The client's headers that are forwarded.
        body: The client's JSON, unchanged.
        model: The upstream's name for the model.
        replies: How many it asks for.
        caller: Whose they are.
        stored: The tenant's ids on that upstream.
    """

    upstream: Upstream
    in_flight: InFlightRequests
    route: str
    query: str
    headers: Mapping[str, str]
    body: Json
    model: str
    replies: int
    caller: Caller
    stored: StoredIds

    def __post_init__(self) -> None:
        upstream, body = self.upstream, self.body
        self._traits = upstream.traits_of(self.model)
        sent = request_changes.for_upstream(body, self.model)
        self._upstream_body = request_changes.with_defaults(sent, self.route, upstream)
        alias = body["model"] if body["model"] != self.model else None
        self._rewriter: Rewriter | ResponsesViaChat
        if self.route != RESPONSES:
            self._rewriter = ChatRewriter(self._traits, alias)
        elif upstream.chat_only or self._traits.has_responses_api is False:
            self._rewriter = ResponsesViaChat(body, self.model)
        else:
            echoed = {name: body[name] for name in request_changes.IDENTITY_FIELDS if name in body}
            self._rewriter = ResponsesRewriter(echoed | ({"model": alias} if alias else {}))
        self._records = CapturedRecords(
            self.caller, body["model"], self._upstream_body, self._rewriter.capture
        )
        self._response: UpstreamResponse | None = None
        #: The events that wait for the records to be finished.
        self._held: list[Event] = []

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        client = ClientConnection(receive, send)
        requester = Requester(self.upstream, self._traits, self.headers, self.query, self._records)
        with closing(requester):
            with self.in_flight.track(client.stop, self.replies):
                failure = await self._relay(requester, client)
                summaries, error = await self._finish_records(failure, client)
            await self._respond(client, summaries, error)
            if self._response is not None and error is None:
                await self._response.drain()

    async def _relay(self, requester: Requester, client: ClientConnection) -> Exception | None:
        """Start the records, and relay all but the last events. Return what went wrong."""
        try:
            await self._records.start(self.replies)
            async with client.interruptible(self.upstream.timeout, self.upstream.timeout_error):
                self._response = response = await self._request_replies(requester)
                if response.is_stream:
                    await self._relay_stream(response, client)
                else:
                    await self._relay_whole(response, client)
        except Exception as error:
            requester.close()
            is_whole = self._rewriter.capture.finished and isinstance(error, BackendError)
            return None if is_whole else error
        except asyncio.CancelledError as cancellation:
            await self._records.end(cancellation)
            raise
        return None

    async def _request_replies(self, requester: Requester) -> UpstreamResponse:
        """Ask on the client's route. A model that has no Responses API is asked through chat."""
        if self.route == CHAT:
            return await requester.chat(self._upstream_body, set())
        if self.route != RESPONSES:
            return await requester.post(self.route, self._upstream_body)
        if not isinstance(rewriter := self._rewriter, ResponsesViaChat):
            if (response := await requester.responses(self._upstream_body)) is not None:
                return response
            self._rewriter = rewriter = ResponsesViaChat(self.body, self.model)
            self._records.capture = rewriter.capture
        translated = request_changes.with_defaults(rewriter.request, CHAT, self.upstream)
        response = await requester.chat(translated, {"stream_options"})
        if response.is_success:
            self._traits.has_responses_api = False
        return response

    async def _relay_whole(self, response: UpstreamResponse, client: ClientConnection) -> None:
        while (event := (await response.read())[0]).kind == "filler":
            await client.start(response.status, self._headers_for(self._started_records()))
            await client.write(event.raw)
        await self._capture_event(event, response)
        self._held.append(event)

    async def _relay_stream(self, response: UpstreamResponse, client: ClientConnection) -> None:
        capture = self._rewriter.capture
        await client.start(response.status, self._headers_for(self._started_records()))
        while True:
            try:
                async with asyncio.timeout(_LAST_EVENTS_SECONDS if self._held else None):
                    events = await response.read()
            except TimeoutError:
                if isinstance(self._rewriter, ResponsesRewriter) or capture.failed:
                    return  # Nothing follows the last event, though the server has not hung up.
                await self._send_held(len(self._held), client)
                continue
            if not events:
                if not (capture.finished or capture.missed):
                    raise self.upstream.failure("ended its answer early")
                return
            if await self._relay_events(events, response, client):
                return

    async def _relay_events(
        self, events: list[Event], response: UpstreamResponse, client: ClientConnection
    ) -> bool:
        """Pass on those that need not wait, and say whether the stream has ended."""
        capture, ready = self._rewriter.capture, 0
        for at, event in enumerate(events):
            if event.kind == "done":
                self._held += [event, *(it for it in events[at + 1 :] if it.kind == "filler")]
                break
            pieces = capture.pieces
            await self._capture_event(event, response)
            if capture.pieces > pieces:  # Some servers give a finish reason with more to come.
                ready = len(self._held)
            self._held.append(event)
            if not capture.finished:
                ready = len(self._held)
        await self._send_held(ready, client)
        if event.kind == "done" and self._held[-1] is event:  # Its blank line is yet to come.
            self._held.append(Event("filler", b"\n", {}))
        return event.kind == "done"

    async def _capture_event(self, event: Event, response: UpstreamResponse) -> None:
        if not response.is_success or is_error(event.value):
            response.mask_key(event)
        if not response.is_success:
            return
        if event.kind == "unreadable":
            self._rewriter.capture.missed = True
        elif event.kind == "json":
            self.upstream.is_ollama |= event.value.get("system_fingerprint") == "fp_ollama"
            event.changed = await self._records.take(event.value)
            if isinstance(self._rewriter, ResponsesRewriter):
                await self.stored.add_from(event.value)

    async def _send_held(self, count: int, client: ClientConnection) -> None:
        if count:
            events, self._held = self._held[:count], self._held[count:]
            self._records.delivering()
            await client.write(self._rewriter.stream(events, self._started_records(), last=False))

    async def _finish_records(
        self, failure: Exception | None, client: ClientConnection
    ) -> tuple[list[Json], RequestError | None]:
        """Return each record's summary, and the error that the client is to get, if any."""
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
        self.in_flight.record_metrics(delivered, records.recordings, [error] if error else [])
        return summaries, error

    async def _respond(
        self, client: ClientConnection, summaries: list[Json], error: RequestError | None
    ) -> None:
        """Send the events that were held for the finished records, or else the error."""
        response, rewriter = self._response, self._rewriter
        if error is not None and client.has_started and response is not None and response.is_stream:
            await client.end(rewriter.failure(error))
        elif error is not None:
            await client.send_error(error, record_headers(self._started_records()))
        elif response is not None and response.is_stream:
            await client.end(rewriter.stream(self._held, summaries, last=True))
        elif response is not None:
            [event] = self._held
            body = rewriter.whole(event, summaries) if response.is_success else event.raw
            await client.send(response.status, self._headers_for(summaries), body)

    def _started_records(self) -> list[Json]:
        recordings = self._records.recordings
        return [{"record_id": it.record_id, "status": "unmarked"} for it in recordings]

    def _headers_for(self, records: list[Json]) -> HeaderList:
        assert self._response is not None
        added = dict(record_headers(records))
        if self._response.is_stream:
            added.update([UNBUFFERED])
        return [*(it for it in self._response.headers if it[0] not in added), *added.items()]
