"""Keep each tenant to its own stored responses, items and conversations."""

from __future__ import annotations

import asyncio
from collections.abc import Iterator

from bimark_provenance.base.json_objects import Json
from bimark_provenance.gateway.errors import RequestError, invalid
from bimark_provenance.gateway.protocol.responses import STORE_FALSE_ADVICE
from bimark_provenance.gateway.relay.upstream import Upstream
from bimark_provenance.provenance import Provenance
from bimark_provenance.registry.access.upstream_ids import Owner


class StoredIds:
    """Checks and records who owns the ids on an upstream, for one request of one tenant."""

    def __init__(self, provenance: Provenance, tenant: str, upstream: Upstream) -> None:
        self._ids = provenance.for_tenant(tenant).upstream_ids
        self._owner = Owner(tenant, upstream.address)
        self._added: set[str] = set()

    async def require_owned(self, body: Json) -> None:
        """Refuse a request that refers to anything that this tenant was not given.

        A whole item may have any id but another tenant's, since clients make up their own.
        """
        if not (named := list(_ids_in_request(body))):
            return
        owners = await asyncio.to_thread(self._ids.owners, {stored_id for _, stored_id, _ in named})
        for param, stored_id, is_reference in named:
            on_this_server = {it for it in owners[stored_id] if it.server == self._owner.server}
            if self._owner not in on_this_server and (is_reference or on_this_server):
                message = f"Nothing is stored for you under the id in {param!r}."
                code = "previous_response_not_found" if "previous" in param else "not_found"
                raise RequestError(400, f"{message} {STORE_FALSE_ADVICE}", code, param)

    async def add_from(self, event: Json) -> None:
        """Commit the ids in an answer or an event, before the client can use them."""
        if new := set(_ids_in_response(event)) - self._added:
            await asyncio.to_thread(self._ids.add, self._owner, new)
            self._added |= new


def _ids_in_request(body: Json) -> Iterator[tuple[str, str, bool]]:
    for name in ("previous_response_id", "conversation"):
        given = body.get(name)
        if given is not None and given != "":
            yield name, _id_text(name, given.get("id") if isinstance(given, dict) else given), True
    for name in ("input", "items", "tools"):
        given = body.get(name)
        for index, item in enumerate(given if isinstance(given, list) else [given]):
            if not isinstance(item, dict):
                continue
            where, kind = f"{name}[{index}]", item.get("type")
            is_reference = kind == "item_reference" or (kind is None and "role" not in item)
            for field, value in item.items():
                if field.casefold() == "id" and value is not None:
                    yield where, _id_text(f"{where}.id", value), is_reference
                elif field in ("container", "container_id") and isinstance(value, str):
                    yield where, value, False


def _ids_in_response(event: Json) -> Iterator[str]:
    response = event["response"] if isinstance(event.get("response"), dict) else event
    lists = (response.get(name) for name in ("output", "data"))
    items = (item for given in lists if isinstance(given, list) for item in given)
    for part in (response, event.get("item"), *items):
        if isinstance(part, dict):
            ids = (part.get("id"), part.get("container_id"))
            yield from (stored_id for stored_id in ids if isinstance(stored_id, str))


def _id_text(param: str, value: object) -> str:
    if not isinstance(value, str):
        raise invalid(param, f"{param!r} must be an id, as text.")
    return value
