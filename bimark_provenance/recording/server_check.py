"""What a bound on another server's reply rests on, and why a reply may have none."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal, NamedTuple

from bimark_provenance.base.canonical import timestamp

Api = Literal["chat", "responses", "ollama"]

Unbounded = Literal[
    "not-probed",
    "withdrawn",
    "server-changed",
    "wording-not-kept",
    "registry-unavailable",
    "greedy",
    "seeded",
    "grammar",
    "bias",
    "unknown-setting",
    "cached",
    "no-logprobs",
    "tokens-differ",
]

#: Why a server's replies can have no bound.
Failure = Literal[
    "misfit", "repeats", "cached", "no-logprobs", "no-randomness", "unclear", "altered"
]
FAILURES: dict[Failure, str] = {
    "misfit": "its tokens were not drawn with the odds that it reported",
    "repeats": "its replies repeated each other more than their odds allow",
    "cached": "it answered from a cache",
    "no-logprobs": "it gave no logprobs that could be used",
    "no-randomness": "its replies were too short or too predictable to test",
    "unclear": "its replies left a doubt",
    "altered": "the ledger's entry for that check cannot be read",
}
#: After these, the replies since the last good check cannot be trusted either.
DISPROVING: tuple[Failure, ...] = ("misfit", "repeats", "cached")


class ServedModel(NamedTuple):
    """One model on one server, as it is reached through one API."""

    server: str
    model: str
    api: Api


@dataclass(frozen=True, kw_only=True)
class ServerCheck:
    """A passed probe of a model's server, on which the bounds of its replies rest.

    Attributes:
        id: The id of the probe's event in the ledger.
        server: The server's address.
        model: What the server calls the model.
        api: ``chat``, ``responses``, or ``ollama`` for Ollama's own.
        checked_at: When it passed, in UTC.
        behaviour: What the probe found out about how the server samples.
        withdrawn_at: When a later check failed, if one did. On a record, it is set only if the
            reply came after the last good check, and so has lost its bound.
        failure: What that check found.
    """

    id: str
    server: str
    model: str
    api: Api
    checked_at: datetime
    behaviour: Mapping[str, Any] = field(repr=False)
    withdrawn_at: datetime | None = None
    failure: Failure | None = None

    @property
    def explanation(self) -> str:
        """What the check means for a reply, in plain words."""
        passed = f"passed a check on {self.checked_at:%Y-%m-%d}"
        if self.withdrawn_at is None or self.failure is None:
            return f"The bound rests on the model server's own figures, which {passed}."
        return (
            f"The bound is withdrawn. The model server {passed}, but failed one on "
            f"{self.withdrawn_at:%Y-%m-%d}: {FAILURES[self.failure]}."
        )

    def to_dict(self) -> dict[str, Any]:
        """The check as JSON values."""
        return {name: value for name, value in vars(self).items() if name != "behaviour"} | {
            "checked_at": timestamp(self.checked_at),
            "withdrawn_at": self.withdrawn_at and timestamp(self.withdrawn_at),
            "explanation": self.explanation,
        }


@dataclass(frozen=True, kw_only=True)
class ServerFigures:
    """Where an output's odds came from, if another server wrote it.

    Attributes:
        check: The probe that they were worked out by.
        unbounded_reason: Why there are none, if there are none.
        misfit: The bits that each test of the server won on this output.
    """

    check: ServerCheck | None = None
    unbounded_reason: Unbounded | None = None
    misfit: tuple[float, ...] = ()
