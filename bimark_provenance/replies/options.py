"""What a caller asks of a reply's form, read from the arguments of OpenAI's protocol."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bimark_provenance.errors import InputError
from bimark_provenance.replies.parts import Schema


@dataclass(frozen=True)
class ReplyOptions:
    """The tools to offer, and the form that the reply must have.

    Attributes:
        tools: Each with its ``name``, ``description`` and ``parameters``.
        forced: The tools of which one must be called.
        several: Whether a constrained reply may make more than one call.
        answer: The schema that an answer must fit.
        wrap_up: Whether JSON may be closed early when tokens run out. That suits data, and would
            be wrong for the arguments of a tool that acts on them.
    """

    tools: Sequence[Schema] = ()
    forced: Sequence[Schema] = ()
    several: bool = True
    answer: Schema | None = None
    wrap_up: bool = False

    @classmethod
    def of(
        cls,
        tools: Sequence[Schema] | None = None,
        tool_choice: Any = None,
        parallel_tool_calls: bool | None = None,
        response_format: Any = None,
        wrap_up: bool | None = None,
    ) -> ReplyOptions:
        """Check the arguments. ``"any"`` and True stand for ``"required"``."""
        offered = [] if tool_choice == "none" else [_function(tool) for tool in tools or ()]
        several, answer = parallel_tool_calls is not False, _schema(response_format)
        wrap_up = answer is not None and not offered if wrap_up is None else wrap_up
        if tool_choice in (None, False, "auto", "none"):
            return cls(offered, (), several, answer, wrap_up)
        if tool_choice in (True, "any", "required") and offered:
            return cls(offered, offered, several, answer, wrap_up)
        name = tool_choice
        if isinstance(name, Mapping):
            name = name.get("function", name).get("name")
        if not (forced := [tool for tool in offered if tool["name"] == name]):
            names = [tool["name"] for tool in offered]
            raise InputError(f"tool_choice is {name!r}, but the tools are {names}.")
        return cls(offered, forced[:1], False, answer, wrap_up)


def _function(tool: Schema) -> Schema:
    function = tool.get("function")
    if not isinstance(function, Mapping) or not isinstance(function.get("name"), str):
        raise InputError(
            f"A tool must be a function with a name, and one is of type {tool.get('type')!r}."
        )
    # Several templates fail without these.
    defaults = {"description": "", "parameters": {"type": "object", "properties": {}}}
    return {**function, **{key: value for key, value in defaults.items() if key not in function}}


def _schema(given: Any) -> Schema | None:
    kind = given.get("type") if isinstance(given, Mapping) else given
    if given is None or kind == "text":
        return None
    if kind == "json_object":
        return {"type": "object"}
    described = given.get("json_schema") if kind == "json_schema" else None
    if not isinstance(described, Mapping) or not isinstance(described.get("schema"), Mapping):
        raise InputError(
            "response_format must have the type 'text' or 'json_object', or be "
            "{'type': 'json_schema', 'json_schema': {'schema': ...}}."
        )
    return dict(described["schema"])
