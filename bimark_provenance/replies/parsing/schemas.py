"""Give an argument the type that its tool's schema asks for, where the syntax does not show it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from bimark_provenance.replies.parsing.literals import MalformedError, literal
from bimark_provenance.replies.parts import Schema

_JSON_TYPES = {
    type(None): "null",
    bool: "boolean",
    int: "integer",
    float: "number",
    str: "string",
    list: "array",
    dict: "object",
}


def allowed_types(schema: Any, root: Schema) -> set[str]:
    """The JSON types that a schema allows, or none if it does not say or is malformed."""
    types: set[str] = set()
    pending, seen = [schema], set()
    while pending:
        if not isinstance(current := pending.pop(), Mapping) or id(current) in seen:
            continue
        seen.add(id(current))
        declared = current.get("type")
        types |= {kind for kind in (declared, *_items(declared)) if isinstance(kind, str)}
        values = [current["const"]] if "const" in current else _items(current.get("enum"))
        types |= {_JSON_TYPES.get(type(value), "string") for value in values}
        pending += [
            other for key in ("anyOf", "oneOf", "allOf") for other in _items(current.get(key))
        ]
        if isinstance(current.get("$ref"), str):
            pending.append(_resolve_ref(current["$ref"], root))
        if current.get("nullable"):
            types.add("null")
    return types


def argument_types(parameters: Schema, key: str) -> set[str]:
    """The JSON types that a tool's parameters allow for one argument."""
    return allowed_types((parameters.get("properties") or {}).get(key), parameters)


def parse_unquoted(text: str, types: set[str]) -> Any:
    """A value that was written without quotes, so that ``75001`` may be a number or a postcode."""
    try:
        value = literal(text)
    except MalformedError:
        return text
    kind = _JSON_TYPES[type(value)]
    if kind == "number" and "number" not in types and "integer" in types and value.is_integer():
        return int(value)
    fits = not types or kind in types or (kind == "integer" and "number" in types)
    return value if fits and kind != "string" else text


def coerce_arguments(arguments: dict[str, Any], parameters: Schema) -> dict[str, Any]:
    """Models quote numbers, and so do some templates. Undo that where no string is allowed."""
    typed = dict(arguments)
    for key, value in arguments.items():
        types = argument_types(parameters, key)
        if isinstance(value, str) and types and "string" not in types:
            typed[key] = parse_unquoted(value, types)
    return typed


def _resolve_ref(reference: str, root: Any) -> Any:
    for step in reference.split("/")[1:]:
        root = root.get(step) if isinstance(root, Mapping) else None
    return root


def _items(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list | tuple) else ()
