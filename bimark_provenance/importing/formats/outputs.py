"""A model's output, in whichever shape a program logged it."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from bimark_provenance.capture.chat import ChatCapture
from bimark_provenance.capture.responses import ResponsesCapture
from bimark_provenance.importing.result import Reason, UnusableError
from bimark_provenance.importing.rows import from_json
from bimark_provenance.replies.parts import wording_of

_REASONING = re.compile(r"\s*(?:<(think|thinking)>.*?(?:</\1>|$)|:::thinking.*?:::)", re.S)
_PICTURE = re.compile(r"data:[\w/+.-]+;base64,[\w+/=]+")
_TEXT_FIELDS = ("completion", "text", "output", "answer", "response", "result")
_MESSAGE_FIELDS = {"role", "content", "tool_calls", "function_call"}
_ROLES = ("assistant", "ai", "model")


class Output(NamedTuple):
    """One reply's text, with that of its tool calls as a live record has it."""

    text: str
    finish_reason: str | None = None


def parse_outputs(value: Any) -> list[Output]:
    """Each reply in an output. One of no known shape is a model's structured answer."""
    if not isinstance(value, dict | list):
        return [] if value is None else [Output(str(value))]
    if isinstance(value, list):
        kinds = {item.get("type") if isinstance(item, dict) else None for item in value}
        has_roles = any(isinstance(item, dict) and "role" in item for item in value)
        if has_roles and "message" not in kinds:
            return parse_outputs(value[-1])  # The rest of the conversation came before.
        if kinds & {"message", "function_call"}:
            return parse_outputs({"output": value, "object": "response"})
        if kinds & {"text", "tool_use"}:
            return parse_outputs({"content": value})
        if kinds & {*_ROLES, "human"}:
            return parse_outputs(value[-1])
    elif "choices" in value:
        return _capture_outputs(ChatCapture(), value)
    elif value.get("object") == "response":
        return _capture_outputs(ResponsesCapture(), value)
    elif value.keys() & _MESSAGE_FIELDS and (
        value.keys() & {"role", "type", "additional_kwargs"} or value.keys() <= _MESSAGE_FIELDS
    ):
        return _message_outputs(value)
    elif isinstance(inner := value.get("messages", value.get("message")), dict | list):
        return parse_outputs(inner)
    elif len(value) == 1 and value.keys() <= {*_TEXT_FIELDS}:
        return parse_outputs(*value.values())
    return [Output(wording_of([value]))]


def without_reasoning(text: str) -> str:
    """Reasoning is no part of what a user could publish as the reply."""
    return text[found.end() :] if (found := _REASONING.match(text)) else text


def all_text(value: Any) -> str:
    """Everything that a prompt says, less its pictures."""
    return "" if value is None else _PICTURE.sub("", wording_of([from_json(value)]))


def _message_outputs(message: dict[str, Any]) -> list[Output]:
    role = message.get("role") or message.get("type") or "assistant"
    if role not in (*_ROLES, "message"):
        return []
    content, calls = message.get("content"), list(message.get("tool_calls") or ())
    if content is None and "parts" in message:  # Gemini's and OpenTelemetry's form.
        said = (it for it in message["parts"] if it.get("type", "text") == "text")
        content = "".join(
            it.get("text", it.get("content", "")) for it in said if not it.get("thought")
        )
    if isinstance(content, list):  # Anthropic has its calls among the parts.
        calls += [it for it in content if isinstance(it, dict) and it.get("type") == "tool_use"]
    elif isinstance(content, dict):
        content = wording_of([content])
    # LangChain and Anthropic do not wrap a call in "function".
    calls = [
        it if "function" in it else {"id": str(at), "function": {"input": it.get("args"), **it}}
        for at, it in enumerate(calls)
    ]
    message = message | {"content": content, "tool_calls": calls}
    return _capture_outputs(ChatCapture(), {"choices": [{"message": message}]})


def _capture_outputs(
    capture: ChatCapture | ResponsesCapture, answer: dict[str, Any]
) -> list[Output]:
    capture.take(answer)
    outputs = [
        Output("\n\n".join(filter(None, [it.text, it.tool_call_text])), it.finish_reason)
        for it in map(capture.outcome, sorted(capture.replies))
    ]
    if capture.missed and not any(output.text for output in outputs):
        raise UnusableError(Reason.UNKNOWN_SHAPE)
    return outputs
