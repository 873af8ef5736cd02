"""The writers' routes. They have threads of their own and no rate limit, so no reply waits."""

from __future__ import annotations

import asyncio
import json
import time
from concurrent.futures import ThreadPoolExecutor

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from bimark_provenance.base.canonical import timestamp
from bimark_provenance.base.forks import PerProcess
from bimark_provenance.errors import InputError, LostRecordError, PolicyError
from bimark_provenance.provenance import Provenance
from bimark_provenance.registry.access.tokens import WRITING_ROLES, Token
from bimark_provenance.remote import wire
from bimark_provenance.service.guard import explain, log
from bimark_provenance.service.metrics import Metrics
from bimark_provenance.service.writers import Writers
from bimark_provenance.web.bodies import BodyReader
from bimark_provenance.web.headers import bearer_of
from bimark_provenance.web.limits import Allowance

_THREADS, _MOST_WAITING = 12, 1000
# A body up to this size is read before its token is checked, which saves a change of thread.
_SMALL_BODY = 2**16
_STATUSES = ((LostRecordError, 409), (PolicyError, 403), (InputError, 400))


class WriterRoutes:
    """ASGI middleware that answers every path under ``wire.PREFIX``."""

    def __init__(self, app: ASGIApp, provenance: Provenance, metrics: Metrics) -> None:
        self._app, self._provenance, self._metrics = app, provenance, metrics
        self._actions = Writers(provenance._registry.deployment).actions
        self._threads = PerProcess(lambda: ThreadPoolExecutor(_THREADS))
        self._bodies, self._places = BodyReader(wire.MAX_BYTES, 8, 4), Allowance(_MOST_WAITING)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or not scope["path"].startswith(wire.PREFIX):
            await self._app(scope, receive, send)
            return
        began, status, name = time.monotonic(), 200, scope["path"].removeprefix(wire.PREFIX)
        try:
            answer = await self._answer(Request(scope), receive, name)
        except Exception as error:
            known = ((code, str(error)) for kind, code in _STATUSES if isinstance(error, kind))
            status, detail = next(known, None) or explain(error)[:2]
            answer = {"detail": detail}
        content, headers = json.dumps(answer, default=timestamp), {"cache-control": "no-store"}
        await Response(content, status, headers, "application/json")(scope, receive, send)
        route = scope["path"] if name in self._actions else "other"
        self._metrics.count(scope.get("auth"), route, status, time.monotonic() - began)
        if status not in (200, wire.UNKNOWN_TOKENIZER):
            log.info("%s %s %s", scope["method"], route, status)

    async def _answer(self, request: Request, receive: Receive, name: str) -> wire.Json:
        if request.method != "POST" or name not in self._actions:
            raise HTTPException(404, "There is no such route.")
        run, client = asyncio.get_running_loop().run_in_executor, ""
        if not 0 <= int(request.headers.get("content-length", -1)) <= _SMALL_BODY:
            with self._places.holding():
                client = (await run(self._threads(), self._writer, request)).id
        body = bytes(await self._bodies.read(request, receive, client, wire.MAX_BYTES))
        with self._places.holding():
            action = self._actions[name]
            return await run(self._threads(), lambda: action(self._writer(request), body))

    def _writer(self, request: Request) -> Token:
        token = request.scope["auth"] = self._provenance.authenticate(bearer_of(request.headers))
        if token is None:
            raise HTTPException(401, "It was revoked, has expired or was not issued here.")
        if token.role not in WRITING_ROLES:
            raise HTTPException(401, f"Its role is {token.role!r}, and recording takes 'writer'.")
        return token
