"""A record, as callers see it."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import Any, Literal

from bimark_provenance.base.canonical import timestamp
from bimark_provenance.recording import CANCELLED, ERROR, NOT_CAPTURED
from bimark_provenance.recording.server_check import ServerCheck
from bimark_provenance.registry.findings import Finding

Status = Literal["started", "completed", "interrupted", "failed"]
UserState = Literal["known", "anonymous", "erased", "withheld"]

#: The tag in which the gateway keeps the app that asked for an output.
GATEWAY_TAG = "gateway"


def status_of(finish_reason: str | None) -> Status:
    """A record stays ``started`` while it generates, and for good if its process was killed."""
    if finish_reason is None:
        return "started"
    if finish_reason == CANCELLED:
        return "interrupted"
    return "failed" if finish_reason == ERROR else "completed"


def is_watermarked(
    unmarked_reason: str | None, finish_reason: str | None, completion_tokens: int | None
) -> bool:
    """A call that ended early with no output marked nothing, whatever it set out to do."""
    nothing_came = finish_reason in (ERROR, CANCELLED) and not completion_tokens
    return unmarked_reason is None and not nothing_came


@dataclass(frozen=True, kw_only=True)
class Record:
    """One model output. This view of it holds neither the prompt nor the output.

    Attributes:
        id: A UUID.
        tenant: Whose record this is.
        user_id: None unless ``user_state`` is ``known``.
        user_state: ``withheld`` means that the record failed its integrity check.
        pseudonym: The name that reports use for the user.
        model_id: The model, as the caller named it.
        created_at: When generation began, in UTC.
        watermarked: Whether the output carries the message.
        unmarked_reason: ``greedy``, ``record-only`` or ``imported``, when no message was assigned.
        message: In hexadecimal.
        message_form: ``tag`` or ``packed``.
        key_id: The master key.
        key_revoked: Whether that key was revoked, so that others may be able to forge its mark.
        profile: The watermark's settings.
        tokenizer: The content hash of the tokenizer.
        sampling: The settings that the model sampled with.
        prompt_tokens: The prompt's length, if known.
        completion_tokens: The output's length, once it has ended.
        strength: An estimate of the watermark evidence in the unedited output, in bits.
        has_draws: Whether the record says how likely its tokens were, which bounds a passage.
        has_wording: Whether the registry stores the output itself, encrypted.
        has_odds: Whether it also says what else each token could have been, which bounds a rewrite.
        server_check: The probe that those odds rest on, if they are another server's own figures.
            If it was withdrawn, the odds no longer count.
        passage_strength: The evidence that its draws or odds gave for the unedited output, in bits.
        status: How generation ended.
        finish_reason: ``stop``, ``length``, ``cancelled``, ``error``, ``not-captured``, or a
            provider's own word.
        finished_at: When generation ended.
        run_id: The LangChain run.
        group_id: Ties the records of one agent run together.
        conversation_id: Ties one user's replies together, so that their evidence adds up.
        tags: What the caller chose to store.
        prompt_digest: A keyed digest of the prompt.
        output_digest: A keyed digest of the output.
        problems: How the record failed its integrity check. Trust no field unless it is empty.
        problem_codes: The code of each of those problems.
        writer: The name and id of the token that it was recorded with, if it came through a
            server. Without one, a holder of the keyring wrote it.
        imported_at: When it was imported from a log, if it was. Its user, model and ``created_at``
            are then only what the log said, and it is never more than a lead.
    """

    id: str
    tenant: str
    user_id: str | None
    user_state: UserState
    pseudonym: str | None
    model_id: str
    created_at: datetime
    watermarked: bool
    unmarked_reason: str | None
    message: str | None
    message_form: Literal["tag", "packed"] | None
    key_id: str
    key_revoked: bool
    profile: dict[str, Any] | None
    tokenizer: str | None
    sampling: dict[str, Any]
    prompt_tokens: int | None
    completion_tokens: int | None
    strength: float | None
    status: Status
    finish_reason: str | None
    finished_at: datetime | None
    run_id: str | None
    group_id: str | None
    tags: dict[str, Any] = field(default_factory=dict)
    prompt_digest: str | None
    output_digest: str | None
    problems: tuple[str, ...] = ()
    has_draws: bool = False
    passage_strength: float | None = None
    problem_codes: tuple[Finding, ...] = ()
    has_wording: bool = False
    has_odds: bool = False
    conversation_id: str | None = None
    server_check: ServerCheck | None = None
    writer: str | None = None
    imported_at: datetime | None = None

    @property
    def can_be_bet_on(self) -> bool:
        """Whether shared wording can have a bound."""
        return self.has_draws or self.has_odds

    @property
    def app(self) -> str | None:
        """The app that vouched for the user, if the output came through the gateway."""
        return self._gateway_tag("app")

    @property
    def task(self) -> str | None:
        """What a front end wanted it for, such as a chat's ``title``, if it is no reply."""
        return self._gateway_tag("task")

    @property
    def captured(self) -> bool:
        """False if the output may have text that could not be read, and so cannot be traced."""
        return self.finish_reason != NOT_CAPTURED

    def _gateway_tag(self, name: str) -> str | None:
        given = self.tags.get(GATEWAY_TAG)
        value = given.get(name) if isinstance(given, dict) else None
        return value if isinstance(value, str) else None

    def to_dict(self) -> dict[str, Any]:
        """The record as JSON values."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return values | {
            "created_at": timestamp(self.created_at),
            "finished_at": self.finished_at and timestamp(self.finished_at),
            "imported_at": self.imported_at and timestamp(self.imported_at),
            "server_check": self.server_check and self.server_check.to_dict(),
            "problems": list(self.problems),
            "problem_codes": [code.value for code in self.problem_codes],
        }
