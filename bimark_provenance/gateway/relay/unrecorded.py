"""Relay the routes that give no new text, and those that the operator allows without a record."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass

from starlette.types import Receive, Scope, Send

from bimark_provenance.gateway.client import ClientConnection, HeaderList
from bimark_provenance.gateway.errors import to_request_error
from bimark_provenance.gateway.in_flight import InFlightRequests
from bimark_provenance.gateway.relay.stored_ids import StoredIds
from bimark_provenance.gateway.relay.upstream import Upstream
from bimark_provenance.gateway.relay.upstream_response import UpstreamResponse

#: These give vectors, scores, sound, pictures, or the words that someone spoke.
ROUTES_WITHOUT_TEXT = (
    *("embeddings", "moderations", "rerank", "reranking", "responses/input_tokens"),
    *("audio/speech", "audio/transcriptions", "audio/voices", "audio/models"),
    *("images/generations", "images/edits", "images/variations"),
)
#: With ``--allow-route``, this lets a response be written after its request has ended.
BACKGROUND = "background"

_STORED_ROUTE = re.compile(
    r"(?P<kind>responses|conversations)(/(?P<id>[^/]+)(/cancel|/input_items|/items(/[^/]+)?)?)?"
)
_PATH_SEGMENT = re.compile(r"\w[\w.:=-]*", re.ASCII)
_NOT_IDS = ("input_tokens", "compact")


def is_canonical(route: str) -> bool:
    """Whether it has only plain path segments, so that no server could read it as another route."""
    return all(map(_PATH_SEGMENT.fullmatch, route.split("/")))


def stored_id_in(route: str) -> str | None:
    """The response or conversation that a route is about."""
    kind, stored_id, *_ = *route.split("/"), None
    is_stored = kind in ("responses", "conversations") and stored_id not in _NOT_IDS
    return stored_id if is_stored else None


def allowed_name(method: str, route: str, upstream: Upstream) -> str | None:
    """What a route is counted under, or None if it may not pass."""
    if route in ROUTES_WITHOUT_TEXT:
        return route
    if (stored := _STORED_ROUTE.fullmatch(route)) and stored["id"] not in _NOT_IDS:
        # A list would have every tenant's.
        is_new = (method, route) == ("POST", "conversations")
        return stored["kind"] if stored["id"] or is_new else None
    allowed = (it for it in upstream.allowed_routes if f"{route}/".startswith(f"{it}/"))
    return next(allowed, None)


@dataclass(frozen=True, kw_only=True, repr=False)
class UnrecordedRelay:
    """Relays a request with no record, and passes its response on as it arrives.

    The request is as the upstream is to get it. ``stored`` is set if it is about stored ids.
    """

    upstream: Upstream
    in_flight: InFlightRequests
    method: str
    target: str
    headers: Mapping[str, str]
    body: bytes
    stored: StoredIds | None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        client, upstream = ClientConnection(receive, send), self.upstream
        try:
            with self.in_flight.track(client.stop):
                async with client.interruptible(upstream.timeout, upstream.timeout_error):
                    status, headers, rest = await self._relay(client)
        except Exception as error:
            if client.has_started:  # Only a broken connection can say that the body is not whole.
                raise to_request_error(error) from None
            await client.send_error(to_request_error(error))
        else:
            await client.send(status, headers, rest)

    async def _relay(self, client: ClientConnection) -> tuple[int, HeaderList, bytes]:
        """The status, the headers, and whatever of the body has not been sent yet."""
        http = await self.upstream.send(self.method, self.target, self.headers, self.body)
        with closing(UpstreamResponse(self.upstream, http, asked_for_stream=False)) as response:
            if response.is_stream or (response.is_success and self.stored is None):
                await client.start(response.status, response.headers)
                await response.pipe(client.write)
                return response.status, [], b""
            while (event := (await response.read())[0]).kind == "filler":
                pass
            if not response.is_success:
                response.mask_key(event)
            elif self.stored is not None:
                await self.stored.add_from(event.value)
            return response.status, response.headers, event.raw
