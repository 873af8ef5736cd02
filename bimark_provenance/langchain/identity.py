"""Whose call it is: the user and the tenant, from all the places that can name them."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from langchain_core.callbacks.manager import BaseRunManager
from langchain_core.runnables import RunnableConfig, ensure_config

from bimark_provenance.errors import InputError

#: Metadata keys with a fixed meaning. ``ProvenanceMiddleware`` sets the first four.
USER_KEY = "bimark_user_id"
TENANT_KEY = "bimark_tenant"
GROUP_KEY = "bimark_group_id"
#: The metadata that a tool was called with, which tells it from what the tool sets itself.
INHERITED_KEY = "bimark_inherited"
#: What ``configurable`` held under the model's keys, which LangChain does not pass on.
CONFIGURED_KEY = "bimark_configured"
TAGS_KEY = "bimark_tags"

FromMetadata = str | Callable[[Mapping[str, Any]], Any]


@dataclass(frozen=True)
class Run:
    """The id, metadata and tags of one LangChain run."""

    id: uuid.UUID | None
    metadata: Mapping[str, Any]
    tags: Sequence[str]

    @classmethod
    def of(cls, manager: BaseRunManager) -> Run:
        """LangChain lets a model's own metadata override the call's. For a user, the call wins."""
        return cls(manager.run_id, manager.metadata | manager.inheritable_metadata, manager.tags)


@dataclass(frozen=True)
class IdentityField:
    """Where to look for a call's user, or for its tenant.

    Attributes:
        kind: ``"user id"`` or ``"tenant"``, for error messages.
        key: The metadata key with this fixed meaning.
        source: The model's ``user_id_from`` or ``tenant_from``.
        default: The model's ``user_id`` or ``tenant``.
    """

    kind: str
    key: str
    source: FromMetadata
    default: object

    def resolve(
        self,
        metadata: Mapping[str, Any],
        model_metadata: Mapping[str, Any],
        agent: Mapping[str, Any],
    ) -> str | None:
        """The field's value for one call. Of all the places that name it, the most specific wins.

        Args:
            metadata: The call's metadata.
            model_metadata: The model's metadata, which is part of the call's.
            agent: The identity of the agent that the call is in.
        """
        inherited = {**model_metadata, **metadata.get(INHERITED_KEY, {})}
        from_key = as_id(self.kind, metadata.get(self.key))
        from_agent = as_id(self.kind, agent.get(self.key))
        # 1. The fixed key, if this call set it rather than inherited it.
        if from_key and metadata[self.key] != inherited.get(self.key):
            return from_key
        # 2. With nothing inherited: the model's source, then `configurable`, then its default.
        if not (from_key or from_agent):
            configured = metadata.get(CONFIGURED_KEY, {}).get(self.key)
            ambient = self._configured(ensure_config())
            values = (self._read(metadata), configured, ambient, self.default)
            return next(filter(None, (as_id(self.kind, value) for value in values)), None)
        # 3. The source, if this call changed it, and otherwise what was inherited.
        from_source = self._read_id(metadata)
        if from_source and from_source != self._read_id(inherited):
            return from_source
        return from_agent or from_key

    def with_identity(self, given: RunnableConfig) -> RunnableConfig:
        """A call's config, with what LangChain would otherwise lose put into its metadata."""
        config = ensure_config(given)
        metadata = config["metadata"]
        if (configured := self._configured(config)) is not None:
            metadata[CONFIGURED_KEY] = metadata.get(CONFIGURED_KEY, {}) | {self.key: configured}
        # In a tool, metadata of the call's own is explicit, even if it repeats what was inherited.
        parent = getattr(config.get("callbacks"), "inheritable_metadata", {})
        in_tool = INHERITED_KEY in parent or INHERITED_KEY in ensure_config()["metadata"]
        if in_tool and INHERITED_KEY not in metadata and (named := self._read_id(metadata)):
            metadata.setdefault(self.key, named)
        return {**given, "metadata": metadata}

    def _read(self, metadata: Mapping[str, Any]) -> Any:
        return metadata.get(self.source) if isinstance(self.source, str) else self.source(metadata)

    def _read_id(self, metadata: Mapping[str, Any]) -> str | None:
        try:
            return as_id(self.kind, self._read(metadata))
        except LookupError:  # A function of the metadata need not cope where another names it.
            return None

    def _configured(self, config: RunnableConfig) -> Any:
        keys = [self.key, *([self.source] if isinstance(self.source, str) else [])]
        values = (config["configurable"].get(key) for key in keys)
        return next((value for value in values if isinstance(value, str | int | uuid.UUID)), None)


def as_id(kind: str, value: object) -> str | None:
    """A user id, a tenant or a group id as text."""
    if value is None or value == "":
        return None
    if isinstance(value, bool) or not isinstance(value, str | int | uuid.UUID):
        raise InputError(f"The {kind} must be text, an int or a UUID, not {type(value).__name__}.")
    return str(value)
