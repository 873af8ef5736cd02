"""Keep what a wrapped model writes for its record, before the caller has it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from inspect import signature
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessageChunk
from langchain_core.outputs import ChatGeneration, ChatGenerationChunk, ChatResult
from langchain_core.outputs.chat_generation import merge_chat_generation_chunks

from bimark_provenance.langchain.record_only.prompts import tool_call_text
from bimark_provenance.logprobs.call import LogprobCall
from bimark_provenance.recording import Outcome, Recording

_REASONS = ("finish_reason", "stop_reason", "done_reason", "stopReason")
# What the Responses API calls the reasons of a reply that did not end by itself.
_INCOMPLETE = {"max_output_tokens": "length"}


class ReplyCollector:
    """Collects the reply of one call into its record.

    Attributes:
        logprobs: Gets the reply's odds, if the model's client is tapped with it.
    """

    def __init__(self, recording: Recording) -> None:
        self._recording, self.logprobs = recording, LogprobCall(recording.server_check)
        self._chunks: list[ChatGenerationChunk] = []
        recording.follow(self._current_outcome, self.logprobs.with_odds)

    def take(self, chunk: ChatGenerationChunk) -> ChatGenerationChunk:
        """Keep a chunk of a stream, and give what to pass on. The last chunk is always ours."""
        self._keep(chunk)
        if getattr(chunk.message, "chunk_position", None):
            chunk.message = chunk.message.model_copy(update={"chunk_position": None})
        return chunk

    def require_complete(self, model: BaseChatModel) -> None:
        """Raise now what LangChain is about to, if a stream broke off, so that its record fails."""
        if check := getattr(model, "_raise_if_stream_incomplete", None):
            check(self._chunks)

    def last_chunk(self) -> ChatGenerationChunk:
        """What ends a stream, once its record is finished."""
        metadata = {"provenance": self._recording.summary()}
        return ChatGenerationChunk(
            message=AIMessageChunk(content="", response_metadata=metadata, chunk_position="last")
        )

    def manager_argument(self, generate: Callable[..., Any], manager: Any) -> dict[str, Any]:
        """A run manager that keeps the tokens which an invoked model hands to callbacks."""
        if "run_manager" not in signature(generate).parameters:  # LangChain gives it none either.
            return {}
        return {"run_manager": manager and _CollectingManager(manager, self._keep)}

    def finish(self, result: ChatResult, start: Callable[[], Recording]) -> None:
        """Give each of a result's replies a finished record, and say so in its metadata."""
        for index, generation in enumerate(result.generations):
            with start() if index else self._recording as recording:
                # The usage of several replies is that of them all.
                outcome = partial(_outcome, generation, counted=len(result.generations) == 1)
                recording.follow(outcome, partial(self.logprobs.with_odds, reply=index))
            metadata = generation.message.response_metadata | {"provenance": recording.summary()}
            generation.message = generation.message.model_copy(
                update={"response_metadata": metadata}
            )

    def _keep(self, chunk: ChatGenerationChunk) -> None:
        # A copy, because LangChain and the caller change the chunk that they get.
        metadata = {**(chunk.generation_info or {}), **chunk.message.response_metadata}
        message = chunk.message.model_copy(update={"response_metadata": metadata})
        self._chunks.append(ChatGenerationChunk(message=message))
        self._recording.delivering()

    def _current_outcome(self) -> Outcome:
        whole = merge_chat_generation_chunks(self._chunks[:])
        return _outcome(whole) if whole else Outcome()


class _CollectingManager:
    def __init__(self, manager: Any, keep: Callable[[ChatGenerationChunk], None]) -> None:
        self._manager, self._keep = manager, keep

    def __getattr__(self, name: str) -> Any:
        return getattr(self._manager, name)

    def get_sync(self) -> _CollectingManager:
        return _CollectingManager(self._manager.get_sync(), self._keep)

    def on_llm_new_token(self, token: Any, **details: Any) -> Any:
        if self._manager.handlers:
            self._keep(ChatGenerationChunk(message=AIMessageChunk(content=token)))
        return self._manager.on_llm_new_token(token, **details)


def _outcome(generation: ChatGeneration, *, counted: bool = True) -> Outcome:
    reply = generation.message
    metadata = {**(generation.generation_info or {}), **reply.response_metadata}
    usage = getattr(reply, "usage_metadata", None) if counted else None
    cut = metadata.get("incomplete_details")
    cause = cut.get("reason") if isinstance(cut, dict) else None
    reason = _INCOMPLETE.get(str(cause), cause) or next(
        filter(None, map(metadata.get, _REASONS)), None
    )
    return Outcome(
        text=str(reply.text),
        tool_call_text=tool_call_text(reply),
        completion_tokens=usage["output_tokens"] if usage else None,
        finish_reason=str(reason or "stop"),
    )
