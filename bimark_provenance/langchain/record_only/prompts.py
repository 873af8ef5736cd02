"""All the text that a wrapped model is given, none of which may count as its own wording."""

from __future__ import annotations

import base64
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from langchain_core.messages import BaseMessage

from bimark_provenance.documents.decoding import decode
from bimark_provenance.replies.parts import wording_of

_CREDENTIALS = re.compile("header|key|token|auth")
_TYPE_FIELDS = ("mime_type", "media_type")
_DATA_FIELDS = ("base64", "data")
_TEXT_TYPES = ("text/", "application/json", "application/xml")
_LONGEST_WORD = 1000  # Anything longer without a space is an image or other encoded data.


def prompt_of(messages: Sequence[BaseMessage], arguments: Mapping[str, Any]) -> str:
    """The messages' text, then whatever their other blocks and the call's arguments hold."""
    said = [f"{message.text}\n\n{tool_call_text(message)}".rstrip() for message in messages]
    blocks = [
        block
        for message in messages
        for block in message.content
        if isinstance(block, dict) and block.get("type") != "text"
    ]
    extras = [message.additional_kwargs for message in messages]
    given = [value for name, value in arguments.items() if not _CREDENTIALS.search(name)]
    return "\n\n".join([*said, *_texts([blocks, extras, given])])


def tool_call_text(message: BaseMessage) -> str:
    """What a message's calls hand to tools, whether or not they are well formed."""
    calls = (*getattr(message, "tool_calls", ()), *getattr(message, "invalid_tool_calls", ()))
    return wording_of(call["args"] for call in calls if call["args"])


def _texts(value: object) -> Iterator[str]:
    """Every provider has blocks of its own, so this takes each string wherever it lies."""
    if isinstance(value, Mapping):
        if any(str(value.get(name)).startswith(_TEXT_TYPES) for name in _TYPE_FIELDS):
            for name in _DATA_FIELDS:
                yield from _decoded(value.get(name))
        yield from _texts(list(value.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _texts(item)
    elif isinstance(value, str) and value.startswith("data:"):
        if value.removeprefix("data:").startswith(_TEXT_TYPES):
            yield from _decoded(value.partition(";base64,")[2])
    elif isinstance(value, str) and not _is_encoded(value):
        yield value


def _is_encoded(text: str) -> bool:
    return len(text) > _LONGEST_WORD and text.isascii() and " " not in text and "\\" not in text


def _decoded(data: object) -> Iterator[str]:
    with suppress(ValueError):  # The same fields also hold text as it is.
        if isinstance(data, str | bytes):
            yield decode(
                base64.b64decode(data, validate=True) if isinstance(data, str) else data
            ).text
