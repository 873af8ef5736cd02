"""Parse and validate what the request bodies of all three protocols share."""

from __future__ import annotations

import json
import math
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from bimark_provenance.base.json_objects import Json
from bimark_provenance.gateway.errors import RequestError, invalid, unsupported

_T = TypeVar("_T")

#: A list, for which one string may stand.
OneOrMore = Annotated[list[_T], BeforeValidator(lambda it: [it] if isinstance(it, str) else it)]
_User = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]
_Penalty = Annotated[float, Field(ge=-2, le=2)]
_TokenId = Annotated[str, Field(pattern=r"^[0-9]{1,9}$")]

_SAMPLING = {"temperature", "top_p", "top_k", "min_p", "repetition_penalty", "min_tokens", "seed"}
# These are about speed, cost or logging, and cannot change a reply.
_HINTS = {"prompt_cache_key", "prompt_cache_retention", "prompt_cache_options", "cache_control"}
_HINTS |= {"cache_prompt", "cache_salt", "keep_alive", "prediction", "service_tier", "priority"}
_HINTS |= {"client_metadata"}
_MAX_DEPTH = 64


class StrictModel(BaseModel):
    """A field that is not declared is refused. One that is null counts as absent.

    A parameter that cannot be honoured is declared only if it has a value that asks for nothing,
    and then as a ``Literal`` of that value.
    """

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {name: value for name, value in given.items() if value is not None}

    @classmethod
    def read(cls, given: Any, where: str = "") -> Self:
        """Check a value that stands at ``where`` in the request. No error quotes the value."""
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            first = error.errors()[0]
        steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in first["loc"])
        param = (where + "".join(steps)).removeprefix(".")[:200]
        if first["type"] == "extra_forbidden":
            raise unsupported(param)
        if first["type"] == "literal_error":
            raise unsupported(param, f"Only {first['ctx']['expected']} is supported.")
        if first["type"] == "missing":
            raise RequestError(400, f"{param!r} is required.", "missing_required_parameter", param)
        cause = "Input should be an object" if first["type"] == "model_type" else first["msg"]
        raise invalid(param, f"{param!r} is not valid: {cause}.")


class LenientModel(StrictModel):
    """Ignores unknown fields, since clients send earlier replies back with their own additions."""

    model_config = ConfigDict(extra="ignore")


class ModelField(LenientModel):
    """All that is read of a request in order to route it."""

    model: Annotated[str, Field(min_length=1)]


class Identity(LenientModel):
    """What any request says of its user, and its own tags for the record."""

    safety_identifier: _User = ""
    user: _User = ""
    metadata: Json = Field({})


class CommonFields(StrictModel):
    """The fields of every request. From ``top_k`` on, they are vLLM's additions."""

    model: str
    stream: bool = False
    safety_identifier: _User = ""
    user: _User = ""
    metadata: dict[str, str] = {}
    temperature: Annotated[float, Field(ge=0, le=2)] | None = None
    top_p: Annotated[float, Field(ge=0, le=1)] | None = None
    presence_penalty: _Penalty = 0
    frequency_penalty: _Penalty = 0
    logit_bias: dict[_TokenId, Annotated[float, Field(ge=-100, le=100)]] = {}
    seed: Annotated[int, Field(ge=-(2**63), lt=2**63)] | None = None
    stop: Annotated[OneOrMore[Annotated[str, Field(max_length=1000)]], Field(max_length=32)] = []
    top_k: Annotated[int, Field(ge=-1, lt=2**31)] | None = None
    min_p: Annotated[float, Field(ge=0, le=1)] | None = None
    repetition_penalty: Annotated[float, Field(ge=0.01, le=100)] | None = None
    min_tokens: Annotated[int, Field(ge=0, lt=2**31)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _without_hints(cls, given: Any) -> Any:
        return {name: value for name, value in given.items() if name not in _HINTS}

    def task_fields(self) -> Json:
        """These fields, as arguments for a ``GenerationTask``."""
        # Front ends send penalties of 0 with every request, and some servers refuse even those.
        penalties = {"presence_penalty", "frequency_penalty", "logit_bias"}
        return {
            "model": self.model,
            "stream": self.stream,
            "stop": [item for item in self.stop if item],
            "sampling": self.model_dump(include=_SAMPLING, exclude_none=True)
            | self.model_dump(include=penalties, exclude_defaults=True),
        }


def parse(data: bytes) -> Json:
    """A request's JSON."""

    def finite(text: str) -> float:
        if not math.isfinite(number := float(text)):
            raise ValueError("a number is not finite")
        return number

    try:
        body = json.loads(
            data,
            parse_constant=finite,
            parse_float=finite,
            object_pairs_hook=_reject_duplicate_keys,
        )
    except (ValueError, RecursionError) as error:
        cause = "it nests too deeply" if isinstance(error, RecursionError) else error
        raise RequestError(400, f"The body is not valid JSON: {cause}.", "invalid_json") from None
    if not isinstance(body, dict):
        raise RequestError(400, "The body must be a JSON object.", "invalid_json")
    level: list[Any] = [body]
    for _ in range(_MAX_DEPTH):
        inside = (item.values() if isinstance(item, dict) else item for item in level)
        level = [value for values in inside for value in values if isinstance(value, dict | list)]
    if level:
        raise RequestError(400, f"The body nests deeper than {_MAX_DEPTH} levels.", "invalid_json")
    return body


def text_of(content: Any, where: str, kinds: tuple[str, ...]) -> str:
    """Content that is a string, or a list of parts of the given kinds."""
    if content is None or isinstance(content, str):
        return content or ""
    if not isinstance(content, list):
        raise invalid(where, f"{where!r} must be text or a list of parts.")
    texts = []
    for index, part in enumerate(content):
        here = f"{where}[{index}]"
        if not isinstance(part, dict):
            raise invalid(here, f"{here!r} must be an object with a type.")
        if (kind := part.get("type")) not in kinds:
            raise unsupported(here, f"Only text is supported, and this is {kind!r:.40}.")
        if not isinstance(text := part.get("refusal" if kind == "refusal" else "text"), str):
            raise invalid(here, f"{here!r} has no text.")
        texts.append(text)
    return "\n".join(texts)


def _reject_duplicate_keys(pairs: list[tuple[str, Any]]) -> Json:
    """With two ``user`` fields, a proxy in front might check one and the record name the other."""
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same key twice")
    return found
