"""Read calls with transformers' own parser, by the ``response_template`` that a tokenizer ships."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import regex

from bimark_provenance.replies.parsing.cursor import Cursor, Parsing
from bimark_provenance.replies.parsing.literals import MalformedError
from bimark_provenance.replies.parsing.syntax import Tools
from bimark_provenance.replies.parsing.tags import TAG, Pattern, last_tag
from bimark_provenance.replies.parts import Call

_CALLS = "tool_calls"


@dataclass(frozen=True, eq=False)
class ResponseTemplateCalls:
    """A ``CallFormat`` that gives transformers' parser one call at a time.

    Given a whole reply it would run a call inside a code block, drop text that no field claims,
    and raise at the first malformed call.
    """

    tokenizer: Any
    field: Mapping[str, Any]
    next_opening = block_end = ""

    @classmethod
    def of(cls, tokenizer: Any) -> ResponseTemplateCalls | None:
        """The tokenizer's declaration, if it has one for calls."""
        field = _fields(tokenizer).get(_CALLS)
        return cls(tokenizer, field) if field and _pattern(field, "open") else None

    @property
    def opening(self) -> str:
        found = TAG.search(_sample_text(self.field, "open"))
        return found[0] if found else ""

    @property
    def closing(self) -> str:
        return last_tag(_sample_text(self.field, "close"))

    @property
    def fixed_text(self) -> str:
        return str(self.field).replace("\\", "")

    def read(self, cursor: Cursor, tools: Tools, opener: str) -> Parsing[list[Call]]:
        start, opening = cursor.position, _pattern(self.field, "open")
        if opening is None or not (yield from cursor.take(opening)):
            return []
        yield from cursor.scan_to(_pattern(self.field, "close") or regex.compile("(?!)"))
        offered = [{"name": name, "parameters": value} for name, value in tools.items()]
        template = {"start_anchor": "\0", "fields": {_CALLS: self.field}}
        try:
            found = self.tokenizer.parse_response(
                cursor.text[start : cursor.position], template, prefix="", tools=offered
            )[_CALLS]
            functions = [item.get("function", item) for item in _flatten(found)]
            return [
                Call(str(function["name"]), dict(function["arguments"])) for function in functions
            ]
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise MalformedError("The call does not fit the model's response template.") from None


def declared_reasoning_tags(tokenizer: Any) -> tuple[str, str] | None:
    """The tags around reasoning, if the tokenizer declares them."""
    fields = _fields(tokenizer)
    field = fields.get("thinking") or fields.get("reasoning_content") or fields.get("reasoning")
    if not field or not isinstance(field.get("open"), str):
        return None
    closer = TAG.search(_sample_text(field, "close"))
    return (field["open"].strip(), closer[0]) if closer else None


def _fields(tokenizer: Any) -> Mapping[str, Any]:
    template = getattr(tokenizer, "response_template", None)
    return template.get("fields", {}) if isinstance(template, Mapping) else {}


def _literals(field: Mapping[str, Any], side: str) -> list[str]:
    return [field[side]] if isinstance(field.get(side), str) else list(field.get(side, ()))


def _pattern(field: Mapping[str, Any], side: str) -> Pattern | None:
    choices = [regex.escape(text.strip()) for text in _literals(field, side)]
    source = field.get(f"{side}_pattern") or "|".join(choices)
    return regex.compile(source, regex.DOTALL) if source else None


def _sample_text(field: Mapping[str, Any], side: str) -> str:
    pattern = regex.sub(r"\(\?P?<\w+>|\\", "", field.get(f"{side}_pattern", ""))
    return pattern or "".join(_literals(field, side)[:1])


def _flatten(found: Any) -> list[Any]:
    if not isinstance(found, list):
        return [found]
    return [leaf for item in found for leaf in _flatten(item)]
