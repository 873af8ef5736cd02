"""Call a model's ``invoke`` and ``stream``, for a class that has put code of its own in them."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, AIMessageChunk
from langchain_core.outputs import ChatGeneration, ChatGenerationChunk, ChatResult
from langchain_core.runnables import RunnableConfig
from langchain_core.tracers.context import _configure_hooks


def callee(model: BaseChatModel, public: str) -> Any:
    """What has the private method that stands for a ``public`` one: usually the model itself."""
    is_overridden = getattr(type(model), public) is not getattr(BaseChatModel, public)
    cannot_stream = "stream" in public and not model._should_stream(
        async_api=public == "astream", stream=True
    )
    return _PublicCalls(model) if is_overridden or cannot_stream else model


class _PublicCalls:
    """Callbacks hear from the wrapper, and must not hear everything twice."""

    def __init__(self, model: BaseChatModel) -> None:
        self._model = model.model_copy(update={"callbacks": None, "rate_limiter": None})
        self._config: RunnableConfig = {"callbacks": []}

    def _generate(self, messages: Any, **kwargs: Any) -> ChatResult:
        with _unheard():
            reply = self._model.invoke(messages, self._config, **kwargs)
        return ChatResult(generations=[ChatGeneration(message=reply)])

    async def _agenerate(self, messages: Any, **kwargs: Any) -> ChatResult:
        with _unheard():
            reply = await self._model.ainvoke(messages, self._config, **kwargs)
        return ChatResult(generations=[ChatGeneration(message=reply)])

    def _stream(self, messages: Any, **kwargs: Any) -> Iterator[ChatGenerationChunk]:
        chunks = iter(self._model.stream(messages, self._config, **kwargs))
        while True:
            with _unheard():
                chunk = next(chunks, None)
            if chunk is None:
                return
            yield _as_chunk(chunk)

    async def _astream(self, messages: Any, **kwargs: Any) -> AsyncIterator[ChatGenerationChunk]:
        chunks = aiter(self._model.astream(messages, self._config, **kwargs))
        while True:
            with _unheard():
                chunk = await anext(chunks, None)
            if chunk is None:
                return
            yield _as_chunk(chunk)


@contextmanager
def _unheard() -> Iterator[None]:
    """Switch off the handlers that a context adds to every run, such as the one for usage."""
    with ExitStack() as stack:
        for variable, *_ in _configure_hooks:
            stack.callback(variable.reset, variable.set(None))
        yield


def _as_chunk(message: AIMessage) -> ChatGenerationChunk:
    """A model that cannot stream yields one whole message."""
    return ChatGenerationChunk(message=AIMessageChunk(**message.model_dump(exclude={"type"})))
