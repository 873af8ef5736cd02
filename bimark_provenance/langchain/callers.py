"""Work out who a call is for, from a model's settings and LangChain's run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from langchain_core.callbacks.manager import BaseRunManager
from langchain_core.runnables import RunnableConfig, ensure_config

from bimark_provenance.errors import InputError, PolicyError
from bimark_provenance.generation.caller import Caller
from bimark_provenance.langchain.graphs import agent_identity, warn_of_node_cache
from bimark_provenance.langchain.identity import (
    CONFIGURED_KEY,
    GROUP_KEY,
    TAGS_KEY,
    TENANT_KEY,
    USER_KEY,
    IdentityField,
    Run,
    as_id,
)
from bimark_provenance.langchain.settings import RecordingSettings
from bimark_provenance.recording.protocol import conversation_name

_INTERNAL_TAG_PREFIXES = ("seq:", "graph:", "map:", "branch:", "condition:", "retry:", "langsmith:")

_CONVERSATION_KEYS = ("conversation_id", "thread_id", "session_id")

_current_run: ContextVar[Run | None] = ContextVar("bimark_run", default=None)


@contextmanager
def run_context(run: Run | None) -> Iterator[None]:
    """Make a run known to :func:`caller_of`, where LangChain passes no run manager."""
    token = _current_run.set(run)
    try:
        yield
    finally:
        _current_run.reset(token)


def with_identity(model: RecordingSettings, config: RunnableConfig | None) -> RunnableConfig:
    """Copy a call's user, tenant and conversation into its metadata, which LangChain passes on."""
    user, tenant = _identity_fields(model)
    config = tenant.with_identity(user.with_identity(config or {}))
    metadata, configured = config["metadata"], config.get("configurable") or {}
    if named := {
        key: configured[key] for key in _CONVERSATION_KEYS if conversation_name(configured.get(key))
    }:
        metadata[CONFIGURED_KEY] = metadata.get(CONFIGURED_KEY, {}) | named
    return config


def caller_of(model: RecordingSettings, manager: BaseRunManager | None) -> Caller:
    """Who a call is for. It reads context variables, so it must run in the call's context."""
    run = Run.of(manager) if manager else _current_run.get() or Run(None, {}, ())
    metadata, node = run.metadata, ensure_config()
    warn_of_node_cache(node)
    agent, model_metadata = agent_identity(node), getattr(model, "metadata", None) or {}
    user_id, tenant = (
        field.resolve(metadata, model_metadata, agent) for field in _identity_fields(model)
    )
    if user_id is None and model.on_missing_user == "refuse":
        key = model.user_id_from if isinstance(model.user_id_from, str) else "user_id"
        raise PolicyError(
            "The call names no user, and on_missing_user='refuse'. "
            f"Pass config={{'metadata': {{{key!r}: ...}}}}."
        )
    provenance = model._opened_provenance()
    tags = metadata.get(TAGS_KEY) or {}
    if not isinstance(tags, Mapping):
        raise InputError(f"{TAGS_KEY} must be a mapping, such as {{'feature': 'support'}}.")
    run_tags = sorted({tag for tag in run.tags if not tag.startswith(_INTERNAL_TAG_PREFIXES)})
    return Caller(
        provenance=provenance.for_tenant(tenant) if tenant else provenance,
        user_id=user_id,
        run_id=str(run.id) if run.id else None,
        group_id=as_id("group id", agent.get(GROUP_KEY) or metadata.get(GROUP_KEY)),
        conversation_id=_conversation(metadata, node),
        tags={**({"langchain": run_tags} if run_tags else {}), **tags},
    )


def _conversation(metadata: Mapping[str, Any], node: RunnableConfig) -> str | None:
    places = (metadata, metadata.get(CONFIGURED_KEY, {}), node["configurable"])
    given = (place.get(key) for key in _CONVERSATION_KEYS for place in places)
    return next(filter(None, map(conversation_name, given)), None)


def _identity_fields(model: RecordingSettings) -> tuple[IdentityField, IdentityField]:
    return (
        IdentityField("user id", USER_KEY, model.user_id_from, model.user_id),
        IdentityField("tenant", TENANT_KEY, model.tenant_from, model.tenant),
    )
