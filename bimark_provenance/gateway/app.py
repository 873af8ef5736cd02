"""The gateway's routes, and its life from start to shutdown."""

from __future__ import annotations

import asyncio
import json
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route, Router
from starlette.types import Message, Receive, Scope, Send

from bimark_provenance.base.json_objects import Json
from bimark_provenance.gateway.callers import Callers
from bimark_provenance.gateway.client import UNCACHED, ClientConnection
from bimark_provenance.gateway.dispatch import PROTOCOLS, Dispatcher
from bimark_provenance.gateway.errors import log, to_request_error
from bimark_provenance.gateway.in_flight import InFlightRequests
from bimark_provenance.gateway.metrics import Metrics
from bimark_provenance.gateway.readiness import Readiness
from bimark_provenance.gateway.relay.unrecorded import ROUTES_WITHOUT_TEXT
from bimark_provenance.gateway.relay.upstream import Upstream
from bimark_provenance.gateway.routing import Routing, Source
from bimark_provenance.recording import saver

_NAMED_ROUTES = {f"/v1/{route}" for route in (*PROTOCOLS, *ROUTES_WITHOUT_TEXT, "models")}
_NAMED_ROUTES |= {"/health", "/live", "/ready", "/metrics"}


class Gateway:
    """The ASGI application. Once it is told to stop, replies may go on for ``grace_seconds``."""

    def __init__(self, sources: Sequence[Source], callers: Callers, grace_seconds: float) -> None:
        self._routing, self._callers, self._grace = Routing(sources), callers, grace_seconds
        metrics = self._metrics = Metrics()
        self._in_flight = {it: InFlightRequests(metrics, it.max_replies) for it in sources}
        per_source = self._in_flight.values()
        metrics.open_replies.set_function(lambda: sum(it.open_replies for it in per_source))
        metrics.unwritten.set_function(lambda: sum(len(it.unwritten()) for it in per_source))
        self._readiness = Readiness(callers.provenance, sources, metrics)
        dispatcher = Dispatcher(self._routing, callers, self._in_flight, metrics)
        routes = [
            *(
                Route(f"/v1/{route}", partial(dispatcher.handle_replies, route), methods=["POST"])
                for route in PROTOCOLS
            ),
            Route("/v1/models", self._models),
            Route("/v1/models/{name:path}", self._model),
            Route("/health", self._health),
            Route("/live", self._health),
            Route("/ready", self._ready),
            Route("/metrics", self._prometheus),
        ]
        if any(isinstance(source.backend, Upstream) for source in sources):
            methods = ["GET", "POST", "DELETE"]
            routes.append(Route("/v1/{route:path}", dispatcher.handle_other, methods=methods))
        self._router = Router(routes=routes, redirect_slashes=False, lifespan=self._lifespan)

    def stop_soon(self) -> None:
        """Start the grace period, after which replies are cut short. Call it in the event loop."""
        for in_flight in self._in_flight.values():
            asyncio.get_running_loop().call_later(self._grace, in_flight.interrupt)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._router(scope, receive, send)
            return
        began, status = time.monotonic(), 0

        async def send_and_note_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            # With an app in its scope, the router raises for an unknown route or method.
            await self._router({**scope, "app": self}, receive, send_and_note_status)
        except Exception as error:
            request_error = to_request_error(error)  # It logs the cause, also in mid-response.
            if not status:
                await ClientConnection(receive, send_and_note_status).send_error(request_error)
        route = scope["path"] if scope["path"] in _NAMED_ROUTES else "other"
        self._metrics.requests.labels(route, status).inc()
        self._metrics.seconds.labels(route).observe(time.monotonic() - began)
        log.info("%s %s %s", scope["method"], route, status)

    @asynccontextmanager
    async def _lifespan(self, app: object) -> AsyncIterator[None]:
        yield
        # uvicorn then raises the signal that stopped it again, so no exit handler runs.
        await asyncio.gather(*(in_flight.shut_down() for in_flight in self._in_flight.values()))
        await asyncio.to_thread(saver.flush)
        for source, in_flight in self._in_flight.items():
            in_flight.log_unwritten()
            await source.backend.close()
        await asyncio.to_thread(self._callers.provenance.close)

    async def _models(self, request: Request) -> Response:
        app = await self._callers.authenticate(request.headers)
        models = await self._routing.list_models(app.tenant)
        return _json_response({"object": "list", "data": models})

    async def _model(self, request: Request) -> Response:
        app = await self._callers.authenticate(request.headers)
        return _json_response(await self._routing.describe(app.tenant, request.path_params["name"]))

    async def _health(self, request: Request) -> Response:
        return _json_response({"status": "ok"})

    async def _ready(self, request: Request) -> Response:
        down = await self._readiness.require()
        return _json_response({"status": "ready"} | ({"down": down} if down else {}))

    async def _prometheus(self, request: Request) -> Response:
        """It takes no token, because none can be checked when the registry is down."""
        return Response(generate_latest(self._metrics.registry), media_type=CONTENT_TYPE_LATEST)


def _json_response(body: Json) -> Response:
    return Response(json.dumps(body), headers=dict([UNCACHED]), media_type="application/json")
