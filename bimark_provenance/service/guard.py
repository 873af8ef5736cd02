"""What every request goes through before its body is read: token, rate, origin and size."""

from __future__ import annotations

import logging
import math
import time
import traceback
from urllib.parse import urlsplit

from fastapi import HTTPException, Request
from prometheus_client import CollectorRegistry, Counter, Histogram
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bimark_provenance.errors import BiMarkError
from bimark_provenance.provenance import Provenance
from bimark_provenance.service.limits import RateLimit
from bimark_provenance.service.rendering import HEADERS, refusal

COOKIE = "bimark_token"
UNAVAILABLE = "The registry cannot be used right now. The server's log has the cause."

_STRANGERS_PER_MINUTE = 30
_SIGN_IN_BYTES = 4096

log = logging.getLogger("bimark_provenance.service")


class Guard:
    """Routes are closed unless they are named here, so a new one cannot be left open."""

    def __init__(
        self,
        app: ASGIApp,
        provenance: Provenance,
        metrics: CollectorRegistry,
        max_bytes: int,
        per_minute: int,
    ) -> None:
        self._app, self._provenance, self._max_bytes = app, provenance, max_bytes
        self._holders, self._strangers = RateLimit(per_minute), RateLimit(_STRANGERS_PER_MINUTE)
        self._requests = Counter(
            "bimark_requests", "Requests", ["route", "status"], registry=metrics
        )
        self._seconds = Histogram(
            "bimark_request_seconds", "Time taken", ["route"], registry=metrics
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        request, began, status = Request(scope), time.monotonic(), 0

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        try:
            limit = await self._admit(request)
            await self._app(scope, _limited(receive, limit), send_with_headers)
        except Exception as error:
            if not status:
                await refusal(request, *_explain(error))(scope, receive, send_with_headers)
        # A route's pattern is safe to log. Its path and query can hold user ids.
        route = getattr(scope.get("route"), "path", "other")
        self._requests.labels(route, status).inc()
        self._seconds.labels(route).observe(time.monotonic() - began)
        log.info("%s %s %s", request.method, route, status)

    async def _admit(self, request: Request) -> int:
        """Refuse the request, or return how large its body may be."""
        route = request.method, request.url.path
        if route == ("GET", "/health"):
            return 0
        scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
        bearer = bearer.strip() if scheme.lower() == "bearer" else ""
        if request.method != "GET" and not bearer and not _same_origin(request):
            raise HTTPException(403, "This form was sent from another site.")
        token = None
        if presented := bearer or request.cookies.get(COOKIE):
            token = request.scope["auth"] = await run_in_threadpool(
                self._provenance.authenticate, presented
            )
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


def _same_origin(request: Request) -> bool:
    if site := request.headers.get("sec-fetch-site"):
        return site in ("same-origin", "none")
    origin = request.headers.get("origin")
    return origin is None or urlsplit(origin).netloc == request.headers.get("host")


def _limited(receive: Receive, limit: int) -> Receive:
    """A chunked body declares no length."""
    received = 0

    async def counting() -> Message:
        nonlocal received
        message = await receive()
        received += len(message.get("body", b""))
        if received > limit:
            raise _too_large(limit)
        return message

    return counting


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
