"""Hold the calls that a model makes of its own accord to the schemas of ``strict`` tools.

Only a forced call is held to its schema while it is written, so the others are checked afterwards.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import regex
from jsonschema import Draft202012Validator, FormatChecker, SchemaError, ValidationError, validators
from referencing import Registry

from bimark_provenance.base.json_objects import Json
from bimark_provenance.gateway.errors import invalid, unsupported
from bimark_provenance.replies.parts import BrokenCall, Call

_MATCH_SECONDS = 0.05


def _match_pattern(
    validator: Any, pattern: str, value: Any, schema: Any
) -> Iterator[ValidationError]:
    """``re`` has no time limit, and would stop every thread while it backtracks."""
    if isinstance(value, str) and not regex.search(pattern, value, timeout=_MATCH_SECONDS):
        yield ValidationError("The pattern does not match.")


_Validator = validators.extend(Draft202012Validator, {"pattern": _match_pattern})  # type: ignore[no-untyped-call]


def strict_validators(tools: Sequence[Json]) -> dict[str, Any]:
    """A validator for each strict tool, by its name."""
    return {
        function["name"]: _strict_validator(function["parameters"], f"tools[{index}]")
        for index, function in enumerate(tool["function"] for tool in tools)
        if function.get("strict") and "parameters" in function
    }


def check_call(call: Call | BrokenCall, strict: Mapping[str, Any]) -> Call | BrokenCall:
    """The call, as a broken one unless it is shown to fit a strict tool's schema."""
    if isinstance(call, BrokenCall) or call.name not in strict:
        return call
    with suppress(Exception):  # A reference can lead nowhere, in a circle, or to anything.
        if strict[call.name].is_valid(call.arguments):
            return call
    text = json.dumps(call.arguments, ensure_ascii=False)
    return BrokenCall(call.name, text, "The arguments do not fit the schema.", call.id)


def _strict_validator(parameters: Json, where: str) -> Any:
    def without_stdlib_regex(part: Json) -> Json:
        if "patternProperties" in part:
            raise unsupported(where, "A strict tool cannot have 'patternProperties'.")
        if isinstance(part.get("$schema"), str):  # It would bring the standard validator back.
            del part["$schema"]
        return part

    schema = json.loads(json.dumps(parameters), object_hook=without_stdlib_regex)
    try:
        Draft202012Validator.check_schema(schema, format_checker=FormatChecker(formats=()))
    except SchemaError as error:
        message = f"The parameters of {where!r} are no JSON Schema: {error.message:.200}."
        raise invalid(where, message) from None
    # Without a registry of its own, a validator would fetch any URL in a $ref.
    return _Validator(schema, registry=Registry())
