"""Read the replies of chat and plain completions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from bimark_provenance.base.json_objects import SHAPE_ERRORS, Json
from bimark_provenance.capture.reply import (
    Capture,
    CapturedCall,
    CapturedReply,
    arguments_in,
    text_in,
)
from bimark_provenance.logprobs.apis import is_error
from bimark_provenance.replies.history import REASONING
from bimark_provenance.replies.parts import Part, Reasoning

#: The most replies to one request. Their record ids must fit in the 4 KiB that proxies allow.
MAX_REPLIES = 64

_READ_FIELDS = {"content", "refusal", "audio", "tool_calls", "function_call"}
_FIELDS_WITHOUT_ANSWER = {
    *("role", "name", REASONING, "reasoning", "reasoning_details", "thinking_blocks"),
    *("annotations", "images", "extra_content", "provider_specific_fields"),
}
_PARTS_WITHOUT_TEXT = ("thinking", "redacted_thinking", "image_url", "image", "reference")
# An event with only these holds no reply. One example is Azure's verdict on a prompt.
_METADATA_FIELDS = {
    *("usage", "prompt_filter_results", "timings", "x_groq"),
    *("id", "object", "created", "model", "system_fingerprint", "service_tier", "obfuscation"),
}
_MAX_UNKNOWN_WORDS = 4


class ChatCapture(Capture):
    """``on_part`` is given each piece of an answer or of reasoning."""

    def __init__(self, on_part: Callable[[Part], None] = lambda part: None) -> None:
        super().__init__()
        self._on_part = on_part
        self._unknown_words = 0

    def _read(self, event: Json) -> None:
        if isinstance(usage := event.get("usage"), dict):
            self.usage = usage
        if (choices := event.get("choices")) is None and not is_error(event):
            self.missed |= bool(event.keys() - _METADATA_FIELDS) and event.get("type") != "ping"
        for position, choice in enumerate(choices or ()):
            try:
                self._read_choice(position, choice)
            except SHAPE_ERRORS:
                self.missed = True

    def _read_choice(self, position: int, choice: Json) -> None:
        index = position if choice.get("index") is None else choice["index"]
        if type(index) is not int or not 0 <= index < MAX_REPLIES:
            raise ValueError("index")
        reply = self.replies[index]
        message = choice.get("delta") or choice.get("message") or {"content": choice.get("text")}
        if choice.keys().isdisjoint(("delta", "message", "text")):
            self._note_unknown({name: choice[name] for name in choice.keys() - {"finish_reason"}})
        if reason := choice.get("finish_reason"):
            reply.end(reason)
        if reasoning := reasoning_of(message):
            self._on_part(Reasoning(reasoning))
        text = self._content(message.get("content")) + text_in(message.get("refusal"))
        if text := text + text_in((message.get("audio") or {}).get("transcript")):
            reply.text.append(text)
            self._on_part(text)
        if function := message.get("function_call"):
            _add_to_call(reply, {"function": function})
        for piece in message.get("tool_calls") or ():
            _add_to_call(reply, piece)
        if not text and (others := message.keys() - _READ_FIELDS - _FIELDS_WITHOUT_ANSWER):
            self._note_unknown({name: message[name] for name in others})

    def _content(self, content: Any) -> str:
        if not isinstance(content, list):
            return text_in(content)
        texts = []
        for part in content:
            if isinstance(text := part if isinstance(part, str) else part.get("text"), str):
                texts.append(text)
            else:
                self.missed |= part.get("type") not in _PARTS_WITHOUT_TEXT
        return "".join(texts)

    def _note_unknown(self, fields: Json) -> None:
        """Unknown fields are common. They count as missed text once they hold a few spaces."""
        self._unknown_words += _spaces_in(fields)
        self.missed |= self._unknown_words > _MAX_UNKNOWN_WORDS


def reasoning_of(message: Json) -> str:
    """A message's or a delta's reasoning, by any of the names that servers have for it."""
    for name in (REASONING, "reasoning"):
        if isinstance(text := message.get(name), str) and text:
            return text
    if not isinstance(content := message.get("content"), list):
        return ""
    thoughts = (part.get("thinking") for part in content if isinstance(part, dict))
    pieces = (it for own in thoughts for it in (own if isinstance(own, list) else [own]))
    texts = (piece.get("text") if isinstance(piece, dict) else piece for piece in pieces)
    return "".join(text for text in texts if isinstance(text, str))


def _add_to_call(reply: CapturedReply, piece: Json) -> None:
    """Some servers give no index, or the same one to every call, so a new id starts one too."""
    index, call_id = piece.get("index"), text_in(piece.get("id"))
    function = piece.get("function") or piece.get("custom") or {}
    name = text_in(function.get("name"))
    same_index = (call for call in reversed(reply.calls) if call.index == index)
    call = next((item for item in same_index if call_id in ("", item.id)), None)
    if call is None or (not call_id and name and call.name):
        reply.calls.append(call := CapturedCall(index, call_id))
    call.name = call.name or name
    call.arguments.append(arguments_in(function.get("arguments", function.get("input"))))


def _spaces_in(value: object) -> int:
    """A character of a script that has no spaces counts as one."""
    if isinstance(value, str):
        return sum(letter.isspace() or not letter.isascii() for letter in value[:1000])
    inside = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return sum(map(_spaces_in, inside))
