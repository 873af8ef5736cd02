"""Convert between LangChain's messages and the turns and parts of ``replies``."""

from __future__ import annotations

import json
import warnings
from collections.abc import Sequence
from typing import Any

from langchain_core.messages import (
    AIMessage,
    AIMessageChunk,
    BaseMessage,
    ChatMessage,
    ToolMessage,
    UsageMetadata,
)
from langchain_core.messages.tool import invalid_tool_call, tool_call, tool_call_chunk

from bimark_provenance.errors import InputError, ShortenedReplyWarning
from bimark_provenance.generation.runner import Output
from bimark_provenance.replies.history import REASONING
from bimark_provenance.replies.parts import BrokenCall, Call, Part, Reasoning
from bimark_provenance.replies.rendering import Turn

_ROLES = {"human": "user", "ai": "assistant", "system": "system", "tool": "tool"}
_NOT_TEXT = {"image", "audio", "video", "file", "text-plain"}
# Where ChatOllama and ChatDeepSeek keep reasoning. LangChain makes a `reasoning` block of it,
# and `content` stays a string.
_REASONING_FIELD = "reasoning_content"


def turns_of(messages: Sequence[BaseMessage]) -> list[Turn]:
    """The conversation as a template takes it."""
    answered = {message.tool_call_id for message in messages if isinstance(message, ToolMessage)}
    return [_turn(message, answered) for message in messages]


def message_of(model_id: str | None, output: Output) -> AIMessage:
    """A finished output as a message."""
    reply = output.reply
    return AIMessage(
        reply.answer,
        additional_kwargs={_REASONING_FIELD: reply.reasoning} if reply.reasoning else {},
        tool_calls=[
            tool_call(name=call.name, args=call.arguments, id=call.id)
            for call in reply.calls
            if isinstance(call, Call)
        ],
        invalid_tool_calls=[
            invalid_tool_call(name=call.name, args=call.text, id=call.id, error=call.error)
            for call in reply.calls
            if isinstance(call, BrokenCall)
        ],
        **_final_fields(model_id, output),
    )


def output_metadata(model_id: str | None, output: Output) -> dict[str, Any]:
    """A message's ``response_metadata``, or a text's ``generation_info``."""
    return {
        "model_name": model_id,
        "finish_reason": output.finish_reason,
        "provenance": output.provenance,
    }


class ChunkBuilder:
    """Makes the chunks of one stream. They add up to :func:`message_of`.

    A call is sent only once it is whole. LangChain completes half-written JSON, and would so make
    a call that the model never finished.
    """

    def __init__(self, model_id: str | None) -> None:
        self._model_id, self._calls = model_id, 0

    def of(self, part: Part | Output) -> AIMessageChunk:
        """The next chunk."""
        if isinstance(part, str):
            return AIMessageChunk(content=part)
        if isinstance(part, Reasoning):
            return AIMessageChunk(content="", additional_kwargs={_REASONING_FIELD: part.text})
        if isinstance(part, Output):
            fields = _final_fields(self._model_id, part)
            return AIMessageChunk(content="", chunk_position="last", **fields)
        text = json.dumps(part.arguments) if isinstance(part, Call) else f"invalid: {part.text}"
        chunk = tool_call_chunk(name=part.name, args=text, id=part.id, index=self._calls)
        self._calls += 1
        return AIMessageChunk(content="", tool_call_chunks=[chunk])


def _final_fields(model_id: str | None, output: Output) -> dict[str, Any]:
    metadata = output_metadata(model_id, output)
    # Broken calls go to invalid_tool_calls, so a reply with no others has made none.
    if any(isinstance(call, Call) for call in output.reply.calls):
        metadata["finish_reason"] = output.client_finish_reason
    if output.shortened:
        warnings.warn(
            "The reply was about to run out of tokens, so its JSON was closed early and its last "
            "values may be cut short or empty. Raise max_tokens, or pass wrap_up=False.",
            ShortenedReplyWarning,
            stacklevel=2,
        )
    usage = UsageMetadata(
        input_tokens=output.prompt_tokens,
        output_tokens=output.completion_tokens,
        total_tokens=output.prompt_tokens + output.completion_tokens,
    )
    if output.reasoning_tokens:
        usage["output_token_details"] = {"reasoning": output.reasoning_tokens}
    return {"response_metadata": metadata, "usage_metadata": usage}


def _turn(message: BaseMessage, answered: set[str]) -> Turn:
    blocks = message.content_blocks
    if unread := {block["type"] for block in blocks} & _NOT_TEXT:
        raise InputError(
            f"Only text is supported, and a message holds {', '.join(sorted(unread))}."
        )
    kind = message.type.lower().removesuffix("messagechunk")
    role = message.role if isinstance(message, ChatMessage) else _ROLES.get(kind, kind)
    turn: Turn = {"role": role, "content": str(message.text)}
    if isinstance(message, AIMessage):
        thoughts = [block.get("reasoning", "") for block in blocks if block["type"] == "reasoning"]
        turn[REASONING] = "".join(thoughts)
        calls = [(call["id"], call["name"], call["args"]) for call in message.tool_calls]
        # An agent answers a malformed call with an error, and a result needs a call before it.
        broken = [call for call in message.invalid_tool_calls if call["id"] in answered]
        calls += [(call["id"], call["name"] or "unknown", {}) for call in broken]
        turn["tool_calls"] = [
            {"id": call_id, "function": {"name": name, "arguments": arguments}}
            for call_id, name, arguments in calls
        ]
    if isinstance(message, ToolMessage):
        turn |= {"tool_call_id": message.tool_call_id, "name": message.name}
    return turn
