"""ASGI middleware for ``vllm serve``: checks tickets, and adds a receipt for the mark."""

from __future__ import annotations

import json
from typing import Any

from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bimark_provenance.backends.vllm.admission import ADMISSIONS
from bimark_provenance.backends.vllm.returned_draws import LOGPROBS_FOR_ODDS
from bimark_provenance.backends.vllm.server_keys import server_keys
from bimark_provenance.backends.vllm.ticket import (
    ARGUMENT,
    COMPLETIONS_PATH,
    INFO_PATH,
    RECEIPT_HEADER,
    Ticket,
    secret_of,
    vocabulary_digest,
)
from bimark_provenance.errors import BiMarkError


class Gate:
    """Load it with ``--middleware``, beside the logits processor."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._vocabulary: str | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        route = (
            scope.get("method"),
            scope.get("path", "").removeprefix(scope.get("root_path", "")),
        )
        if route == ("GET", INFO_PATH):
            engine = scope["app"].state.engine_client
            info = {
                "vocabulary": self._own_vocabulary(scope),
                "logprobs_mode": engine.model_config.logprobs_mode,
                "returns_odds": not 0 <= engine.model_config.max_logprobs < LOGPROBS_FOR_ODDS,
                "finds_answers": hasattr(engine.renderer.tokenizer, "backend_tokenizer"),
                "grammars": engine.vllm_config.structured_outputs_config.backend,
            }
            await JSONResponse(info)(scope, receive, send)
        elif route == ("POST", COMPLETIONS_PATH):
            await self._complete(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    async def _complete(self, scope: Scope, receive: Receive, send: Send) -> None:
        raw = await Request(scope, receive).body()
        unread = [{"type": "http.request", "body": raw}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        body = _ticketed(raw)
        if body is None:  # The processor applies the policy for these, on every route.
            await self._app(scope, replay, send)
            return
        try:
            ticket = ADMISSIONS.admit(body, self._own_vocabulary(scope))
            receipt = ticket.receipt(secret_of(body["vllm_xargs"][ARGUMENT], server_keys()))
        except (BiMarkError, ValueError) as error:
            refusal = JSONResponse({"error": {"message": str(error)}}, status_code=403)
            await refusal(scope, replay, send)
            return
        try:
            await self._app(scope, replay, _with_receipt(send, ticket, receipt))
        finally:
            ADMISSIONS.close(ticket)

    def _own_vocabulary(self, scope: Scope) -> str:
        if self._vocabulary is None:
            tokenizer = scope["app"].state.engine_client.renderer.tokenizer
            self._vocabulary = vocabulary_digest(tokenizer)
        return self._vocabulary


def _ticketed(raw: bytes) -> dict[str, Any] | None:
    try:
        body = json.loads(raw)
        return dict(body) if body["vllm_xargs"][ARGUMENT] is not None else None
    except (ValueError, KeyError, TypeError, RecursionError):
        return None


def _with_receipt(send: Send, ticket: Ticket, receipt: str) -> Send:
    """Hold the headers until there is output. By then a loaded processor has claimed the ticket."""
    held: list[Message] = []

    async def forward(message: Message) -> None:
        if message["type"] == "http.response.start":
            held.append(message)
            return
        if held:
            start = held.pop()
            if not ADMISSIONS.close(ticket):
                start["headers"] = [*start["headers"], (RECEIPT_HEADER.encode(), receipt.encode())]
            await send(start)
        await send(message)

    return forward
