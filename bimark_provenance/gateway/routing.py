"""Which marked model or upstream a name stands for, and which tenants may use it."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

from bimark_provenance.base.json_objects import Json
from bimark_provenance.errors import BiMarkError, InputError
from bimark_provenance.gateway.errors import log, model_not_found
from bimark_provenance.gateway.marked.model import MarkedModel
from bimark_provenance.gateway.relay.upstream import Upstream

_NAMES_SHOWN = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class Source:
    """A marked model or an upstream, as clients know it.

    Attributes:
        name: What the log and the metrics call it.
        backend: What writes its replies.
        max_bytes: The largest request.
        max_tokens: The most tokens that a request may ask for in each reply, if there is a limit.
        max_replies: How many replies may be waiting or being written.
        models: The backend's name for each name that clients use. None stands for every model of
            an upstream, each by the ``prefix`` and its own name.
        prefix: See ``models``.
        tenants: Who may use it, or None for all.
    """

    name: str
    backend: MarkedModel | Upstream
    max_bytes: int
    max_tokens: int | None
    max_replies: int
    models: Mapping[str, str] | None = None
    prefix: str = ""
    tenants: frozenset[str] | None = None

    def serves(self, tenant: str) -> bool:
        return self.tenants is None or tenant in self.tenants


class Routing:
    """Finds a model's source: by a listed name first, and then by the longest prefix."""

    def __init__(self, sources: Sequence[Source]) -> None:
        _require_distinct(sources)
        self.sources, self._began = sources, int(time.time())
        self._by_prefix = sorted(
            (it for it in sources if it.models is None), key=lambda it: -len(it.prefix)
        )

    def sources_for(self, tenant: str) -> list[Source]:
        """What a tenant may use, in the operator's order."""
        return [source for source in self.sources if source.serves(tenant)]

    def find(self, tenant: str, name: str) -> tuple[Source, str]:
        """The source of a model, and its own name for it."""
        if (found := self._lookup(tenant, name)) is not None:
            return found
        names = [
            repr(served)
            for source in self.sources_for(tenant)
            for served in source.models or [f"{source.prefix}..."]
        ]
        shown = ", ".join(names[:_NAMES_SHOWN]) + " and more" * (len(names) > _NAMES_SHOWN)
        message = f"This gateway serves {shown or 'no model'} to you, and not {name[:200]!r}."
        raise model_not_found(message)

    async def list_models(self, tenant: str) -> list[Json]:
        """The tenant's models. Those of an upstream that does not list them now are left out."""
        sources = self.sources_for(tenant)
        lists = await asyncio.gather(*map(self._models_of, sources))
        return [
            model
            for source, models in zip(sources, lists, strict=True)
            for model in models
            if (found := self._lookup(tenant, model["id"])) and found[0] is source
        ]

    async def describe(self, tenant: str, name: str) -> Json:
        """One entry of :meth:`list_models`."""
        source, _ = self.find(tenant, name)
        if source.models is not None:
            return self._entry(source, name)
        for model in await self._models_of(source):
            if model["id"] in (name, f"{name}:latest"):
                return model
        raise model_not_found(f"No model {name[:200]!r} is listed.")

    def _lookup(self, tenant: str, name: str) -> tuple[Source, str] | None:
        listing = [source for source in self.sources if name in (source.models or ())]
        for source in listing:
            if source.serves(tenant) and source.models:
                return source, source.models[name]
        if listing:  # No prefix opens what is listed only for others.
            return None
        for source in self.sources_for(tenant):
            if isinstance(source.backend, MarkedModel) and name == source.backend.model_id:
                return source, name
        for source in self._by_prefix:
            if name.startswith(source.prefix) and source.serves(tenant):
                return source, name.removeprefix(source.prefix)
        return None

    async def _models_of(self, source: Source) -> list[Json]:
        if source.models is not None or not isinstance(source.backend, Upstream):
            return [self._entry(source, name) for name in source.models or ()]
        try:
            return [it | {"id": source.prefix + it["id"]} for it in await source.backend.models()]
        except BiMarkError as error:
            log.error("%s", error)
            return []

    def _entry(self, source: Source, name: str) -> Json:
        entry = {"id": name, "object": "model", "created": self._began, "owned_by": "bimark"}
        if isinstance(source.backend, MarkedModel) and not source.backend.takes_tools:
            # Otherwise Open WebUI would send its own tools with every request.
            return entry | {"info": {"meta": {"capabilities": {"builtin_tools": False}}}}
        return entry


def _require_distinct(sources: Sequence[Source]) -> None:
    """Refuse sources between which a request could not choose."""
    for first, second in combinations(sources, 2):
        if first.name == second.name:
            raise InputError(f"Two entries are named {first.name!r}.")
        if first.tenants and second.tenants and first.tenants.isdisjoint(second.tenants):
            continue
        both = f"{first.name!r} and {second.name!r} both"
        if first.models is None and second.models is None and first.prefix == second.prefix:
            raise InputError(f"{both} serve every model. Give one a 'prefix' or its 'models'.")
        if same := sorted((first.models or {}).keys() & (second.models or {}).keys()):
            raise InputError(f"{both} serve the model {same[0]!r}. Give one another name.")
