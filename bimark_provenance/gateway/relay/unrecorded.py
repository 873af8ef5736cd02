"""Relay the routes that give no new text, and those that the operator allows without a record."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from bimark_provenance.gateway.client import ClientConnection, HeaderList
from bimark_provenance.gateway.errors import to_request_error
from bimark_provenance.gateway.in_flight import InFlightRequests
from bimark_provenance.gateway.relay.answer import Answer
from bimark_provenance.gateway.relay.stored import StoredIds
from bimark_provenance.gateway.upstream import Upstream

#: These give vectors, scores, sound, pictures, or the words that someone spoke.
WITHOUT_TEXT = (
    *("embeddings", "moderations", "rerank", "reranking", "responses/input_tokens"),
    *("audio/speech", "audio/transcriptions", "audio/voices", "audio/models"),
    *("images/generations", "images/edits", "images/variations"),
)
#: With ``--allow-route``, this lets a response be written after its request has ended.
BACKGROUND = "background"

_STORED = re.compile(
    r"(?P<kind>responses|conversations)(/(?P<id>[^/]+)(/cancel|/input_items|/items(/[^/]+)?)?)?"
)
_STEP = re.compile(r"\w[\w.:=-]*", re.ASCII)
_NO_IDS = ("input_tokens", "compact")


def is_plain(route: str) -> bool:
    """Whether every server would take it for the route that we do."""
    return all(map(_STEP.fullmatch, route.split("/")))


def stored_id_in(route: str) -> str | None:
    """The response or conversation that a route is about."""
    kind, own_id, *_ = *route.split("/"), None
    return own_id if kind in ("responses", "conversations") and own_id not in _NO_IDS else None


def name_of(method: str, route: str, upstream: Upstream) -> str | None:
    """What a route is counted under, or None if it may not pass."""
    if route in WITHOUT_TEXT:
        return route
    if (stored := _STORED.fullmatch(route)) and stored["id"] not in _NO_IDS:
        # A list would have every tenant's.
        is_new = (method, route) == ("POST", "conversations")
        return stored["kind"] if stored["id"] or is_new else None
    allowed = (it for it in upstream.allowed_routes if f"{route}/".startswith(f"{it}/"))
    return next(allowed, None)


@dataclass(frozen=True, kw_only=True, repr=False)
class OtherRequest:
    """A request as the upstream is to get it. ``stored`` is set if it is about stored ids."""

    method: str
    target: str
    headers: Mapping[str, str]
    body: bytes
    stored: StoredIds | None


class UnrecordedRelay(Response):
    """Its answer is passed on as it arrives."""

    def __init__(
        self, upstream: Upstream, request: OtherRequest, in_flight: InFlightRequests
    ) -> None:
        self._upstream, self._request, self._in_flight = upstream, request, in_flight

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        client = ClientConnection(receive, send)
        try:
            with self._in_flight.track(client.stop):
                async with client.interruptible(
                    self._upstream.timeout, self._upstream.timeout_error
                ):
                    status, headers, rest = await self._relay(client)
        except Exception as error:
            if client.has_started:  # Only a broken connection can say that the body is not whole.
                raise to_request_error(error) from None
            await client.send_error(to_request_error(error))
        else:
            await client.send(status, headers, rest)

    async def _relay(self, client: ClientConnection) -> tuple[int, HeaderList, bytes]:
        """The status, the headers, and whatever of the body has not been sent yet."""
        request, upstream = self._request, self._upstream
        response = await upstream.send(
            request.method, request.target, request.headers, request.body
        )
        with closing(Answer(upstream, response, asked_for_stream=False)) as answer:
            if answer.is_stream or (answer.is_success and request.stored is None):
                await client.start(answer.status, answer.headers)
                await answer.pipe(client.write)
                return answer.status, [], b""
            while (event := (await answer.read())[0]).kind == "filler":
                pass
            if not answer.is_success:
                answer.hide_key(event)
            elif request.stored is not None:
                await request.stored.add_from(event.value)
            return answer.status, answer.headers, event.raw
