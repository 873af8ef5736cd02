"""What anyone at all may be told about a text: that it is ours, or that this was not shown."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal, NamedTuple

from bimark_provenance.audit.notes import NoteCode
from bimark_provenance.audit.result import AuditResult
from bimark_provenance.audit.signed import detector
from bimark_provenance.audit.verdict import TOO_FEW_WORDS
from bimark_provenance.base.canonical import timestamp, utf8
from bimark_provenance.documents.document import Document, reading_for_visitors
from bimark_provenance.keys import Keyring
from bimark_provenance.text.words import Words

PUBLIC_ANSWER = "bimark.public-answer.v1"

Answer = Literal["ours", "not_found", "inconclusive"]

_OURS = (
    "All or part of this text was written by {system}. Someone may have changed it or added to it "
    "since, and this does not say who asked for it or who published it."
)
_NOT_FOUND = "We could not show that {system} wrote any of this text."
_TOO_SHORT = "This text is too short to tell whether {system} wrote it."
_PARTLY_READ = (
    "Part of this file was not read. We could not show that {system} wrote any of the rest."
)
_CLEARS_NOBODY = (
    "That does not mean that a person wrote it. Short, predictable or rewritten output often "
    "cannot be recognised, and no other AI was looked for."
)


class Source(NamedTuple):
    """A reply that a text is shown to come from. A mark whose record is gone has no id."""

    tenant: str
    record_id: str | None


def bounded_sources(results: Mapping[str, AuditResult], keyring: Keyring) -> set[Source]:
    """The sources that each tenant's result proves. The keyring must know of revocations."""
    # A result does not say which key a mark without a record is under.
    any_revoked = any(key.revoked_at for key in keyring.keys)
    found = set()
    for tenant, result in results.items():
        records = [it.record for it in result.matches if it.standing == "attributed"]
        found |= {Source(tenant, record.id) for record in records if not record.key_revoked}
        is_marked = result.presence_bound is not None and result.presence_bound <= result.alpha
        looks_forged = any(it.code is NoteCode.WORDING_DISAGREES for it in result.coded_notes)
        if is_marked and not (records or looks_forged or any_revoked):
            found.add(Source(tenant, None))
    return found


def public_result(is_ours: bool, document: Document, operator: str | None) -> dict[str, Any]:
    """The answer in words. It never sees the audit, so no lead, note or near miss can leak."""
    answer: Answer
    if is_ours:
        answer, meaning = "ours", _OURS
    elif document.unread:
        answer, meaning = "inconclusive", f"{_PARTLY_READ} {_CLEARS_NOBODY}"
    elif Words(document.text).weights.sum() < TOO_FEW_WORDS:
        answer, meaning = "inconclusive", f"{_TOO_SHORT} {_CLEARS_NOBODY}"
    else:
        answer, meaning = "not_found", f"{_NOT_FOUND} {_CLEARS_NOBODY}"
    system = "our AI system" if operator is None else f"the AI system of {operator}"
    reading = (
        {"reading": reading_for_visitors(document.reading).to_dict()} if document.sha256 else {}
    )
    return {"answer": answer, "meaning": meaning.format(system=system), **reading}


def public_statement(
    keyring: Keyring, result: Mapping[str, Any], document: Document, asked_at: datetime
) -> dict[str, Any]:
    """What gets signed. It is dated when it was asked for, since how long it took would leak."""
    return {
        "type": PUBLIC_ANSWER,
        "detector": detector(keyring),
        "issued_at": timestamp(asked_at.replace(microsecond=0)),
        "content": {
            "text_sha256": hashlib.sha256(utf8(document.text)).hexdigest(),
            "file_sha256": document.sha256,
        },
        "result": dict(result),
    }
