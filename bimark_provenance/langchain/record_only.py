"""Register the replies of a model that cannot be marked, such as a hosted API."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterator, Sequence
from functools import partial
from typing import Any, Self

from langchain_core.callbacks.manager import BaseRunManager
from langchain_core.language_models import BaseChatModel, LanguageModelInput
from langchain_core.messages import AIMessage, AIMessageChunk, BaseMessage
from langchain_core.messages.ai import add_ai_message_chunks
from langchain_core.outputs import ChatGeneration, ChatGenerationChunk, ChatResult
from langchain_core.runnables import Runnable, RunnableConfig
from pydantic import ConfigDict, Field, model_validator

from bimark_provenance.generation.background import AsyncRecording
from bimark_provenance.langchain.arguments import without_unknown
from bimark_provenance.langchain.callers import caller_of
from bimark_provenance.langchain.prompts import prompt_of, tool_call_text
from bimark_provenance.langchain.recorded import RecordedChatModel
from bimark_provenance.recording import Outcome, Recording


class RecordOnlyChat(RecordedChatModel):
    """Wraps any chat model. Its replies are found by passage, and shown as not watermarked."""

    model_config = ConfigDict(hide_input_in_errors=True)

    model: BaseChatModel = Field(exclude=True, repr=False)
    """The model that writes the replies."""
    model_id: str | None = None
    """The name that records carry. By default, the model's own."""

    @model_validator(mode="before")
    @classmethod
    def _warn_of_unknown(cls, values: dict[str, Any]) -> dict[str, Any]:
        return without_unknown(cls, values)

    @model_validator(mode="after")
    def _take_over(self) -> Self:
        own_name = self.model._get_ls_params().get("ls_model_name")
        self.model_id = self.model_id or own_name or type(self.model).__name__
        self.model = self.model.model_copy(update={"cache": False})
        self.profile = self.profile or self.model.profile
        return self

    @property
    def _llm_type(self) -> str:
        return "bimark-record-only"

    @property
    def _identifying_params(self) -> dict[str, Any]:
        return {"model": self.model_id, "watermarked": False}

    def bind_tools(
        self, tools: Sequence[Any], **kwargs: Any
    ) -> Runnable[LanguageModelInput, AIMessage]:
        """Bind tools in whatever form the wrapped model takes them."""
        return self.bind(**getattr(self.model.bind_tools(tools, **kwargs), "kwargs", {}))

    def get_token_ids(self, text: str) -> list[int]:
        """Count as the wrapped model does."""
        return self.model.get_token_ids(text)

    def get_num_tokens(self, text: str) -> int:
        """Count as the wrapped model does."""
        return self.model.get_num_tokens(text)

    def get_num_tokens_from_messages(self, *args: Any, **kwargs: Any) -> int:
        """Count as the wrapped model does."""
        return self.model.get_num_tokens_from_messages(*args, **kwargs)

    def _generate(
        self, messages: list[BaseMessage], stop: Any = None, run_manager: Any = None, **kwargs: Any
    ) -> ChatResult:
        with self._start(messages, run_manager, kwargs) as recording:
            reply = self.model.invoke(messages, _quiet(), stop=stop, **kwargs)
            recording.follow(partial(_outcome, reply))
        return _result(reply, recording)

    async def _agenerate(
        self, messages: list[BaseMessage], stop: Any = None, run_manager: Any = None, **kwargs: Any
    ) -> ChatResult:
        async with AsyncRecording(partial(self._start, messages, run_manager, kwargs)) as recording:
            reply = await self.model.ainvoke(messages, _quiet(), stop=stop, **kwargs)
            recording.follow(partial(_outcome, reply))
        return _result(reply, recording)

    def _stream(
        self, messages: list[BaseMessage], stop: Any = None, run_manager: Any = None, **kwargs: Any
    ) -> Iterator[ChatGenerationChunk]:
        with self._start(messages, run_manager, kwargs) as recording:
            relay = _Relay(recording)
            yield from map(relay.take, self.model.stream(messages, _quiet(), stop=stop, **kwargs))
        yield _last_chunk(recording)

    async def _astream(
        self, messages: list[BaseMessage], stop: Any = None, run_manager: Any = None, **kwargs: Any
    ) -> AsyncIterator[ChatGenerationChunk]:
        async with AsyncRecording(partial(self._start, messages, run_manager, kwargs)) as recording:
            relay = _Relay(recording)
            async for chunk in self.model.astream(messages, _quiet(), stop=stop, **kwargs):
                yield relay.take(chunk)
        yield _last_chunk(recording)

    def _start(
        self, messages: list[BaseMessage], manager: BaseRunManager | None, kwargs: dict[str, Any]
    ) -> Recording:
        names = ("temperature", "top_p", "top_k", "max_tokens")
        sampling = {name: kwargs.get(name, getattr(self.model, name, None)) for name in names}
        prompt = prompt_of(messages, kwargs)
        return caller_of(self, manager).start(str(self.model_id), prompt, sampling)


class _Relay:
    """Keeps each chunk of a stream for the record, before the caller has it."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._chunks: list[AIMessageChunk] = []
        recording.follow(self._outcome)

    def take(self, chunk: AIMessage) -> ChatGenerationChunk:
        # A model that cannot stream yields one whole message. Ours is the last chunk either way.
        fields = chunk.model_dump(exclude={"type", "chunk_position"})
        self._chunks.append(AIMessageChunk(**fields))
        self._recording.delivering()
        # A copy, because the caller may change the chunk that it gets.
        return ChatGenerationChunk(message=self._chunks[-1].model_copy())

    def _outcome(self) -> Outcome:
        return _outcome(add_ai_message_chunks(AIMessageChunk(content=""), *self._chunks))


def _outcome(reply: AIMessage) -> Outcome:
    metadata, usage = reply.response_metadata, reply.usage_metadata
    return Outcome(
        text=str(reply.text),
        tool_call_text=tool_call_text(reply),
        completion_tokens=usage["output_tokens"] if usage else None,
        finish_reason=str(metadata.get("finish_reason") or metadata.get("stop_reason") or "stop"),
    )


def _result(reply: AIMessage, recording: Recording) -> ChatResult:
    metadata = reply.response_metadata | {"provenance": recording.summary()}
    reply = reply.model_copy(update={"response_metadata": metadata})
    return ChatResult(generations=[ChatGeneration(message=reply)])


def _last_chunk(recording: Recording) -> ChatGenerationChunk:
    metadata = {"provenance": recording.summary()}
    return ChatGenerationChunk(
        message=AIMessageChunk(content="", response_metadata=metadata, chunk_position="last")
    )


def _quiet() -> RunnableConfig:
    """The caller's callbacks hear from the wrapper, and must not hear everything twice."""
    return {"callbacks": []}
