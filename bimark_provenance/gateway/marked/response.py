"""Send a marked model's replies to their client, as one body or as a stream."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass

from starlette.types import Receive, Scope, Send

from bimark_provenance.base.json_objects import Json
from bimark_provenance.base.sse import KEEP_ALIVE
from bimark_provenance.gateway.client import UNBUFFERED, ClientConnection, record_headers
from bimark_provenance.gateway.errors import RequestError, client_gone, to_request_error
from bimark_provenance.gateway.in_flight import InFlightRequests
from bimark_provenance.gateway.marked.buffer import ReplyBuffer
from bimark_provenance.gateway.marked.model import MarkedModel
from bimark_provenance.gateway.protocol.task import FinishedReply, GenerationTask, ResponseWriter
from bimark_provenance.generation.caller import Caller

KEEP_ALIVE_SECONDS = 10.0

_STREAM_HEADERS = [("content-type", "text/event-stream; charset=utf-8"), UNBUFFERED]

_generating: set[asyncio.Task[None]] = set()  # The event loop holds a task only weakly.


@dataclass(repr=False, eq=False)
class MarkedResponse:
    """Has a marked model write a task's replies, and sends them.

    The response starts with the first text or keep-alive, so a failure until then has a status.
    """

    model: MarkedModel
    task: GenerationTask
    caller: Caller
    writer: ResponseWriter
    in_flight: InFlightRequests

    def __post_init__(self) -> None:
        self._buffer = ReplyBuffer(self.task)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Generate in a task of its own, so that records are finished even if the client leaves."""
        _generating.add(generating := asyncio.create_task(self._generate()))
        generating.add_done_callback(_generating.discard)
        client = ClientConnection(receive, send)
        try:
            with client.on_disconnect(self._buffer.end):
                await self._respond(client)
        finally:
            self._buffer.end(client_gone())

    async def _generate(self) -> None:
        buffer = self._buffer
        results: Sequence[FinishedReply | Exception]
        try:
            with self.in_flight.track(buffer.end, self.task.reply_count):
                results = await self.model.generate(self.task, self.caller, buffer)
        except Exception as error:
            results = [error]
        replies = [result for result in results if isinstance(result, FinishedReply)]
        errors = [to_request_error(result) for result in results if isinstance(result, Exception)]
        recordings = list(buffer.recordings.values())
        self.in_flight.record_metrics([reply.provenance for reply in replies], recordings, errors)
        buffer.end(errors[0] if errors else replies)

    async def _respond(self, client: ClientConnection) -> None:
        buffer = self._buffer
        while not await buffer.wait(KEEP_ALIVE_SECONDS if self.task.stream else None):
            if buffer.has_all_records:  # The headers name every record.
                break
        outcome = None if buffer.parts else buffer.outcome
        if isinstance(outcome, RequestError):
            await client.send_error(outcome)
        elif outcome is None or self.task.stream:
            await self._stream(client)
        else:
            headers = record_headers([reply.provenance for reply in outcome])
            await client.send_json(200, headers, self.writer.whole(outcome))

    async def _stream(self, client: ClientConnection) -> None:
        buffer, writer, records = self._buffer, self.writer, self._started_records()
        await client.start(200, [*_STREAM_HEADERS, *record_headers(records)])
        output = list(writer.opening(records))
        while True:
            for index, part in buffer.parts:
                output += writer.part(index, part)
            buffer.parts.clear()
            if buffer.outcome is not None:
                break
            await client.write("".join(output).encode() or KEEP_ALIVE)
            output.clear()
            await buffer.wait(KEEP_ALIVE_SECONDS)
        if isinstance(buffer.outcome, RequestError):
            output += writer.failure(buffer.outcome)
        else:
            output += writer.closing(buffer.outcome)
        await client.end("".join(output).encode())

    def _started_records(self) -> list[Json]:
        records = []
        for _, recording in sorted(self._buffer.recordings.items()):
            marking = recording.mark is not None and recording.mark.message is not None
            status = "marking" if marking else "unmarked"
            records.append({"record_id": recording.record_id, "status": status})
        return records
