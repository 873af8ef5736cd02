"""The ``Recorder`` protocol, and the plain data that it takes and gives.

``Record`` describes the fields. A new one that is known at the start of a record also needs its
argument in ``Provenance.start``.
"""

from __future__ import annotations

import hashlib
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from bimark_provenance.base.canonical import utf8
from bimark_provenance.keys.mark import Mark
from bimark_provenance.passages.odds import Step
from bimark_provenance.recording.server_check import (
    ServedModel,
    ServerCheck,
    ServerFigures,
    Unbounded,
)
from bimark_provenance.text.tokenizer import StoredTokenizer

#: Finish reasons that mean something other than a complete output.
CANCELLED = "cancelled"
ERROR = "error"
#: The finish reason of an output that was passed on in a shape that could not all be read.
NOT_CAPTURED = "not-captured"
#: The ``unmarked_reason`` of a model that cannot be marked.
RECORD_ONLY = "record-only"
#: The ``unmarked_reason`` of a reply that was read from a log.
IMPORTED = "imported"

MAX_CONVERSATION_ID = 256

Technique = Literal["watermark", "passage"]


@dataclass(frozen=True, kw_only=True, repr=False)
class Origin:
    """What a record says about the call, whichever model answers it."""

    user_id: str | None
    run_id: str | None = None
    group_id: str | None = None
    conversation_id: str | None = None
    tags: Mapping[str, Any] = field(default_factory=dict)
    unmarked_reason: str | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Draft(Origin):
    """All that is known before generation. Without a ``tokenizer``, nothing is marked."""

    model_id: str
    prompt: str
    tokenizer: StoredTokenizer | None = None
    sampling: Mapping[str, Any] = field(default_factory=dict)
    prompt_tokens: int | None = None


@dataclass(frozen=True)
class Grant:
    """A committed record, with what a backend needs to mark its output."""

    record_id: str
    mark: Mark | None


@dataclass(frozen=True, kw_only=True, repr=False)
class Outcome:
    """An output, whole or so far.

    Attributes:
        text: The answer, without any reasoning.
        tool_call_text: The text in its tool calls. It is traced with the answer, and the record's
            digest is of it only if there is no answer.
        completion_tokens: How many tokens were generated.
        finish_reason: Why it ended.
        draws: What the backend noted for each token, from the first on.
        odds: The odds of each token outside the reasoning, in order.
        prompt: The draft's prompt again, because a recorder keeps no text between two calls.
        server: Where the odds came from, or why there are none, if another server was called.
    """

    text: str = ""
    tool_call_text: str = ""
    completion_tokens: int | None = None
    finish_reason: str = "stop"
    draws: Sequence[int] = ()
    odds: Sequence[Step] = ()
    prompt: str = ""
    server: ServerFigures | None = None


@dataclass(frozen=True)
class Receipt:
    """The evidence in a finished output, in bits, by its watermark and by its draws or odds."""

    strength: float | None = None
    passage_strength: float | None = None
    kept_odds: bool = False


class Recorder(Protocol):
    """Keeps records, locally or on a server. A write returns only once it is durable."""

    def start(self, draft: Draft) -> Grant:
        """Commit a record, before any of its output exists."""

    def save(self, record_id: str, outcome: Outcome) -> None:
        """Keep the output so far, in place of what was saved before. A finished record stays."""

    def finish(self, record_id: str, outcome: Outcome) -> Receipt:
        """Keep the whole output. Repeating this changes nothing, and gives the same receipt.

        Raises:
            LostRecordError: The record is gone, or was finished with another output.
        """

    def server_check(self, served: ServedModel) -> ServerCheck | Unbounded:
        """The probe that a new reply's bound would rest on, or why it can have none."""

    def attributable_by(self, receipt: Receipt) -> list[Technique] | None:
        """What would trace such an output among today's records, or None if that is unknown."""


def conversation_name(given: object) -> str | None:
    """A conversation's id from what an application calls it, which must never fail its call."""
    if isinstance(given, bool) or not isinstance(given, str | int | uuid.UUID):
        return None
    name = str(given).strip()
    if len(name) > MAX_CONVERSATION_ID or not name.isprintable():
        return f"sha256:{hashlib.sha256(utf8(name)).hexdigest()}"
    return name or None
