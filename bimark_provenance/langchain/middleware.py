"""``ProvenanceMiddleware`` for ``langchain.agents.create_agent``."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, NotRequired

from langchain.agents.middleware.types import AgentMiddleware, AgentState, OmitFromInput
from langchain_core.runnables import RunnableConfig, ensure_config
from langchain_core.runnables.config import var_child_runnable_config

from bimark_provenance.errors import PolicyError
from bimark_provenance.langchain.recorded import GROUP_KEY, TENANT_KEY, USER_KEY, Recorded
from bimark_provenance.registry.registry import new_id

FromContext = str | Callable[[Any], Any]


class ProvenanceState(AgentState[Any]):
    """The agent's result carries the id that its run's records share."""

    bimark_group_id: NotRequired[Annotated[str, OmitFromInput]]


class ProvenanceMiddleware(AgentMiddleware[ProvenanceState, Any, Any]):
    """Takes user and tenant from the runtime context, and groups each run's records.

    Models that the agent's tools call are covered too. List it last, so that it also sees any
    model that other middleware swaps in.

    Args:
        user_id_from: The context's attribute or key for the user, or a function of the context.
        tenant_from: The same for the tenant.
    """

    state_schema = ProvenanceState

    def __init__(
        self, *, user_id_from: FromContext = "user_id", tenant_from: FromContext = "tenant"
    ) -> None:
        super().__init__()
        self._sources = {USER_KEY: user_id_from, TENANT_KEY: tenant_from}

    def before_agent(self, state: ProvenanceState, runtime: Any) -> dict[str, Any]:
        """Start a new group. It lives in the state, so it survives an interrupt and a resume."""
        return {GROUP_KEY: new_id()}

    def wrap_model_call(self, request: Any, handler: Callable[[Any], Any]) -> Any:
        """Run the model under the run's identity."""
        with self._model_config(request):
            return handler(request)

    async def awrap_model_call(self, request: Any, handler: Callable[[Any], Awaitable[Any]]) -> Any:
        """:meth:`wrap_model_call` for asyncio."""
        with self._model_config(request):
            return await handler(request)

    def wrap_tool_call(self, request: Any, handler: Callable[[Any], Any]) -> Any:
        """Run a tool under the run's identity."""
        return handler(self._tool_request(request))

    async def awrap_tool_call(self, request: Any, handler: Callable[[Any], Awaitable[Any]]) -> Any:
        """:meth:`wrap_tool_call` for asyncio."""
        return await handler(self._tool_request(request))

    @contextmanager
    def _model_config(self, request: Any) -> Iterator[None]:
        model = request.model
        while not isinstance(model, Recorded):
            model = getattr(model, "bound", None) or getattr(model, "runnable", None)
            if model is None:
                raise PolicyError(
                    f"The agent's {type(request.model).__name__} would write text that is neither "
                    "marked nor recorded. Use ChatBiMark, or wrap(model, record_only=True)."
                )
        token = var_child_runnable_config.set(self._identified(ensure_config(), request))
        try:
            yield
        finally:
            var_child_runnable_config.reset(token)

    def _tool_request(self, request: Any) -> Any:
        # The tool node holds on to this call's own config, so it has to change in place.
        request.runtime.config.update(self._identified(request.runtime.config, request))
        return request

    def _identified(self, config: RunnableConfig, request: Any) -> RunnableConfig:
        found = {
            key: _read(source, request.runtime.context) for key, source in self._sources.items()
        }
        found[GROUP_KEY] = request.state.get(GROUP_KEY)
        known = {key: value for key, value in found.items() if value is not None}
        return {**config, "metadata": config.get("metadata", {}) | known}


def _read(source: FromContext, context: Any) -> Any:
    if not isinstance(source, str):
        return source(context)
    return context.get(source) if isinstance(context, Mapping) else getattr(context, source, None)
