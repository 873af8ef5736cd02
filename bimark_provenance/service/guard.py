"""What every request goes through before it is worked on: token, rate, origin, size and load."""

from __future__ import annotations

import asyncio
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import ExitStack

from fastapi import Request, Response
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bimark_provenance.provenance import Provenance
from bimark_provenance.registry.access.sessions import is_session, session_holder
from bimark_provenance.registry.access.tokens import WRITING_ROLES, Token
from bimark_provenance.service.metrics import Metrics
from bimark_provenance.service.responses import TOKEN, as_http_error, log
from bimark_provenance.service.site import rendering
from bimark_provenance.web.limits import Quota, RateLimit, ReservedThreads
from bimark_provenance.web.requests import CHUNK, BodyReader, bearer_token
from bimark_provenance.web.visitors import TrustedProxies

HEALTH_CHECKS = ("/health", "/live", "/ready")
SIGN_IN_START, SIGN_IN_CALLBACK = "/sign-in/start", "/sign-in/callback"

_SIGN_IN_ROUTES = {("POST", "/sign-in"), ("GET", SIGN_IN_START), ("GET", SIGN_IN_CALLBACK)}
_SIGN_OUT_ROUTE = ("POST", "/sign-out")
_SIGN_IN_BYTES = 4096
_ANONYMOUS_PER_MINUTE = 30
# How many bodies of the largest size may be on their way in: in all, and for one token.
_BODIES, _BODIES_EACH = 64, 16


class Guard(ABC):
    """ASGI middleware that admits or refuses a request, sets the headers, and counts and logs it.

    Attributes:
        headers: Those that every response gets.
        unknown_route: What the log and the metrics call a request that reached no route.
    """

    headers: Mapping[str, str]
    unknown_route = "other"

    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics

    @abstractmethod
    async def admit(self, request: Request, while_working: ExitStack) -> bytearray:
        """Return the request's body, or raise. ``while_working`` closes when the answer starts."""

    @abstractmethod
    def error_response(self, request: Request, error: HTTPException) -> Response:
        """The answer to a request that was refused, or that failed."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        request, began, status = Request(scope, receive), time.monotonic(), 0
        while_working = ExitStack()

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                while_working.close()  # The work is done, however slowly the reply is read.
                status = message["status"]
                MutableHeaders(scope=message).update(self.headers)
            await send(message)

        try:
            with while_working:
                body = await self.admit(request, while_working)
                await self._app(scope, _replay(body, receive), send_with_headers)
        except Exception as error:
            if not status:
                response = self.error_response(request, as_http_error(error))
                await response(scope, receive, send_with_headers)
        # A route's pattern is safe to log. Its path and query can hold user ids.
        route = getattr(scope.get("route"), "path", self.unknown_route)
        self._metrics.count(scope.get(TOKEN), route, status, time.monotonic() - began)
        log.info("%s %s %s", request.method, route, status)


class TokenGuard(Guard):
    """Guards the API and the site. A route needs a token unless it is named here."""

    headers = rendering.HEADERS

    def __init__(
        self,
        app: ASGIApp,
        provenance: Provenance,
        metrics: Metrics,
        proxies: TrustedProxies,
        *,
        max_bytes: int,
        requests_per_minute: int,
        max_requests: int,
        open_metrics: bool,
    ) -> None:
        super().__init__(app, metrics)
        self._provenance, self._proxies, self._max_bytes = provenance, proxies, max_bytes
        self._open_paths = {*HEALTH_CHECKS, *["/metrics"] * open_metrics}
        self._token_rate = RateLimit(requests_per_minute)
        self._anonymous_rate = RateLimit(_ANONYMOUS_PER_MINUTE)
        self._in_progress = Quota(max_requests)
        self._bodies = BodyReader(max_bytes, _BODIES, _BODIES_EACH)
        self._token_threads = ReservedThreads()

    async def admit(self, request: Request, while_working: ExitStack) -> bytearray:
        if (request.method, request.scope["path"]) == _SIGN_OUT_ROUTE:  # No limit may prevent it.
            require_same_origin(request)
            return bytearray()
        if request.method == "GET" and request.scope["path"] in self._open_paths:
            return bytearray()
        self._in_progress.check()
        token = await self._authorize(request)
        client, limit = (token.id, self._max_bytes) if token else ("", _SIGN_IN_BYTES)
        body = await self._bodies.read(request, request.receive, client, limit)
        # Only now, so that a slow sender does not count as work in progress.
        while_working.enter_context(self._in_progress.holding())
        return body

    def error_response(self, request: Request, error: HTTPException) -> Response:
        return rendering.error_response(request, error)

    async def _authorize(self, request: Request) -> Token | None:
        """Check the origin, the token and the rate. Only a request to sign in has no token."""
        route, bearer = (request.method, request.scope["path"]), bearer_token(request.headers)
        if request.method != "GET" and not bearer:
            require_same_origin(request)
        token, presented = None, bearer or request.cookies.get(rendering.SESSION_COOKIE, "")
        in_session = not bearer and is_session(presented)
        if presented and route not in _SIGN_IN_ROUTES:
            look_up = self._session_holder if in_session else self._provenance.authenticate
            token = request.scope[TOKEN] = await self._token_threads.run(look_up, presented)
        check_role(token, route)
        address = request.client.host if request.client else ""
        if self._proxies:
            address = self._proxies.visitor(request.scope).address
        if wait := self._token_rate.take(token.id) if token else self._anonymous_rate.take(address):
            retry = {"retry-after": str(math.ceil(wait))}
            raise HTTPException(429, "Too many requests. Try again in a moment.", retry)
        if token is None and route not in _SIGN_IN_ROUTES:
            message = "That token is not valid." if presented else "An access token is needed."
            message = "Your session has ended." if in_session else message
            raise HTTPException(401, message, {"www-authenticate": "Bearer"})
        return token

    def _session_holder(self, secret: str) -> Token | None:
        registry = self._provenance._registry
        registry.deployment.for_tokens()
        return session_holder(registry, secret)


def check_role(token: Token | None, route: tuple[str, str] | None = None) -> None:
    """Refuse an app's or a writer's token, and a monitor's except for the metrics."""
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


def _replay(body: bytearray, receive: Receive) -> Receive:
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
