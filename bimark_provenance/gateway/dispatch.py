"""Read a request as far as its model's name, and hand it to a marked model or to the relay."""

from __future__ import annotations

import asyncio
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.types import ASGIApp

from bimark_provenance.base.json_objects import Json
from bimark_provenance.capture.chat import MAX_REPLIES
from bimark_provenance.capture.requests import replies_asked_for
from bimark_provenance.errors import KeyringError, RegistryError
from bimark_provenance.gateway.callers import Callers
from bimark_provenance.gateway.errors import RequestError, invalid, model_not_found
from bimark_provenance.gateway.in_flight import InFlightRequests
from bimark_provenance.gateway.marked.model import MarkedModel
from bimark_provenance.gateway.marked.response import MarkedResponse
from bimark_provenance.gateway.metrics import Metrics
from bimark_provenance.gateway.protocol import bodies, chat, completions, responses
from bimark_provenance.gateway.relay import headers, request_changes, unrecorded
from bimark_provenance.gateway.relay.recorded import RecordedRelay
from bimark_provenance.gateway.relay.stored_ids import StoredIds
from bimark_provenance.gateway.relay.unrecorded import UnrecordedRelay
from bimark_provenance.gateway.relay.uploads import Upload
from bimark_provenance.gateway.relay.upstream import Upstream
from bimark_provenance.gateway.routing import Routing, Source
from bimark_provenance.registry.access.tokens import Token
from bimark_provenance.web.requests import offload_if_large, read_body, require_size

#: The routes that give replies, each with what checks a request for a marked model.
PROTOCOLS = {
    "chat/completions": chat.read,
    "completions": completions.read,
    "responses": responses.read,
}


@dataclass(frozen=True, repr=False)
class Dispatcher:
    """Authenticates a request, applies its source's limits, and chooses the response for it."""

    routing: Routing
    callers: Callers
    in_flight: Mapping[Source, InFlightRequests]
    metrics: Metrics

    async def handle_replies(self, route: str, request: Request) -> ASGIApp:
        """A request on one of ``PROTOCOLS``, for a marked model or for an upstream."""
        app, data = await self._admit(request)
        body = await offload_if_large(data, partial(bodies.parse, data))
        source, model = self.routing.find(app.tenant, bodies.ModelField.read(body).model)
        require_size(len(data), source.max_bytes)
        backend, in_flight = source.backend, self.in_flight[source]

        if isinstance(backend, MarkedModel):
            task, writer = await offload_if_large(data, partial(PROTOCOLS[route], body))
            _require_limits(source, {task.max_tokens_field: task.max_tokens}, task.reply_count)
            caller = self.callers.caller(app, request.headers, body)
            return MarkedResponse(backend, task, caller, writer, in_flight)

        # Of a request for an upstream, only what the gateway itself acts on is checked.
        request_changes.require_exact_case(body)
        replies = 1 if route == "responses" else replies_asked_for(body)
        token_limits = {name: body.get(name) for name in request_changes.TOKEN_LIMIT_FIELDS}
        _require_limits(source, token_limits, replies)
        in_flight.require_room(replies)
        caller = self.callers.caller(app, request.headers, body)
        stored = StoredIds(self.callers.provenance, app.tenant, backend)
        if route == "responses":
            if body.get("background") and unrecorded.BACKGROUND not in backend.allowed_routes:
                raise _not_recorded("A response in the background", unrecorded.BACKGROUND)
            await stored.require_owned(body)
        make_relay = partial(
            RecordedRelay,
            upstream=backend,
            in_flight=in_flight,
            route=route,
            query=request.url.query,
            headers=headers.for_upstream(request.headers, backend),
            body=body,
            model=model,
            replies=replies,
            caller=caller,
            stored=stored,
        )
        return await offload_if_large(data, make_relay)

    async def handle_other(self, request: Request) -> ASGIApp:
        """A request on any other route, which only an upstream can have."""
        route = request.path_params["route"]
        if route in PROTOCOLS or route.partition("/")[0] == "models":
            raise HTTPException(405)
        app, data = await self._admit(request)
        if not unrecorded.is_canonical(route):
            raise HTTPException(404)
        kind, upload, body = request.headers.get("content-type", ""), None, dict[str, object]()
        if kind.lower().startswith("multipart/form-data"):
            upload = await offload_if_large(data, partial(Upload, kind, data))
        elif data:
            body = await offload_if_large(data, partial(bodies.parse, data))
            request_changes.require_exact_case(body)
        named = upload.model if upload else None
        if body.get("model") is not None:
            named = bodies.ModelField.read(body).model
        source, model = await self._source_for(app, request.method, route, named)
        if not isinstance(upstream := source.backend, Upstream):
            raise model_not_found(f"{source.name!r} only writes text.")
        if (name := unrecorded.allowed_name(request.method, route, upstream)) is None:
            raise _not_recorded(f"The route /v1/{route[:200]}", route.partition("/")[0][:200])
        require_size(len(data), source.max_bytes)

        stored = None
        if route.startswith(("responses/", "conversations")):
            if upload is not None:
                raise RequestError(400, "The body must be a JSON object.", "invalid_json")
            stored = StoredIds(self.callers.provenance, app.tenant, upstream)
            await stored.require_owned(body)
        if upload is not None:
            data = upload.for_upstream(model)
        elif data:
            rewrite = partial(_body_for_upstream, body, model, route, data)
            data = await offload_if_large(data, rewrite)
        self.metrics.unrecorded.labels(name).inc()
        return UnrecordedRelay(
            upstream=upstream,
            in_flight=self.in_flight[source],
            method=request.method,
            target=route + (request.url.query and f"?{request.url.query}"),
            headers=({"content-type": "application/json"} if body else {})
            | headers.for_upstream(request.headers, upstream),
            body=data,
            stored=stored,
        )

    async def _admit(self, request: Request) -> tuple[Token, bytes]:
        """The app and the body, which is not read if no source of the app's has room."""
        try:
            app = await self.callers.authenticate(request.headers)
        except (RegistryError, KeyringError, HTTPException):
            self.metrics.recording_failures.inc()
            raise
        if not (sources := self.routing.sources_for(app.tenant)):
            raise RequestError(404, "This gateway serves no model to you.", "model_not_found")
        max((self.in_flight[source] for source in sources), key=lambda it: it.room).require_room()
        limit = max(source.max_bytes for source in sources)
        return app, bytes(await read_body(request, request.receive, limit))

    async def _source_for(
        self, app: Token, method: str, route: str, name: str | None
    ) -> tuple[Source, str | None]:
        """By a stored id in the route, or by the model, or else the first that has the route."""
        upstreams = {
            source: source.backend
            for source in self.routing.sources_for(app.tenant)
            if isinstance(source.backend, Upstream)
        }
        if (stored_id := unrecorded.stored_id_in(route)) is not None:
            ids = self.callers.provenance.for_tenant(app.tenant).upstream_ids
            owners = (await asyncio.to_thread(ids.owners, [stored_id]))[stored_id]
            for source, upstream in upstreams.items():
                if (app.tenant, upstream.address) in owners:
                    return source, name
            raise RequestError(404, "Nothing is stored for you under that id.", "not_found")
        if name is not None:
            return self.routing.find(app.tenant, name)
        if not upstreams:
            raise HTTPException(404)
        for source, upstream in upstreams.items():
            if unrecorded.allowed_name(method, route, upstream):
                return source, None
        return next(iter(upstreams)), None


def _body_for_upstream(body: Json, model: str | None, route: str, data: bytes) -> bytes:
    sent = request_changes.for_upstream(body, model)
    if route.startswith("conversations") and "metadata" in body:  # It is what they store.
        sent["metadata"] = body["metadata"]
    return data if sent == body else json.dumps(sent).encode()


def _require_limits(source: Source, asked: Mapping[str, object], replies: int) -> None:
    tokens = source.max_tokens
    for param, value in asked.items():
        # llama-server and Ollama take a negative limit to mean none.
        is_within = tokens is None or (isinstance(value, int | float) and 0 < value <= tokens)
        if value is not None and not is_within:
            raise invalid(param, f"{param!r} may be at most {tokens} on this gateway.")
    if replies > (most := min(MAX_REPLIES, source.max_replies)):
        raise invalid("n", f"'n' may come to {most} replies at most, over all prompts.")


def _not_recorded(what: str, allowed_as: str) -> RequestError:
    message = (
        f"{what} may give text that this gateway cannot record. Its operator can let that pass "
        f"with `--allow-route {allowed_as}`."
    )
    return RequestError(403, message, "route_not_recorded")
