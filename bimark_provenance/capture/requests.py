"""What a record needs to know of a request, whatever else is in it."""

from __future__ import annotations

import re
from collections.abc import Iterator

from bimark_provenance.base.json_objects import Json
from bimark_provenance.replies.history import REASONING

_PROMPT_FIELDS = ("system", "instructions", "messages", "input", "contents", "prompt", "suffix")
# Pictures, ids and the like are under other names.
_TEXT_FIELDS = (
    *("content", "parts", "text", "refusal", REASONING, "summary", "tool_calls"),
    *("function", "custom", "arguments", "input", "output", "variables"),
)
_LIMITS = ("max_completion_tokens", "max_output_tokens")
_NAME, _MAX_SETTINGS = re.compile(r"\w{1,64}", re.ASCII), 32


def prompt_of(request: Json) -> str:
    """All the text that the model is given, which must not count as its own wording."""
    return "\n\n".join(filter(None, _texts([request.get(name) for name in _PROMPT_FIELDS])))


def sampling_of(request: Json) -> Json:
    """The numeric settings, with the limit on tokens under one name."""
    numbers = {
        "max_tokens" if name in _LIMITS else name: value
        for name, value in request.items()
        if type(value) in (int, float) and abs(value) < 2**64 and _NAME.fullmatch(name)
    }
    numbers.pop("n", None)
    last = sorted(numbers, key=lambda name: name not in ("seed", "temperature"))[_MAX_SETTINGS:]
    return {name: value for name, value in numbers.items() if name not in last}


def replies_asked_for(request: Json) -> int:
    """How many replies a server should give. It is the server that refuses a wrong ``n``."""
    each, prompts = request.get("n"), request.get("prompt")
    count = each if type(each) is int and each > 0 else 1
    if isinstance(prompts, list) and prompts and not isinstance(prompts[0], int):
        count *= len(prompts)  # A list of numbers is the tokens of one prompt.
    return count


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        yield from _texts([value[name] for name in _TEXT_FIELDS if name in value])
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item)
