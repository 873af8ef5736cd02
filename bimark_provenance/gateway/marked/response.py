"""Send a marked model's replies to their client, as one body or as a stream."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from bimark_provenance.base.json_objects import Json
from bimark_provenance.base.sse import KEEP_ALIVE
from bimark_provenance.gateway.client import UNBUFFERED, ClientConnection, record_headers
from bimark_provenance.gateway.errors import client_gone, to_request_error
from bimark_provenance.gateway.in_flight import InFlightRequests
from bimark_provenance.gateway.marked.events import (
    Event,
    EventQueue,
    FailedEvent,
    FinishedEvent,
    PartEvent,
)
from bimark_provenance.gateway.marked.model import MarkedModel
from bimark_provenance.gateway.protocol.task import FinishedReply, GenerationTask, ResponseWriter
from bimark_provenance.generation.caller import Caller

KEEP_ALIVE_SECONDS = 10.0

_STREAM_HEADERS = [("content-type", "text/event-stream; charset=utf-8"), UNBUFFERED]

_generating: set[asyncio.Task[None]] = set()  # The event loop holds a task only weakly.


class MarkedResponse(Response):
    """Has a marked model write a task's replies, and sends them.

    The response starts with the first text or keep-alive, so a failure until then has a status.
    """

    def __init__(
        self,
        model: MarkedModel,
        task: GenerationTask,
        caller: Caller,
        writer: ResponseWriter,
        in_flight: InFlightRequests,
    ) -> None:
        self._model, self._task, self._caller = model, task, caller
        self._writer, self._in_flight, self._queue = writer, in_flight, EventQueue(task)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Generate in a task of its own, so that records are finished even if the client leaves."""
        _generating.add(generating := asyncio.create_task(self._generate()))
        generating.add_done_callback(_generating.discard)
        client = ClientConnection(receive, send)
        try:
            with client.on_disconnect(self._queue.fail):
                await self._respond(client)
        finally:
            self._queue.fail(client_gone())

    async def _generate(self) -> None:
        queue = self._queue
        results: Sequence[FinishedReply | Exception]
        try:
            with self._in_flight.track(queue.fail, self._task.reply_count):
                results = await self._model.generate(self._task, self._caller, queue)
        except Exception as error:
            results = [error]
        replies = [result for result in results if isinstance(result, FinishedReply)]
        errors = [to_request_error(result) for result in results if isinstance(result, Exception)]
        recordings = list(queue.recordings.values())
        self._in_flight.record_metrics([reply.provenance for reply in replies], recordings, errors)
        if errors:
            queue.fail(errors[0])
        else:
            queue.finish(replies)

    async def _respond(self, client: ClientConnection) -> None:
        timeout = KEEP_ALIVE_SECONDS if self._task.stream else None
        events = await self._queue.get(timeout)
        while not (events or self._queue.has_all_records):  # The headers name every record.
            events = await self._queue.get(timeout)
        match events:
            case [FailedEvent(error), *_]:
                await client.send_error(error)
            case [FinishedEvent(replies), *_] if not self._task.stream:
                headers = record_headers([reply.provenance for reply in replies])
                await client.send_json(200, headers, self._writer.whole(replies))
            case _:
                await self._stream(events, client)

    async def _stream(self, events: list[Event], client: ClientConnection) -> None:
        records = self._started_records()
        await client.start(200, [*_STREAM_HEADERS, *record_headers(records)])
        output = list(self._writer.opening(records))
        while True:
            for event in events:
                match event:
                    case PartEvent(index, part):
                        output += self._writer.part(index, part)
                    case FinishedEvent(replies):
                        output += self._writer.closing(replies)
                    case FailedEvent(error):
                        output += self._writer.failure(error)
                if not isinstance(event, PartEvent):
                    await client.end("".join(output).encode())
                    return
            await client.write("".join(output).encode() or KEEP_ALIVE)
            events, output = await self._queue.get(KEEP_ALIVE_SECONDS), []

    def _started_records(self) -> list[Json]:
        records = []
        for _, recording in sorted(self._queue.recordings.items()):
            marking = recording.mark is not None and recording.mark.message is not None
            status = "marking" if marking else "unmarked"
            records.append({"record_id": recording.record_id, "status": status})
        return records
