"""Tools and response formats, converted to the shape that chat completions give them."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from bimark_provenance.base.json_objects import Json
from bimark_provenance.gateway.errors import invalid, unsupported
from bimark_provenance.gateway.protocol.bodies import StrictModel

Effort = Literal["none", "minimal", "low", "medium", "high", "xhigh", "max"]
Name = Annotated[str, Field(min_length=1, max_length=256)]


def _with_named_properties(schema: Json) -> Json:
    if not isinstance(schema.get("properties", {}), dict):
        raise ValueError("its properties must be an object")
    return schema


class Function(StrictModel):
    """A tool."""

    name: Name
    description: str | None = None
    parameters: Annotated[Json, AfterValidator(_with_named_properties)] | None = None
    strict: bool | None = None


class NamedSchema(StrictModel):
    """What an answer must fit. If it is ``strict``, all of it must be enforceable."""

    name: str = "response"
    description: str | None = None
    definition: Json = Field(alias="schema")
    strict: bool | None = None


def tool(function: Function) -> Json:
    """One entry of ``tools``."""
    return {"type": "function", "function": function.model_dump(exclude_none=True)}


def tool_choice(given: Any, name: Any, tools: list[Json]) -> Any:
    """A ``tool_choice``, in which each protocol keeps a function's ``name`` in its own place."""
    if given is None or given in ("auto", "none"):
        return given if tools else None
    if given == "required" and tools:
        return given
    if given != "required" and not (isinstance(given, dict) and given.get("type") == "function"):
        raise unsupported("tool_choice", "Give 'auto', 'none', 'required' or one function.")
    if not any(tool["function"]["name"] == name for tool in tools):
        raise invalid("tool_choice", "'tool_choice' asks for a tool that is not in 'tools'.")
    return {"type": "function", "function": {"name": name}}


def response_format(kind: str, schema: NamedSchema | None) -> Json | None:
    """A ``response_format``, or None for plain text."""
    if schema is not None:
        described = schema.model_dump(by_alias=True, exclude_none=True)
        return {"type": "json_schema", "json_schema": described}
    return None if kind == "text" else {"type": kind}


def combine(tools: list[Json], parallel_tool_calls: bool | None, **others: Any) -> Json:
    """A task's ``output_options``, without what is unset."""
    if tools:
        others |= {"tools": tools, "parallel_tool_calls": parallel_tool_calls}
    return {name: value for name, value in others.items() if value not in (None, {})}
