"""Read tool calls out of a reply: JSON in ``<tool_call>`` tags, or a reply that is all JSON."""

from __future__ import annotations

import json
import re
import secrets
from dataclasses import dataclass, field
from typing import Any

from langchain_core.messages import InvalidToolCall, ToolCall

_OPEN = "<tool_call>"
_TAGGED = re.compile(rf"{_OPEN}(.*?)(?:</tool_call>|$)", re.DOTALL)
_LEADS = ("[TOOL_CALLS]", "<|python_tag|>")
_JSON = json.JSONDecoder(strict=False)


@dataclass
class ParsedReply:
    """A reply's prose, and the calls that it makes."""

    content: str
    calls: list[ToolCall] = field(default_factory=list)
    invalid: list[InvalidToolCall] = field(default_factory=list)


def parse_reply(text: str) -> ParsedReply:
    """The content always starts with :func:`safe_prefix` of the text, so streams can agree."""
    if _OPEN in text:
        lead, _, rest = text.partition(_OPEN)
        after = _TAGGED.sub("", _OPEN + rest).rstrip()
        reply = ParsedReply(lead.rstrip() + after)
        for body in _TAGGED.findall(text):
            if calls := _calls(body):
                reply.calls += calls
            else:
                error = "The model did not write a JSON object with a name and arguments."
                reply.invalid.append(
                    InvalidToolCall(
                        type="invalid_tool_call", name=None, args=body, id=_id(), error=error
                    )
                )
        return reply
    bare = text.lstrip()
    for lead in _LEADS:
        bare = bare.removeprefix(lead)
    calls = _calls(bare)
    return ParsedReply("" if calls else text, calls)


def safe_prefix(text: str) -> str:
    """As much of an unfinished reply as cannot turn out to be part of a call."""
    if text.lstrip()[:1] in ("{", "[", "<"):
        return ""
    prose = text.partition(_OPEN)[0]
    partial = next((size for size in range(len(_OPEN), 0, -1) if prose.endswith(_OPEN[:size])), 0)
    return prose[: len(prose) - partial].rstrip()


def _calls(text: str) -> list[ToolCall]:
    try:
        value, _ = _JSON.raw_decode(text.strip())
        calls = [_call(item) for item in (value if isinstance(value, list) else [value])]
    except (ValueError, KeyError, TypeError, RecursionError):
        return []
    return calls


def _call(item: Any) -> ToolCall:
    arguments = item["arguments"] if "arguments" in item else item["parameters"]
    arguments = json.loads(arguments) if isinstance(arguments, str) else arguments
    if not isinstance(item["name"], str) or not isinstance(arguments, dict):
        raise TypeError
    return ToolCall(type="tool_call", name=item["name"], args=arguments, id=_id())


def _id() -> str:
    return secrets.token_hex(5)[:9]  # Mistral's template insists on nine characters.
