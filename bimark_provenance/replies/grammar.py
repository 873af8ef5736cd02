"""Write the grammar that constrains a reply to a schema or to calls, in llguidance's Lark."""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import regex
from llguidance import LLMatcher

from bimark_provenance.errors import InputError
from bimark_provenance.replies.detection.framing import Framing
from bimark_provenance.replies.parsing.channels import Channels
from bimark_provenance.replies.parsing.literals import JSON
from bimark_provenance.replies.parsing.schemas import allowed_types
from bimark_provenance.replies.parsing.syntax import CallSyntax, TaggedArguments, fill_placeholders
from bimark_provenance.replies.parsing.tags import Pattern, first_tag
from bimark_provenance.replies.parts import Schema

# Without a limit, a small model can write white space until it runs out of tokens.
_JSON_OPTIONS = {"whitespace_pattern": r"[ \n\t]{1,20}", "lenient": True, "coerce_one_of": True}
_SPACE = r"/[ \n]{1,4}/?"
_ANY_TEXT = r"/(.|\n)*/"
_NOTHING = '""'
_PYTHON = {"boolean": '"True" | "False"', "string": r"/'([^'\\\n]|\\.)*'/"}
_UNCONSTRAINING_KEYS = {"type", "description", "title", "default"}
_SUBSCHEMAS = ("items", "additionalProperties", "prefixItems", "anyOf", "oneOf")
_NAMED_SUBSCHEMAS = ("properties", "$defs", "definitions")


class Grammar:
    """Collects rules. Each method returns an expression for use in further ones.

    Args:
        tokens: The id of each of the tokenizer's added tokens.

    Attributes:
        unenforced: What :meth:`text` has warned of.
    """

    def __init__(self, tokens: Mapping[str, int]) -> None:
        self._tokens = tokens
        self._rules: list[str] = []
        self.unenforced: list[str] = []
        self._token = _token_pattern(tuple(tokens))

    def text(self, *sequence: str) -> str:
        """The whole grammar. It warns of any part of a schema that cannot be enforced."""
        text = "\n".join([f"start: {' '.join(sequence)}", *self._rules])
        is_error, messages = _validated(text)
        if is_error:
            raise InputError(f"The schema cannot be enforced: {messages[0].splitlines()[0]}")
        for message in messages:
            if "<[" not in message:  # Without a tokenizer it cannot check the ids of tokens.
                self.unenforced.append(message)
                warnings.warn(f"Part of the schema is not enforced: {message}", stacklevel=2)
        return text

    def reasoning(self, framing: Framing, channels: Channels) -> str:
        """The reasoning that the prompt has opened, or that the model may open."""
        rest = f"{_SPACE} {self._literal(framing.resume)}"
        if channels.awaited:
            return f"{self._text_up_to(channels.awaited)} {rest}"
        if framing.thought and channels.may_reason:
            opener, closer = framing.thought
            return f"({_SPACE} {self._literal(opener)} {self._text_up_to(closer)} {rest})?"
        return _NOTHING

    def answer(self, framing: Framing, schema: Schema) -> str:
        """An answer that is one JSON value."""
        return f"{self._spaced(framing.header)} {self._json(schema, schema)}"

    def calls(
        self, syntax: CallSyntax, tools: Sequence[Schema], written: str, several: bool
    ) -> str:
        """One or more calls, less the start that is ``written`` already."""
        rests = [self._rule(self._rest_of_call(syntax, tool)) for tool in tools]

        def one(lead: str, written: str = "") -> str:
            heads = (call_head(syntax, lead, tool).removeprefix(written) for tool in tools)
            choices = zip(map(self._spaced, heads), rests, strict=True)
            return self._rule(" | ".join(f"{head} {rest}" for head, rest in choices))

        further = f"{one(syntax.next_opening)}*" if several and syntax.next_opening else ""
        if written.endswith("{}"):
            first = self._literal(fill_placeholders(syntax.closing, tools[0]["name"]).rstrip())
        else:
            first = one(syntax.opening, written)
        return f"{first} {further} {self._spaced(syntax.block_end.rstrip())}"

    def _literal(self, text: str) -> str:
        """Fixed text. An added token is named by its id, since no other token spells it."""
        items = [
            f"<[{self._tokens[item]}]>" if item in self._tokens else _quoted(item)
            for item in self._token.split(text)
            if item
        ]
        return " ".join(items) or _NOTHING

    def _spaced(self, text: str) -> str:
        return f"{_SPACE} {self._literal(text.lstrip())}" if text.strip() else _SPACE

    def _rule(self, body: str, attribute: str = "") -> str:
        name = f"r{len(self._rules)}"
        self._rules.append(f"{name}{attribute}: {body}")
        return name

    def _text_up_to(self, closer: str) -> str:
        """Any text, and then its closer."""
        tag = first_tag(closer) or closer.strip()
        text = self._rule(f"{_ANY_TEXT} {_quoted(tag)}", "[lazy]")
        if tag in self._tokens:
            text = self._rule(f"{text} | {_ANY_TEXT} {self._literal(tag)}")
        return f"{text} {self._literal(closer.partition(tag)[2])}"

    def _json(self, schema: Schema, root: Schema) -> str:
        shared = {key: root[key] for key in ("$defs", "definitions") if key in root}
        whole = _without_extra_properties({**shared, **schema}) | {"x-guidance": _JSON_OPTIONS}
        return self._rule(f"%json {json.dumps(whole)}")

    def _rest_of_call(self, syntax: CallSyntax, tool: Schema) -> str:
        parameters = {"type": "object", "properties": {}, **(tool.get("parameters") or {})}
        notation = syntax.arguments
        closing = self._literal(fill_placeholders(syntax.closing, tool["name"]).rstrip())
        if notation == JSON:
            return f"{_SPACE} {self._json(parameters, parameters)} {closing}"
        if isinstance(notation, TaggedArguments):
            return f"{self._arguments(parameters, notation, '')} {closing}"
        if notation.python:
            inner = self._arguments(parameters, TaggedArguments("", "", "=", ""), ", ")
            return f'"(" {inner} ")" {closing}'
        inner = self._arguments(parameters, TaggedArguments("", f":{notation.quote}", ":", ""), ",")
        return f'"{{" {inner} "}}" {closing}'

    def _arguments(self, parameters: Schema, form: TaggedArguments, separator: str) -> str:
        """The arguments in the schema's order, with or without each optional one."""
        required = parameters.get("required") or ()
        first = later = _NOTHING  # What may follow, if nothing or something has come before.
        for key, schema in reversed(parameters["properties"].items()):
            name = self._literal(form.key_opening + key)
            rule = self._rule(f"{name} {self._value(schema, parameters, form)}")
            first, later = (
                self._rule(f"{lead} {rule} {later}" + ("" if key in required else f" | {without}"))
                for lead, without in (("", first), (self._literal(separator), later))
            )
        return first

    def _value(self, schema: Any, root: Schema, form: TaggedArguments) -> str:
        schema = schema if isinstance(schema, Mapping) else {}
        types = allowed_types(schema, root)
        before_value, closing = self._literal(form.before_value), self._literal(form.closing)
        if not form.before_text or "string" not in types:
            value = self._json(schema, root)
            # Models that were trained on Python's spellings should not be pushed off them.
            if schema.keys() <= _UNCONSTRAINING_KEYS and types in ({"boolean"}, {"string"}):
                value = f"({value} | {_PYTHON[types.pop()]})"
            return f"{before_value} {value} {closing}"
        closer = form.closing or form.before_text.removeprefix(":")
        if listed := _enumerated_values(schema):
            choices = [
                self._literal(form.before_text + value + closer)
                if isinstance(value, str)
                else self._literal(form.before_value + json.dumps(value) + form.closing)
                for value in listed
            ]
        else:
            choices = [f"{self._literal(form.before_text)} {self._text_up_to(closer)}"]
            if types != {"string"} and form.before_text != form.before_value:
                others = self._json({"type": sorted(types - {"string"})}, root)
                choices.append(f"{before_value} {others} {closing}")
        return self._rule(" | ".join(choices))


def call_head(syntax: CallSyntax, lead: str, tool: Schema) -> str:
    """A call of this tool up to its arguments."""
    head = fill_placeholders(lead + tool["name"] + syntax.after_name, tool["name"])
    return head.rstrip(" ")


@lru_cache(maxsize=8)
def _token_pattern(tokens: tuple[str, ...]) -> Pattern:
    """Some tokenizers have thousands of added tokens, so this is built once for each."""
    longest_first = sorted(tokens, key=len, reverse=True)
    return regex.compile(f"({'|'.join(map(regex.escape, longest_first)) or '(?!)'})")


@lru_cache(maxsize=64)
def _validated(grammar: str) -> tuple[bool, list[str]]:
    return LLMatcher.validate_grammar_with_warnings(LLMatcher.grammar_from_lark(grammar))


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _enumerated_values(schema: Schema) -> list[Any] | None:
    """All the values that a schema allows, if it lists them."""
    if "const" in schema or schema.get("type") == "null":
        return [schema.get("const")]
    if "enum" in schema:
        return list(schema["enum"])
    branches = [_enumerated_values(item) for item in schema.get("anyOf") or ()]
    if not branches or None in branches:
        return None
    return [value for branch in branches for value in branch or ()]


def _without_extra_properties(schema: Any) -> Any:
    """Forbid properties that an object does not list, or a small model never stops adding."""
    if isinstance(schema, list):
        return [_without_extra_properties(item) for item in schema]
    if not isinstance(schema, Mapping):
        return schema
    closed = {
        key: _without_extra_properties(value) if key in _SUBSCHEMAS else value
        for key, value in schema.items()
    }
    for key in _NAMED_SUBSCHEMAS:
        if isinstance(schema.get(key), Mapping):
            closed[key] = {
                name: _without_extra_properties(value) for name, value in schema[key].items()
            }
    if "properties" in schema and set(schema.get("required") or ()) <= set(schema["properties"]):
        closed.setdefault("additionalProperties", False)
    return closed
