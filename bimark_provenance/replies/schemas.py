"""Give an argument the type that its tool's schema asks for, where the syntax does not show it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bimark_provenance.replies.literals import MalformedError, literal
from bimark_provenance.replies.parts import Schema

_KINDS = {
    type(None): "null",
    bool: "boolean",
    int: "integer",
    float: "number",
    str: "string",
    list: "array",
    dict: "object",
}
_MOST_REFERENCES = 16


def kinds_of(schema: Any, root: Schema, depth: int = 0) -> set[str]:
    """The JSON types that a schema allows, or none if it does not say."""
    if not isinstance(schema, Mapping) or depth > _MOST_REFERENCES:
        return set()
    declared = schema.get("type") or []
    kinds = {declared} if isinstance(declared, str) else set(declared)
    values = [schema["const"]] if "const" in schema else schema.get("enum") or ()
    kinds |= {_KINDS.get(type(value), "string") for value in values}
    others = [own for key in ("anyOf", "oneOf", "allOf") for own in schema.get(key) or ()]
    if "$ref" in schema:
        others.append(_referred(schema["$ref"], root))
    if schema.get("nullable"):
        kinds.add("null")
    return kinds.union(*(kinds_of(other, root, depth + 1) for other in others))


def argument_kinds(parameters: Schema, key: str) -> set[str]:
    """The JSON types that a tool's parameters allow for one argument."""
    return kinds_of((parameters.get("properties") or {}).get(key), parameters)


def from_bare_text(text: str, kinds: set[str]) -> Any:
    """A value that was written without quotes, so that ``75001`` may be a number or a postcode."""
    try:
        value = literal(text)
    except MalformedError:
        return text
    kind = _KINDS[type(value)]
    if kind == "number" and "number" not in kinds and "integer" in kinds and value.is_integer():
        return int(value)
    fits = not kinds or kind in kinds or (kind == "integer" and "number" in kinds)
    return value if fits and kind != "string" else text


def unquoted(arguments: dict[str, Any], parameters: Schema) -> dict[str, Any]:
    """Models quote numbers, and so do some templates. Undo that where no string is allowed."""
    typed = dict(arguments)
    for key, value in arguments.items():
        kinds = argument_kinds(parameters, key)
        if isinstance(value, str) and kinds and "string" not in kinds:
            typed[key] = from_bare_text(value, kinds)
    return typed


def _referred(reference: str, root: Any) -> Any:
    for step in reference.split("/")[1:]:
        root = root.get(step) if isinstance(root, Mapping) else None
    return root
