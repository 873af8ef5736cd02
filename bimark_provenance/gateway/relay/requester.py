"""Send a request for replies to an upstream, and retry it without additions that are rejected."""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import ExitStack

import aiohttp

from bimark_provenance.base.json_objects import Json
from bimark_provenance.base.sse import Event
from bimark_provenance.errors import BackendError
from bimark_provenance.gateway.relay.request_changes import adapt_to_model, traits_after_rejection
from bimark_provenance.gateway.relay.upstream import ModelTraits, Upstream
from bimark_provenance.gateway.relay.upstream_response import UpstreamResponse
from bimark_provenance.generation.captured import CapturedRecords
from bimark_provenance.logprobs.apis import is_error
from bimark_provenance.logprobs.call import NOT_ABOUT_LOGPROBS

CHAT, RESPONSES = "chat/completions", "responses"

_REJECTED_STATUSES = (400, 422)
_NO_ROUTE_STATUSES = (404, 405, 501)


class Requester:
    """Makes the upstream requests for one client request. Closing it stops the upstream."""

    def __init__(
        self,
        upstream: Upstream,
        traits: ModelTraits,
        headers: Mapping[str, str],
        query: str,
        records: CapturedRecords,
    ) -> None:
        self._upstream, self._traits, self._records = upstream, traits, records
        self._headers = {**headers, "content-type": "application/json"}
        self._query, self._open = query and f"?{query}", ExitStack()

    def close(self) -> None:
        self._open.close()

    async def chat(self, body: Json, added_fields: set[str]) -> UpstreamResponse:
        """Ask for a chat completion, and again without each change of ours that is rejected.

        ``added_fields`` are the fields that the client did not send.
        """
        traits = self._traits
        sent = adapt_to_model(body, traits, added_fields)
        response = await self.post(CHAT, sent)
        while response.status in _REJECTED_STATUSES:
            traits = traits_after_rejection(sent, await _body_text(response), traits, added_fields)
            if (adapted := adapt_to_model(body, traits, added_fields)) == sent:
                break
            response = await self.post(CHAT, sent := adapted)
            if response.is_success:
                self._traits.rejected_fields = traits.rejected_fields
                self._traits.reasoning = traits.reasoning
        return response

    async def responses(self, body: Json) -> UpstreamResponse | None:
        """Ask the Responses API. None if it turns out that the model has no such API."""
        response = await self.post(RESPONSES, body)
        if response.is_success:
            first = await response.peek()
            if first is not None and "choices" in first.value and "output" not in first.value:
                return None
            self._traits.has_responses_api = True
        elif response.status in _NO_ROUTE_STATUSES and not self._traits.has_responses_api:
            error_text, model = await _body_text(response), body["model"]
            signs = ("model_not_found", f"'{model}'", f"`{model}`")
            is_about_the_model = any(sign in error_text for sign in signs)
            # Only a server that has the route could have given the tenant such an id.
            has_stored_id = body.get("previous_response_id") or body.get("conversation")
            if not (is_about_the_model or has_stored_id):
                return None
        return response

    async def post(self, route: str, body: Json) -> UpstreamResponse:
        """Send a body, with logprobs if they would give a bound and the server accepts them."""
        data, endpoint = json.dumps(body).encode(), self._upstream.endpoint(route)
        with_odds = await self._records.ask_for_odds(endpoint, data, self._upstream.threads)
        if with_odds is None:
            return await self._send(route, data, body)
        try:
            response = await self._send(route, with_odds, body)
            if response.status in NOT_ABOUT_LOGPROBS:
                return response
            first = await response.peek(_is_opening) if response.is_success else None
            if response.is_success and not (first and is_error(first.value)):
                self._records.logprobs.on_response(response.upstream_headers)
                return response
        except BackendError as error:  # A server may hang up on failing to make logprobs.
            if isinstance(error.__cause__, aiohttp.ClientConnectorError | TimeoutError | None):
                raise
        response = await self._send(route, data, body)
        self._records.go_without_odds(only_with_logprobs=response.is_success)
        return response

    async def _send(self, route: str, data: bytes, body: Json) -> UpstreamResponse:
        self.close()
        http = await self._upstream.send("POST", route + self._query, self._headers, data)
        wants_stream = body.get("stream") is True
        response = UpstreamResponse(self._upstream, http, asked_for_stream=wants_stream)
        self._open.callback(response.close)
        return response


async def _body_text(response: UpstreamResponse) -> str:
    body = await response.peek()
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
