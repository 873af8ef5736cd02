"""``with_structured_output``: constrain a model to a schema, and parse its replies."""

from __future__ import annotations

import json
from functools import partial
from operator import itemgetter
from typing import Any

from langchain_core.exceptions import OutputParserException
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.runnables import Runnable, RunnableLambda, RunnableMap, RunnablePassthrough
from langchain_core.utils.function_calling import convert_to_openai_tool
from langchain_core.utils.pydantic import is_basemodel_subclass

from bimark_provenance.errors import InputError

METHODS = ("function_calling", "json_schema", "json_mode")
_FORMATS = ("text", "json_object", "json_schema")


def as_response_format(given: Any) -> Any:
    """A class or a bare JSON Schema in the form of OpenAI's ``response_format``."""
    if given is None or (isinstance(given, dict) and given.get("type") in _FORMATS):
        return given
    return {"type": "json_schema", "json_schema": {"schema": _json_schema(given)}}


def structured_chain(
    model: BaseChatModel, schema: Any, method: str, include_raw: bool, settings: dict[str, Any]
) -> Runnable[Any, Any]:
    """The chain that ``with_structured_output`` returns."""
    if method not in METHODS:
        raise InputError(f"method must be one of {METHODS}, not {method!r}.")
    if schema is None and method != "json_mode":
        raise InputError("Only method='json_mode' works without a schema.")
    if schema is not None:
        traced = {"kwargs": {"method": method}, "schema": schema}
        settings = settings | {"ls_structured_output_format": traced}
    if method == "function_calling":
        bound = model.bind_tools([schema], tool_choice="any", parallel_tool_calls=False, **settings)
    else:
        form = {"type": "json_object"} if schema is None else as_response_format(schema)
        bound = model.bind(response_format=form, **settings)
    parse = RunnableLambda(partial(_parse, schema), name="parse_structured_output")
    if not include_raw:
        return bound | parse
    parsed = RunnablePassthrough.assign(
        parsed=itemgetter("raw") | parse, parsing_error=lambda _: None
    )
    failed = RunnablePassthrough.assign(parsed=lambda _: None)
    return RunnableMap(raw=bound) | parsed.with_fallbacks([failed], exception_key="parsing_error")


def _json_schema(given: Any) -> Any:
    if isinstance(given, dict) and not ({"function", "parameters", "input_schema"} & given.keys()):
        return given.get("schema", given) if "name" in given else given
    if hasattr(given, "model_json_schema"):
        return given.model_json_schema()
    return convert_to_openai_tool(given)["function"]["parameters"]


def _parse(schema: Any, reply: AIMessage) -> Any:
    """LangChain's parsers would complete JSON that was cut short, or return None for it."""
    try:
        value = reply.tool_calls[0]["args"] if reply.tool_calls else json.loads(reply.text)
    except ValueError:
        reason = reply.response_metadata.get("finish_reason")
        advice = "Raise max_tokens." if reason == "length" else "Check the stop strings."
        raise OutputParserException(
            f"The reply ended before its JSON was complete. {advice}", llm_output=reply.text
        ) from None
    if not (isinstance(schema, type) and is_basemodel_subclass(schema)):
        return value
    model: Any = schema
    return model.model_validate(value) if hasattr(model, "model_validate") else model(**value)
