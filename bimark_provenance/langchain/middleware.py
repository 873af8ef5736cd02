"""``ProvenanceMiddleware`` for ``langchain.agents.create_agent``."""

from __future__ import annotations

import warnings
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Annotated, Any, NotRequired, TypedDict, cast, get_type_hints

from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.messages import AIMessage
from langchain_core.runnables import RunnableConfig, ensure_config
from langchain_core.runnables.config import merge_configs, var_child_runnable_config

from bimark_provenance.errors import PolicyError, UnmarkedOutputWarning
from bimark_provenance.langchain.graphs import AGENT_KEY, IDENTITY_READERS
from bimark_provenance.langchain.identity import GROUP_KEY, INHERITED_KEY, TENANT_KEY, USER_KEY
from bimark_provenance.langchain.recorded import UNRECORDED_ADVICE, models_in, unrecorded_models
from bimark_provenance.langchain.settings import RecordingSettings
from bimark_provenance.registry.names import new_id

try:
    from langchain.agents.middleware.types import (
        AgentMiddleware,
        AgentState,
        OmitFromInput,
        PrivateStateAttr,
    )
    from langgraph.managed.base import ManagedValue
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"{error}. ProvenanceMiddleware needs it. Install this package with its 'agents' extra.",
        name=error.name,
    ) from None

FromContext = str | Callable[[Any], Any]


class ProvenanceState(AgentState[Any]):
    """The agent's result carries the id that its run's records share."""

    bimark_group_id: NotRequired[Annotated[str, OmitFromInput]]


class ProvenanceMiddleware(AgentMiddleware[ProvenanceState, Any, Any]):
    """Agent middleware that gives every record of a run its user, its tenant and one group id.

    It takes the user and the tenant from the agent's runtime context. Models that the agent's
    tools and other middleware call are covered too. The agent's result holds the run's group id
    under ``"bimark_group_id"``.

    It raises ``PolicyError`` if the agent's model records nothing. List it last, so that it can
    refuse a model that other middleware swaps in before that model writes anything.

    Example:
        >>> agent = create_agent(llm, middleware=[ProvenanceMiddleware()], context_schema=Context)
        >>> state = agent.invoke(question, context=Context(user_id="alice", tenant="acme"))

    Args:
        user_id_from: The context's attribute or key for the user, or a function of the context.
        tenant_from: The same for the tenant.
    """

    state_schema = ProvenanceState

    def __init__(
        self, *, user_id_from: FromContext = "user_id", tenant_from: FromContext = "tenant"
    ) -> None:
        super().__init__()
        sources = {USER_KEY: user_id_from, TENANT_KEY: tenant_from}
        self._identify = partial(_identify, sources)
        self.state_schema = _state_schema_with(self._identify, self.state_schema)

    def before_agent(self, state: ProvenanceState, runtime: Any) -> dict[str, Any]:
        """Start a new group. It lives in the state, so it survives an interrupt and a resume."""
        return {GROUP_KEY: new_id()}

    def wrap_model_call(self, request: Any, handler: Callable[[Any], Any]) -> Any:
        """Call the model as the run's user and tenant, and refuse a reply without a record."""
        with self._model_config(request):
            return _require_recorded(handler(request))

    async def awrap_model_call(self, request: Any, handler: Callable[[Any], Awaitable[Any]]) -> Any:
        """:meth:`wrap_model_call` for asyncio."""
        with self._model_config(request):
            return _require_recorded(await handler(request))

    def wrap_tool_call(self, request: Any, handler: Callable[[Any], Any]) -> Any:
        """Call a tool, and have any model that it calls record the run's user and tenant."""
        return handler(self._tool_request(request))

    async def awrap_tool_call(self, request: Any, handler: Callable[[Any], Awaitable[Any]]) -> Any:
        """:meth:`wrap_tool_call` for asyncio."""
        return await handler(self._tool_request(request))

    @contextmanager
    def _model_config(self, request: Any) -> Iterator[None]:
        first = next(models_in(request.model), request.model)
        if not isinstance(first, RecordingSettings):
            raise _unrecorded_error(f"The agent's {type(first).__name__} would write")
        config = ensure_config()
        config["metadata"] = self._metadata_with_identity(config, request)
        guard = _FallbackGuard({type(model).__name__ for model in unrecorded_models(request.model)})
        if guard.names:
            config = merge_configs(config, {"callbacks": [guard]})
        token = var_child_runnable_config.set(config)
        try:
            yield
        except Exception as error:
            if guard.refused:  # LangChain reports only the first model's failure.
                raise _unrecorded_error(
                    f"The model failed, and its fallback {guard.refused} would write"
                ) from error
            raise
        finally:
            var_child_runnable_config.reset(token)

    def _tool_request(self, request: Any) -> Any:
        config = request.runtime.config
        metadata = self._metadata_with_identity(config, request)
        outer = metadata.pop(INHERITED_KEY, None)
        # An agent that a tool runs for another user must not make that user look inherited.
        if outer is None or any(
            outer.get(key) != metadata.get(key) for key in (USER_KEY, TENANT_KEY)
        ):
            outer = metadata
        # The tool node holds on to this call's own config, so it has to change in place.
        config["metadata"] = metadata | {INHERITED_KEY: outer}
        return request

    def _metadata_with_identity(self, config: RunnableConfig, request: Any) -> dict[str, Any]:
        metadata = config.get("metadata", {})
        found = self._identify(request.runtime.context)
        outer = metadata.get(INHERITED_KEY, {})
        # An inner agent inherits the context, which must not undo what its tool has named.
        found = {key: value for key, value in found.items() if value != outer.get(key)}
        group = request.state.get(GROUP_KEY)
        return metadata | found | ({GROUP_KEY: group} if group else {})


class _FallbackGuard(BaseCallbackHandler):
    """Stops a plain fallback as it starts, before a stream could carry any of its text."""

    raise_error = run_inline = True

    def __init__(self, names: set[str]) -> None:
        self.names = names
        self.refused: str | None = None

    def on_chat_model_start(self, serialized: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        if (name := serialized["id"][-1]) in self.names:
            self.refused = name
            raise _unrecorded_error(f"The fallback {name} would write")


def _require_recorded(response: Any) -> Any:
    """The last check, for models that middleware further in has swapped in."""
    for message in getattr(response, "result", ()):
        if isinstance(message, AIMessage) and "provenance" not in message.response_metadata:
            if message.usage_metadata or (message.id or "").startswith("lc_run"):
                raise _unrecorded_error("A model that took the agent's own model's place wrote")
            warnings.warn(
                "The agent's reply does not come from a recorded model, so it has no record.",
                UnmarkedOutputWarning,
                stacklevel=2,
            )
    return response


def _unrecorded_error(subject: str) -> PolicyError:
    return PolicyError(f"{subject} text that is neither marked nor recorded. {UNRECORDED_ADVICE}")


def _state_schema_with(
    identify: Callable[[Any], dict[str, Any]], base: type
) -> type[ProvenanceState]:
    """A state schema through which any node can find ``identify``.

    It uses a managed value, which exists from an agent's first node on and is never checkpointed.
    """
    IDENTITY_READERS[handle := new_id()] = identify

    class Handle(ManagedValue[str]):
        reader = identify  # Keeps the weak entry alive for as long as a graph has this state.

        @staticmethod
        def get(scratchpad: Any) -> str:
            return handle

    field = NotRequired[Annotated[str, PrivateStateAttr, Handle]]
    fields = {**get_type_hints(base, include_extras=True), AGENT_KEY: field}
    return cast(type[ProvenanceState], cast(Any, TypedDict)("ProvenanceState", fields))


def _identify(sources: Mapping[str, FromContext], context: Any) -> dict[str, Any]:
    found = {key: _read(source, context) for key, source in sources.items()}
    return {key: value for key, value in found.items() if value is not None}


def _read(source: FromContext, context: Any) -> Any:
    if not isinstance(source, str):
        return source(context)
    return context.get(source) if isinstance(context, Mapping) else getattr(context, source, None)
