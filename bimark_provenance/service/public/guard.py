"""What a public request goes through. It shares no limit with those that have a token."""

from __future__ import annotations

from contextlib import ExitStack

from fastapi import Request, Response
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from bimark_provenance.service.guard import HEALTH_CHECKS, Guard, require_same_origin
from bimark_provenance.service.metrics import Metrics
from bimark_provenance.service.public import pages
from bimark_provenance.service.public.detector import PublicDetector
from bimark_provenance.service.public.limits import MAX_FILE_BYTES, MAX_TEXT_BYTES
from bimark_provenance.service.public.settings import PublicPage
from bimark_provenance.service.responses import log
from bimark_provenance.web.requests import BodyReader
from bimark_provenance.web.visitors import TrustedProxies

# How many bodies of the largest size may be on their way in: in all, and for one visitor.
_BODIES, _BODIES_EACH = 32, 2
_FOR_THE_OPERATOR = (*HEALTH_CHECKS, "/metrics")


class PublicRouting:
    """ASGI middleware that sends every path under the prefix, and no other, to the public app."""

    def __init__(self, app: ASGIApp, public_app: ASGIApp, settings: PublicPage) -> None:
        self._app, self._public_app, self._settings = app, public_app, settings

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app, settings, is_http = self._app, self._settings, scope["type"] == "http"
        if is_http and settings.covers(scope["path"]):
            app = self._public_app
        elif is_http and settings.only and scope["path"] not in _FOR_THE_OPERATOR:
            detail = f"This server has only the public page, at {settings.prefix}/."
            app = JSONResponse({"detail": detail}, 404)
        await app(scope, receive, send)


class PublicGuard(Guard):
    """Checks the origin, the visitor's rate and the size. It reads no token and no cookie."""

    headers = pages.HEADERS

    def __init__(
        self, app: ASGIApp, detector: PublicDetector, proxies: TrustedProxies, metrics: Metrics
    ) -> None:
        super().__init__(app, metrics)
        self._settings, self._limits, self._proxies = detector.settings, detector.limits, proxies
        self.unknown_route = f"{self._settings.prefix}/other"
        self._max_bytes = MAX_TEXT_BYTES + MAX_FILE_BYTES * self._settings.files
        self._bodies = BodyReader(self._max_bytes, _BODIES, _BODIES_EACH)
        self._warned_of_proxy = False

    def error_response(self, request: Request, error: HTTPException) -> Response:
        return pages.error_response(request, self._settings, error)

    async def admit(self, request: Request, while_working: ExitStack) -> bytearray:
        visitor = request.state.visitor = self._proxies.visitor(request.scope)
        if not self._warned_of_proxy and self._proxies.ignores_header(request.scope):
            self._warned_of_proxy = True
            log.warning(
                "A request to the public page had X-Forwarded-For, and did not come from a trusted "
                "proxy. Name any proxy with --trusted-proxy, or all its visitors share one limit."
            )
        if request.method != "POST":
            self._limits.admit_view(visitor)
            return bytearray()
        # CORS only hides the answer. Another site could still spend its readers' allowances.
        if request.headers.get("origin") not in self._settings.origins:
            require_same_origin(request)
        self._limits.admit_check(visitor)
        is_text = request.scope["path"] == f"{self._settings.prefix}/v1/check"
        limit = MAX_TEXT_BYTES if is_text else self._max_bytes
        return await self._bodies.read(request, request.receive, visitor.address, limit)
