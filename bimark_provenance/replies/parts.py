"""The parts that a reply is read into. A piece of the answer is a plain string."""

from __future__ import annotations

import json
import secrets
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

#: A JSON Schema, or a tool in the form of OpenAI's ``function``.
Schema = Mapping[str, Any]

CALL_ID_LENGTH = 9  # Mistral's templates insist on it.


def new_call_id() -> str:
    """An id that every template accepts."""
    return secrets.token_hex(CALL_ID_LENGTH)[:CALL_ID_LENGTH]


@dataclass(frozen=True)
class Reasoning:
    """A piece of the reasoning that the model wrote before its answer."""

    text: str


@dataclass(frozen=True)
class Call:
    """A complete tool call."""

    name: str
    arguments: dict[str, Any]
    id: str = field(default_factory=new_call_id, compare=False)


@dataclass(frozen=True)
class BrokenCall:
    """A malformed tool call, which cannot be run."""

    name: str | None
    text: str
    error: str
    id: str = field(default_factory=new_call_id, compare=False)


Part = str | Reasoning | Call | BrokenCall


@dataclass(frozen=True)
class Reply:
    """All the parts of one reply."""

    answer: str = ""
    reasoning: str = ""
    calls: tuple[Call | BrokenCall, ...] = ()

    @classmethod
    def of(cls, parts: Iterable[Part]) -> Reply:
        """Join the pieces."""
        parts = list(parts)
        return cls(
            "".join(part for part in parts if isinstance(part, str)),
            "".join(part.text for part in parts if isinstance(part, Reasoning)),
            tuple(part for part in parts if isinstance(part, Call | BrokenCall)),
        )

    @property
    def tool_call_text(self) -> str:
        """The text in the calls' arguments, which a tool may publish."""
        return wording_of(
            call.arguments if isinstance(call, Call) else call.text for call in self.calls
        )


def wording_of(values: Iterable[Any]) -> str:
    """The text in some JSON values, without keys or escapes, as it would be published."""
    return "\n\n".join(_leaves(values))


def _leaves(values: Iterable[Any]) -> Iterator[str]:
    pending = list(values)[::-1]
    while pending:
        value = pending.pop()
        if isinstance(value, dict | list):
            pending += list(value.values() if isinstance(value, dict) else value)[::-1]
        else:
            yield value if isinstance(value, str) else json.dumps(value, default=str)
