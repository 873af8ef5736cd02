"""Go through a wrapped model's ``invoke`` and ``stream``, if its class overrides them."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, AIMessageChunk
from langchain_core.outputs import ChatGeneration, ChatGenerationChunk, ChatResult
from langchain_core.runnables import RunnableConfig
from langchain_core.tracers.context import _configure_hooks


def call_target(model: BaseChatModel, public: str) -> Any:
    """The object on which to call ``_generate`` or ``_stream``, in place of a ``public`` method.

    It is the model itself, unless that would skip code in the public method.
    """
    is_overridden = getattr(type(model), public) is not getattr(BaseChatModel, public)
    cannot_stream = "stream" in public and not model._should_stream(
        async_api=public == "astream", stream=True
    )
    return _PublicCalls(model) if is_overridden or cannot_stream else model


class _PublicCalls:
    """Calls a model's public methods without callbacks, which the wrapper has run already."""

    def __init__(self, model: BaseChatModel) -> None:
        self._model = model.model_copy(update={"callbacks": None, "rate_limiter": None})
        self._config: RunnableConfig = {"callbacks": []}

    def _generate(self, messages: Any, **kwargs: Any) -> ChatResult:
        with _without_context_handlers():
            reply = self._model.invoke(messages, self._config, **kwargs)
        return ChatResult(generations=[ChatGeneration(message=reply)])

    async def _agenerate(self, messages: Any, **kwargs: Any) -> ChatResult:
        with _without_context_handlers():
            reply = await self._model.ainvoke(messages, self._config, **kwargs)
        return ChatResult(generations=[ChatGeneration(message=reply)])

    def _stream(self, messages: Any, **kwargs: Any) -> Iterator[ChatGenerationChunk]:
        chunks = iter(self._model.stream(messages, self._config, **kwargs))
        while True:
            with _without_context_handlers():
                chunk = next(chunks, None)
            if chunk is None:
                return
            yield _as_chunk(chunk)

    async def _astream(self, messages: Any, **kwargs: Any) -> AsyncIterator[ChatGenerationChunk]:
        chunks = aiter(self._model.astream(messages, self._config, **kwargs))
        while True:
            with _without_context_handlers():
                chunk = await anext(chunks, None)
            if chunk is None:
                return
            yield _as_chunk(chunk)


@contextmanager
def _without_context_handlers() -> Iterator[None]:
    """Switch off the handlers that a context adds to every run, such as the one for usage."""
    with ExitStack() as stack:
        for variable, *_ in _configure_hooks:
            stack.callback(variable.reset, variable.set(None))
        yield


def _as_chunk(message: AIMessage) -> ChatGenerationChunk:
    """A model that cannot stream yields one whole message."""
    return ChatGenerationChunk(message=AIMessageChunk(**message.model_dump(exclude={"type"})))
