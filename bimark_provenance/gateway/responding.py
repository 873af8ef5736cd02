"""Send a marked model's replies to their client, as one body or as a stream."""

from __future__ import annotations

import asyncio
import json
from collections.abc import Iterator, Mapping, Sequence

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from bimark_provenance.base.json_objects import Json
from bimark_provenance.base.sse import KEEP_ALIVE
from bimark_provenance.gateway.errors import client_gone, to_request_error
from bimark_provenance.gateway.exchange import Exchange, News
from bimark_provenance.gateway.in_flight import InFlightRequests
from bimark_provenance.gateway.marked import MarkedModel
from bimark_provenance.gateway.protocol.writer import Writer
from bimark_provenance.gateway.task import Finished, Task
from bimark_provenance.generation.caller import Caller

RECORD_HEADER, STATUS_HEADER = "x-bimark-record-id", "x-bimark-status"
# A cache would hand one user the text that is recorded as another's.
UNCACHED = {"cache-control": "no-store"}
UNBUFFERED = {"x-accel-buffering": "no"}
_STREAM = {"content-type": "text/event-stream; charset=utf-8", **UNBUFFERED}
KEEP_ALIVE_SECONDS = 10.0

_generating: set[asyncio.Task[None]] = set()  # The event loop holds a task only weakly.


def json_response(body: Json, status: int = 200, headers: Mapping[str, str] = {}) -> Response:
    """ASCII JSON, which can carry any text that a request held."""
    return Response(json.dumps(body), status, {**UNCACHED, **headers}, "application/json")


def refusal(error: BaseException) -> Response:
    """An error in OpenAI's shape."""
    told = to_request_error(error)
    return json_response({"error": told.to_dict()}, told.status, told.headers)


class ExchangeResponse(Response):
    """It starts with the first text or keep-alive, so that a failure until then has a status."""

    def __init__(
        self,
        model: MarkedModel,
        task: Task,
        caller: Caller,
        writer: Writer,
        in_flight: InFlightRequests,
    ) -> None:
        self._model, self._caller, self._writer, self._in_flight = model, caller, writer, in_flight
        self._exchange = Exchange(task)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """The replies are seen through to their records, whatever becomes of the client."""
        _generating.add(task := asyncio.create_task(self._generate()))
        task.add_done_callback(_generating.discard)
        await self._respond(scope, receive, send)

    async def _generate(self) -> None:
        exchange = self._exchange
        results: Sequence[Finished | Exception]
        try:
            with self._in_flight.track(exchange.end, exchange.task.choices):
                results = await self._model.generate(exchange.task, self._caller, exchange)
        except Exception as error:
            results = [error]
        finished = [result for result in results if isinstance(result, Finished)]
        errors = [to_request_error(result) for result in results if isinstance(result, Exception)]
        recordings = list(exchange.recordings.values())
        self._in_flight.record_metrics([item.provenance for item in finished], recordings, errors)
        exchange.end(errors[0] if errors else finished)

    async def _respond(self, scope: Scope, receive: Receive, send: Send) -> None:
        gone, is_stream = client_gone(), self._exchange.task.stream

        async def notice_disconnect() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass
            self._exchange.end(gone)

        watching = asyncio.create_task(notice_disconnect())
        try:
            news: list[News] = []
            while not news:
                news = await self._exchange.news(KEEP_ALIVE_SECONDS if is_stream else None)
                if self._exchange.has_records:
                    break
            if isinstance(first := next(iter(news), None), Exception):
                await refusal(first)(scope, receive, send)
            elif isinstance(first, list) and not is_stream:
                headers = record_headers([item.provenance for item in first])
                await json_response(self._writer.whole(first), 200, headers)(scope, receive, send)
            else:
                await self._stream(news, send)
        finally:
            watching.cancel()
            self._exchange.end(gone)

    async def _stream(self, news: list[News], send: Send) -> None:
        records = []
        for _, recording in sorted(self._exchange.recordings.items()):
            marking = recording.mark is not None and recording.mark.message is not None
            status = "marking" if marking else "unmarked"
            records.append({"record_id": recording.record_id, "status": status})
        headers = UNCACHED | _STREAM | record_headers(records)
        encoded = [(name.encode(), value.encode()) for name, value in headers.items()]
        await send({"type": "http.response.start", "status": 200, "headers": encoded})
        events = list(self._writer.opening(records))
        while True:
            last = next((new for new in news if not isinstance(new, tuple)), None)
            for item in news:
                events += self._events(item)
                if item is last:
                    break
            body = "".join(events).encode() or KEEP_ALIVE
            await send({"type": "http.response.body", "body": body, "more_body": last is None})
            if last is not None:
                return
            news, events = await self._exchange.news(KEEP_ALIVE_SECONDS), []

    def _events(self, news: News) -> Iterator[str]:
        if isinstance(news, tuple):
            return self._writer.part(*news)
        if isinstance(news, list):
            return self._writer.closing(news)
        return self._writer.failure(to_request_error(news))


def record_headers(records: Sequence[Json]) -> dict[str, str]:
    """They list the id and the status of each reply's record."""
    if not records:
        return {}
    return {
        RECORD_HEADER: ", ".join(record["record_id"] for record in records),
        STATUS_HEADER: ", ".join(record["status"] for record in records),
    }
