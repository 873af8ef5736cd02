"""Ask an upstream for replies, and ask again without whatever it refuses of ours."""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import ExitStack

import aiohttp

from bimark_provenance.base.json_objects import Json
from bimark_provenance.base.sse import Event
from bimark_provenance.errors import BackendError
from bimark_provenance.gateway.relay import changes
from bimark_provenance.gateway.relay.answer import Answer
from bimark_provenance.gateway.upstream import Habits, Upstream
from bimark_provenance.generation.captured import CapturedRecords
from bimark_provenance.logprobs.call import NOT_ABOUT_LOGPROBS, is_error

CHAT, RESPONSES = "chat/completions", "responses"

_REFUSALS = (400, 422)
_NO_SUCH_ROUTE = (404, 405, 501)


class Asker:
    """For one request of a client. Closing it ends whatever the upstream is still sending."""

    def __init__(
        self,
        upstream: Upstream,
        habits: Habits,
        headers: Mapping[str, str],
        query: str,
        records: CapturedRecords,
    ) -> None:
        self._upstream, self._habits, self._records = upstream, habits, records
        self._headers = {**headers, "content-type": "application/json"}
        self._query, self._open = query and f"?{query}", ExitStack()

    def close(self) -> None:
        """Let go of every answer."""
        self._open.close()

    async def chat(self, body: Json, ours: set[str]) -> Answer:
        """``ours`` are the fields that the client did not ask for."""
        habits = self._habits
        answer = await self.ask(CHAT, sent := changes.fitted(body, habits, ours))
        while answer.status in _REFUSALS:
            habits = changes.learn_from_refusal(sent, await _said(answer), habits, ours)
            if (fitted := changes.fitted(body, habits, ours)) == sent:
                break
            answer = await self.ask(CHAT, sent := fitted)
            if answer.is_success:
                self._habits.refuses, self._habits.reasoning = habits.refuses, habits.reasoning
        return answer

    async def responses(self, body: Json) -> Answer | None:
        """None if it turns out that the model has no such API."""
        answer = await self.ask(RESPONSES, body)
        if answer.is_success:
            first = await answer.peek()
            if first is not None and "choices" in first.value and "output" not in first.value:
                return None
            self._habits.speaks_responses = True
        elif answer.status in _NO_SUCH_ROUTE and not self._habits.speaks_responses:
            said, names = await _said(answer), (f"{it}{body['model']}{it}" for it in "'`")
            is_about_the_model = any(name in said for name in ("model_not_found", *names))
            # Only a server that has the route could have given the tenant such an id.
            if not (
                is_about_the_model or body.get("previous_response_id") or body.get("conversation")
            ):
                return None
        return answer

    async def ask(self, route: str, body: Json) -> Answer:
        """With logprobs if they would give a bound, unless the server will not have that."""
        data, endpoint = json.dumps(body).encode(), self._upstream.endpoint(route)
        with_odds = await self._records.ask_for_odds(endpoint, data, self._upstream.threads)
        if with_odds is None:
            return await self._send(route, data, body)
        try:
            answer = await self._send(route, with_odds, body)
            if answer.status in NOT_ABOUT_LOGPROBS:
                return answer
            first = await answer.peek(_is_opening) if answer.is_success else None
            if answer.is_success and not (first and is_error(first.value)):
                self._records.logprobs.answered(answer.upstream_headers)
                return answer
        except BackendError as error:  # A server may hang up on failing to make logprobs.
            if isinstance(error.__cause__, aiohttp.ClientConnectorError | TimeoutError | None):
                raise
        answer = await self._send(route, data, body)
        self._records.go_without_odds(only_with_logprobs=answer.is_success)
        return answer

    async def _send(self, route: str, data: bytes, body: Json) -> Answer:
        self.close()
        response = await self._upstream.send("POST", route + self._query, self._headers, data)
        answer = Answer(self._upstream, response, asked_for_stream=body.get("stream") is True)
        self._open.callback(answer.close)
        return answer


async def _said(answer: Answer) -> str:
    body = await answer.peek()
    return body.raw[: 2**16].decode(errors="replace") if body else ""


def _is_opening(event: Event) -> bool:
    """Whether it is one of those that a server sends before it has tried to write anything."""
    if isinstance(choices := event.value.get("choices"), list):
        deltas = (it.get("delta") if isinstance(it, dict) else None for it in choices)
        return not is_error(event.value) and all(
            isinstance(it, dict) and not any(it[name] for name in it.keys() - {"role"})
            for it in deltas
        )
    return str(event.value.get("type")).endswith((".created", ".in_progress", ".added"))
