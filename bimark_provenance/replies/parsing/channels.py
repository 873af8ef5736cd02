"""What separates a reply's reasoning from its answer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from bimark_provenance.replies.parsing.known_formats import REASONING_TAGS


@dataclass(frozen=True)
class Channels:
    """The markers of one model, and whether a prompt has opened or closed its reasoning.

    A vLLM server is sent these fields as JSON, so their names must not change.

    Attributes:
        thoughts: Each pair of texts that may open and close reasoning.
        frames: Texts that stand between the parts of a turn, and belong to none.
        awaited: The closing text that is due, if the prompt has opened the reasoning.
        closed: Whether the prompt has closed the reasoning.
        may_reason: Whether the model is known to reason, and the prompt leaves it the choice.
    """

    thoughts: tuple[tuple[str, str], ...] = REASONING_TAGS
    frames: tuple[str, ...] = ()
    awaited: str = ""
    closed: bool = False
    may_reason: bool = False

    @property
    def markers(self) -> tuple[str, ...]:
        """All of its fixed texts."""
        return (*(text for pair in self.thoughts for text in pair), *self.frames, self.awaited)

    @classmethod
    def from_json(cls, value: Any) -> Channels:
        """Undo ``dataclasses.asdict`` and a trip through JSON."""
        return cls(
            tuple((str(opener), str(closer)) for opener, closer in value["thoughts"]),
            tuple(map(str, value["frames"])),
            str(value["awaited"]),
            bool(value["closed"]),
            bool(value["may_reason"]),
        )
