"""What every request goes through before it is worked on: token, rate, origin, size and load."""

from __future__ import annotations

import asyncio
import logging
import math
import time
import traceback
from contextlib import ExitStack

from fastapi import Request
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bimark_provenance.errors import BiMarkError
from bimark_provenance.provenance import Provenance
from bimark_provenance.registry.access.sessions import is_session, session_holder
from bimark_provenance.registry.access.tokens import WRITING_ROLES, Token
from bimark_provenance.service.metrics import Metrics
from bimark_provenance.service.site.rendering import HEADERS, SESSION_COOKIE, refusal
from bimark_provenance.web.bodies import CHUNK, BodyReader
from bimark_provenance.web.headers import bearer_of
from bimark_provenance.web.limits import Allowance, RateLimit, ReservedThreads
from bimark_provenance.web.visitors import TrustedProxies

COOKIE = SESSION_COOKIE
START, CALLBACK = "/sign-in/start", "/sign-in/callback"
UNAVAILABLE = "The registry cannot be used right now. The server's log has the cause."

_STRANGERS_PER_MINUTE = 30
_SIGN_IN_BYTES = 4096
# How many bodies of the largest size may be on their way in: in all, and for one token.
_BODIES, _BODIES_EACH = 64, 16
HEALTH_CHECKS = ("/health", "/live", "/ready")
_SIGNING_IN = {("POST", "/sign-in"), ("GET", START), ("GET", CALLBACK)}
_SIGNING_OUT = ("POST", "/sign-out")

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
        open_metrics: bool,
        proxies: TrustedProxies,
    ) -> None:
        self._open_paths = {*HEALTH_CHECKS, *["/metrics"] * open_metrics}
        self._app, self._provenance, self._max_bytes = app, provenance, max_bytes
        self._holders, self._strangers = RateLimit(per_minute), RateLimit(_STRANGERS_PER_MINUTE)
        self._places = Allowance(max_requests)
        self._bodies = BodyReader(max_bytes, _BODIES, _BODIES_EACH)
        self._token_checks = ReservedThreads()
        self._metrics, self._proxies = metrics, proxies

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
                if (request.method, scope["path"]) == _SIGNING_OUT:  # No limit may prevent this.
                    require_same_origin(request)
                elif request.method != "GET" or scope["path"] not in self._open_paths:
                    self._places.check()
                    limit, token = await self._admit(request), scope.get("auth")
                    client = token.id if token else ""
                    body = await self._bodies.read(request, receive, client, limit)
                    # Only now, so that a slow sender holds no place.
                    place.enter_context(self._places.holding())
                await self._app(scope, replay(body, receive), send_with_headers)
        except Exception as error:
            if not status:
                await refusal(request, *explain(error))(scope, receive, send_with_headers)
        # A route's pattern is safe to log. Its path and query can hold user ids.
        route = getattr(scope.get("route"), "path", "other")
        self._metrics.count(scope.get("auth"), route, status, time.monotonic() - began)
        log.info("%s %s %s", request.method, route, status)

    async def _admit(self, request: Request) -> int:
        """Refuse the request, or return how large its body may be."""
        route, bearer = (request.method, request.scope["path"]), bearer_of(request.headers)
        if request.method != "GET" and not bearer:
            require_same_origin(request)
        token, presented = None, bearer or request.cookies.get(COOKIE, "")
        in_session = not bearer and is_session(presented)
        if presented and route not in _SIGNING_IN:
            look_up = self._session_holder if in_session else self._provenance.authenticate
            token = request.scope["auth"] = await self._token_checks.run(look_up, presented)
        refuse_app(token, route)
        address = request.client.host if request.client else ""
        if self._proxies:
            address = self._proxies.visitor(request.scope).address
        if wait := self._holders.wait(token.id) if token else self._strangers.wait(address):
            retry = {"retry-after": str(math.ceil(wait))}
            raise HTTPException(429, "Too many requests. Try again in a moment.", retry)
        if token is None and route not in _SIGNING_IN:
            message = "That token is not valid." if presented else "An access token is needed."
            message = "Your session has ended." if in_session else message
            raise HTTPException(401, message, {"www-authenticate": "Bearer"})
        return self._max_bytes if token else _SIGN_IN_BYTES

    def _session_holder(self, secret: str) -> Token | None:
        registry = self._provenance._registry
        registry.deployment.for_tokens()
        return session_holder(registry, secret)


def refuse_app(token: Token | None, route: tuple[str, str] | None = None) -> None:
    """An app or a writer has no use of these routes, and a monitor only of its metrics."""
    if token is not None and token.role == "monitor" and route != ("GET", "/metrics"):
        raise HTTPException(403, "A monitor's token can only read /metrics.")
    if token is not None and token.role == "app":
        raise HTTPException(403, "An app's token can only generate, through the gateway.")
    if token is not None and token.role in WRITING_ROLES:
        raise HTTPException(403, "A writer's token can only record replies.")


def require_same_origin(request: Request) -> None:
    """Refuse what a browser sent for another site."""
    site, origin = request.headers.get("sec-fetch-site"), request.headers.get("origin")
    is_own = origin is None or origin.partition("://")[2] == request.headers.get("host")
    if not (site in ("same-origin", "none") if site else is_own):
        raise HTTPException(403, "This form was sent from another site.")


def replay(body: bytearray, receive: Receive) -> Receive:
    """Hand an application a body that has already been read."""
    more = True

    async def replaying() -> Message:
        nonlocal more
        if not more:
            return await receive()
        await asyncio.sleep(0)  # A form is parsed on the event loop, so others need their turn.
        chunk = bytes(body[:CHUNK])
        del body[:CHUNK]
        more = bool(body)
        return {"type": "http.request", "body": chunk, "more_body": more}

    return replaying


def explain(error: Exception) -> tuple[int, str, dict[str, str]]:
    """The status, message and headers that a client gets for an error."""
    if isinstance(error, HTTPException):
        return error.status_code, error.detail, dict(error.headers or {})
    if isinstance(error, BiMarkError):  # These name paths and hosts, which clients need not see.
        log.error("%s", error)
        return 503, UNAVAILABLE, {}
    # An unexpected error's message could quote submitted text, so only its place is logged.
    log.error("%s\n%s", type(error).__name__, "".join(traceback.format_tb(error.__traceback__)))
    return 500, "Something went wrong on the server.", {}
