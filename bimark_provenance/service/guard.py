"""What every request goes through before it is worked on: token, rate, origin, size and load."""

from __future__ import annotations

import asyncio
import logging
import math
import time
import traceback
from contextlib import ExitStack
from urllib.parse import urlsplit

from fastapi import Request
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bimark_provenance.errors import BiMarkError
from bimark_provenance.provenance import Provenance
from bimark_provenance.registry.access.tokens import Token
from bimark_provenance.service.metrics import Metrics
from bimark_provenance.service.rendering import HEADERS, refusal
from bimark_provenance.web.limits import Allowance, RateLimit, ReservedThreads

COOKIE = "bimark_token"
UNAVAILABLE = "The registry cannot be used right now. The server's log has the cause."

_STRANGERS_PER_MINUTE = 30
_SIGN_IN_BYTES = 4096
_CHUNK = 2**16
# How many bodies of the largest size may be on their way in: in all, and for one token.
_BODIES, _BODIES_EACH = 64, 16
_HEALTH = ("GET", "/health")

log = logging.getLogger("bimark_provenance.service")


class Guard:
    """Routes are closed unless they are named here, so a new one cannot be left open."""

    def __init__(
        self,
        app: ASGIApp,
        provenance: Provenance,
        metrics: Metrics,
        max_bytes: int,
        per_minute: int,
        max_requests: int,
    ) -> None:
        self._app, self._provenance, self._max_bytes = app, provenance, max_bytes
        self._holders, self._strangers = RateLimit(per_minute), RateLimit(_STRANGERS_PER_MINUTE)
        self._places = Allowance(max_requests, max_requests)
        self._arriving = Allowance(_BODIES * max_bytes, _BODIES_EACH * max_bytes)
        self._token_checks = ReservedThreads()
        self._metrics = metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        request, began, status = Request(scope), time.monotonic(), 0
        place = ExitStack()

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                place.close()  # The work is done, however slowly the reply is read.
                status = message["status"]
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        try:
            with place:
                body = bytearray()
                if (request.method, scope["path"]) != _HEALTH:
                    self._places.check()
                    body = await self._read_body(request, receive, await self._admit(request))
                    # Only now, so that a slow sender holds no place.
                    self._places.take("", 1)
                    place.callback(self._places.give_back, "", 1)
                await self._app(scope, _replay(body, receive), send_with_headers)
        except Exception as error:
            if not status:
                await refusal(request, *_explain(error))(scope, receive, send_with_headers)
        # A route's pattern is safe to log. Its path and query can hold user ids.
        route = getattr(scope.get("route"), "path", "other")
        self._metrics.count(scope.get("auth"), route, status, time.monotonic() - began)
        log.info("%s %s %s", request.method, route, status)

    async def _admit(self, request: Request) -> int:
        """Refuse the request, or return how large its body may be."""
        route = request.method, request.scope["path"]
        scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
        bearer = bearer.strip() if scheme.lower() == "bearer" else ""
        if request.method != "GET" and not bearer and not _same_origin(request):
            raise HTTPException(403, "This form was sent from another site.")
        token = None
        if presented := bearer or request.cookies.get(COOKIE):
            token = request.scope["auth"] = await self._token_checks.run(
                self._provenance.authenticate, presented
            )
        refuse_app(token, route)
        address = request.client.host if request.client else ""
        if wait := self._holders.wait(token.id) if token else self._strangers.wait(address):
            retry = {"retry-after": str(math.ceil(wait))}
            raise HTTPException(429, "Too many requests. Try again in a moment.", retry)
        if token is None and route != ("POST", "/sign-in"):
            message = "That token is not valid." if presented else "An access token is needed."
            raise HTTPException(401, message, {"www-authenticate": "Bearer"})
        limit = self._max_bytes if token else _SIGN_IN_BYTES
        if int(request.headers.get("content-length", 0)) > limit:
            raise _too_large(limit)
        return limit

    async def _read_body(self, request: Request, receive: Receive, limit: int) -> bytearray:
        token = request.scope.get("auth")
        client, body, held, more = token.id if token else "", bytearray(), 0, True
        try:
            while more:
                message = await receive()
                if message["type"] == "http.disconnect":
                    raise HTTPException(408, "The request did not arrive whole.")
                body += message.get("body", b"")
                more = message.get("more_body", False)
                if len(body) > limit:  # A chunked body declares no length.
                    raise _too_large(limit)
                if len(body) > _CHUNK:  # Stalled uploads must not shut out short texts.
                    self._arriving.take(client, len(body) - held)
                    held = len(body)
        finally:
            self._arriving.give_back(client, held)
        return body


def refuse_app(token: Token | None, route: tuple[str, str] | None = None) -> None:
    """An app has no use of the service at all, and a monitor only of its metrics."""
    if token is not None and token.role == "monitor" and route != ("GET", "/metrics"):
        raise HTTPException(403, "A monitor's token can only read /metrics.")
    if token is not None and token.role == "app":
        raise HTTPException(403, "An app's token can only generate, through the gateway.")


def _same_origin(request: Request) -> bool:
    if site := request.headers.get("sec-fetch-site"):
        return site in ("same-origin", "none")
    origin = request.headers.get("origin")
    return origin is None or urlsplit(origin).netloc == request.headers.get("host")


def _replay(body: bytearray, receive: Receive) -> Receive:
    more = True

    async def replaying() -> Message:
        nonlocal more
        if not more:
            return await receive()
        await asyncio.sleep(0)  # A form is parsed on the event loop, so others need their turn.
        chunk = bytes(body[:_CHUNK])
        del body[:_CHUNK]
        more = bool(body)
        return {"type": "http.request", "body": chunk, "more_body": more}

    return replaying


def _too_large(limit: int) -> HTTPException:
    return HTTPException(413, f"The request is larger than the limit of {limit / 2**20:.3g} MiB.")


def _explain(error: Exception) -> tuple[int, str, dict[str, str]]:
    if isinstance(error, HTTPException):
        return error.status_code, error.detail, dict(error.headers or {})
    if isinstance(error, BiMarkError):  # These name paths and hosts, which clients need not see.
        log.error("%s", error)
        return 503, UNAVAILABLE, {}
    # An unexpected error's message could quote submitted text, so only its place is logged.
    log.error("%s\n%s", type(error).__name__, "".join(traceback.format_tb(error.__traceback__)))
    return 500, "Something went wrong on the server.", {}
