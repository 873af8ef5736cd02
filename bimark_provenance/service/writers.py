"""The routes for writers: the recorder protocol, and what a gateway needs beside it.

They have threads of their own and no rate limit, so that no reply waits for an audit.
"""

from __future__ import annotations

import asyncio
import hashlib
import json
import time
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from bimark_provenance.base.canonical import from_base64, timestamp
from bimark_provenance.base.forks import PerProcess
from bimark_provenance.base.json_objects import Json
from bimark_provenance.errors import InputError, LostRecordError, PolicyError
from bimark_provenance.provenance import Provenance
from bimark_provenance.recording import Outcome
from bimark_provenance.recording.server_check import ServedModel, ServerCheck
from bimark_provenance.registry.access import tokens
from bimark_provenance.registry.access.tokens import WRITING_ROLES, Token
from bimark_provenance.registry.access.upstream_ids import Owner, UpstreamIds
from bimark_provenance.registry.deployment import Deployment
from bimark_provenance.registry.keeping import Keep
from bimark_provenance.registry.names import check_name, parse_id, repeatable_id_of
from bimark_provenance.registry.records.recorder import LocalRecorder, Marking
from bimark_provenance.registry.registry import Registry
from bimark_provenance.remote import wire
from bimark_provenance.service.metrics import Metrics
from bimark_provenance.service.responses import TOKEN, as_http_error, log
from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.web.limits import Quota
from bimark_provenance.web.requests import BodyReader, bearer_token

_RECORDERS_KEPT = 256
_THREADS, _MOST_WAITING = 12, 1000
# A body up to this size is read before its token is checked, which saves a change of thread.
_SMALL_BODY = 2**16
_STATUSES = ((LostRecordError, 409), (PolicyError, 403), (InputError, 400))


class WriterRoutes:
    """ASGI middleware that answers every path under ``wire.PREFIX``."""

    def __init__(self, app: ASGIApp, provenance: Provenance, metrics: Metrics) -> None:
        self._app, self._provenance, self._metrics = app, provenance, metrics
        self._actions = WriterActions(provenance._registry.deployment).by_route
        self._threads = PerProcess(lambda: ThreadPoolExecutor(_THREADS))
        self._bodies, self._waiting = BodyReader(wire.MAX_BYTES, 8, 4), Quota(_MOST_WAITING)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or not scope["path"].startswith(wire.PREFIX):
            await self._app(scope, receive, send)
            return
        began, status, name = time.monotonic(), 200, scope["path"].removeprefix(wire.PREFIX)
        try:
            answer = await self._answer(Request(scope), receive, name)
        except Exception as error:
            refused = _http_error(error)
            status, answer = refused.status_code, {"detail": refused.detail}
        content, headers = json.dumps(answer, default=timestamp), {"cache-control": "no-store"}
        await Response(content, status, headers, "application/json")(scope, receive, send)
        route = scope["path"] if name in self._actions else "other"
        self._metrics.count(scope.get(TOKEN), route, status, time.monotonic() - began)
        if status not in (200, wire.UNKNOWN_TOKENIZER):
            log.info("%s %s %s", scope["method"], route, status)

    async def _answer(self, request: Request, receive: Receive, name: str) -> Json:
        if request.method != "POST" or name not in self._actions:
            raise HTTPException(404, "There is no such route.")
        run, client = asyncio.get_running_loop().run_in_executor, ""
        if not 0 <= int(request.headers.get("content-length", -1)) <= _SMALL_BODY:
            with self._waiting.holding():
                client = (await run(self._threads(), self._writer, request)).id
        body = bytes(await self._bodies.read(request, receive, client, wire.MAX_BYTES))
        with self._waiting.holding():
            action = self._actions[name]
            return await run(self._threads(), lambda: action(self._writer(request), body))

    def _writer(self, request: Request) -> Token:
        token = request.scope[TOKEN] = self._provenance.authenticate(bearer_token(request.headers))
        if token is None:
            raise HTTPException(401, "It was revoked, has expired or was not issued here.")
        if token.role not in WRITING_ROLES:
            raise HTTPException(401, f"Its role is {token.role!r}, and recording takes 'writer'.")
        return token


class WriterActions:
    """``by_route`` has a function for each route. It takes the writer's token and the body."""

    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        self._recorder_for = lru_cache(_RECORDERS_KEPT)(self._new_recorder)
        self.by_route: dict[str, Callable[[Token, bytes], Json]] = {
            "hello": self._hello,
            "tokenizer": self._tokenizer,
            "start": self._start,
            "save": self._save,
            "finish": self._finish,
            "server-check": self._server_check,
            "authenticate": self._authenticate,
            "add-ids": self._add_ids,
            "owners": self._owners,
        }

    def _hello(self, token: Token, body: bytes) -> Json:
        self._deployment.for_writing(recheck=True)
        return {"tenant": token.tenant, "role": token.role}

    def _tokenizer(self, token: Token, body: bytes) -> Json:
        _require_marking(token)
        given, unpacker = wire.parse(wire.NewTokenizer, body), zlib.decompressobj()
        try:
            packed = from_base64(given.definition)
            tokenizer = StoredTokenizer(unpacker.decompress(packed, wire.MAX_TOKENIZER_BYTES))
            tokenizer.encode("a")  # One that does not load would fail each of the tenant's audits.
        except Exception:  # The tokenizers library raises no narrower kind.
            raise InputError("The tokenizer cannot be loaded, or is too large.") from None
        self._deployment.schemes.store_tokenizer(self._deployment.database, tokenizer)
        return {}

    def _start(self, token: Token, body: bytes) -> Json:
        given, deployment, tokenizer = wire.parse(wire.Start, body), self._deployment, None
        if given.tokenizer is not None:
            _require_marking(token)
            digest = check_name("tokenizer's digest", given.tokenizer, 64)
            tokenizer = deployment.schemes.find_tokenizer(deployment.database, digest)
            if tokenizer is None:
                raise HTTPException(wire.UNKNOWN_TOKENIZER, "Send the tokenizer first.")
        elif not given.unmarked_reason:
            raise InputError("A record with no tokenizer needs an 'unmarked_reason'.")
        keyring, recorder = deployment.for_writing(), self._recorder(token, given.settings)
        request = f"{token.id} {hashlib.sha256(body).hexdigest()}"
        made_at = parse_id("request", given.request_id)
        record_id = repeatable_id_of(keyring, token.tenant, made_at, request)
        mark = recorder.start(given.draft(tokenizer), record_id).mark
        key = mark and deployment.keys.load().get(mark.scheme.key_id)
        mark_json = wire.mark_to_json(mark, key.subkey("watermark")) if mark and key else None
        return {"record_id": record_id, "mark": mark_json, "keep": recorder.keep}

    def _save(self, token: Token, body: bytes) -> Json:
        given = wire.parse(wire.Output, body)
        self._recorder(token, given.settings).save(given.record_id, self._outcome(given))
        return {}

    def _finish(self, token: Token, body: bytes) -> Json:
        given = wire.parse(wire.Output, body)
        recorder = self._recorder(token, given.settings)
        receipt = recorder.finish(given.record_id, self._outcome(given))
        return vars(receipt) | {"attributable_by": recorder.attributable_by(receipt)}

    def _server_check(self, token: Token, body: bytes) -> Json:
        given = wire.parse(wire.Served, body)
        served = ServedModel(given.server, given.model, given.api)
        found = self._recorder(token, given.settings).server_check(served)
        if not isinstance(found, ServerCheck):
            return {"check": None, "unbounded_reason": found}
        check = {"id": found.id, "checked_at": timestamp(found.checked_at)}
        return {"check": check | {"behaviour": found.behaviour}}

    def _authenticate(self, token: Token, body: bytes) -> Json:
        app = tokens.authenticate(self._registry(token), wire.parse(wire.AppToken, body).token)
        is_own = app is not None and (app.tenant, app.role) == (token.tenant, "app")
        return {"token": vars(app) if is_own else None}

    def _add_ids(self, token: Token, body: bytes) -> Json:
        given = wire.parse(wire.Ids, body)
        owner = Owner(token.tenant, check_name("server", given.server))
        if given.ids:
            UpstreamIds(self._registry(token)).add(owner, given.ids)
        return {}

    def _owners(self, token: Token, body: bytes) -> Json:
        by_id = UpstreamIds(self._registry(token)).owners(wire.parse(wire.Ids, body).ids)
        owners = {
            upstream_id: sorted(
                {(it.tenant if it.tenant == token.tenant else "", it.server) for it in found}
            )
            for upstream_id, found in by_id.items()
        }
        return {"owners": owners}

    def _outcome(self, given: wire.Output) -> Outcome:
        """The output, with the registry's own copy of its probe, so that none can be made up."""
        check = None
        if given.server is not None and (given.server.check is not None or given.odds):
            check = self._deployment.servers.find(parse_id("probe", given.server.check or ""))
            if check is None:
                raise InputError("The output's odds rest on a probe that the registry lacks.")
        return given.outcome(check)

    def _registry(self, token: Token) -> Registry:
        return Registry(self._deployment, token.tenant, token.actor)

    def _recorder(self, token: Token, settings: wire.Settings) -> LocalRecorder:
        return self._recorder_for(token, settings.marking(), settings.keep)

    def _new_recorder(self, token: Token, marking: Marking, keep: Keep | None) -> LocalRecorder:
        return LocalRecorder(self._registry(token), marking, writer=token.actor, most_kept=keep)


def _http_error(error: Exception) -> HTTPException:
    """A writer is told the cause of any error that it can put right."""
    for kind, status in _STATUSES:
        if isinstance(error, kind):
            return HTTPException(status, str(error))
    return as_http_error(error)


def _require_marking(token: Token) -> None:
    if token.role != "writer":
        raise PolicyError(
            "A token of the role 'recorder' gets no key, so it cannot run a marked model. "
            "Use one of the role 'writer'."
        )
