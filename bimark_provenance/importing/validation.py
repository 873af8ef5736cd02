"""Turn a log's entry into a reply that can be recorded, or say why it cannot be one."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from bimark_provenance.errors import InputError
from bimark_provenance.importing.formats.entry import Entry
from bimark_provenance.importing.formats.outputs import without_reasoning
from bimark_provenance.importing.result import MAX_REPLY, Format, Reason, UnusableError
from bimark_provenance.importing.times import TimeParser
from bimark_provenance.registry.names import check_name
from bimark_provenance.registry.records.import_duplicates import OldReply

UNKNOWN_MODEL = "unknown"

# What databases, spreadsheets and data frames write for an empty cell.
_EMPTY = {
    "",
    "null",
    "NULL",
    "None",
    "nan",
    "NaN",
    "<NA>",
    "N/A",
    "n/a",
    "#N/A",
    "\\N",
    "-",
    "undefined",
}
_DAMAGED = re.compile(r"\d[.,]\d+E\+\d+|#[A-Z/0]+[!?]|.*\ufffd.*", re.S)
_KEPT_AS_TEXT = re.compile(r'="(.*)"')
_MAX_ID_LENGTH = 256


@dataclass(frozen=True, kw_only=True, repr=False)
class EntryValidator:
    """Checks each entry. ``user_id`` and ``model_id`` are for the entries that name none."""

    format: Format
    times: TimeParser
    user_id: str | None
    anonymous: bool
    model_id: str | None

    def validate(self, entry: Entry, place: str) -> OldReply:
        """The reply to record. Raises ``UnusableError`` if there is none."""
        if entry.problem is not None:
            raise UnusableError(entry.problem)
        if len(entry.text) > MAX_REPLY:
            raise UnusableError(Reason.TOO_LONG)
        if (text := without_reasoning(entry.text).strip()) in ("", "NULL", "\\N"):
            raise UnusableError(Reason.NO_TEXT)
        created_at = self.times.read(None if str(entry.time) in _EMPTY else entry.time, place)
        user_id = _valid_name(entry.user, Reason.BAD_USER) or self.user_id
        if user_id is None and not self.anonymous:
            raise UnusableError(Reason.NO_USER)
        reason = entry.finish_reason
        is_word = isinstance(reason, str) and re.fullmatch(r"[\w-]{1,128}", reason)
        ids = {
            name: str(it)[:_MAX_ID_LENGTH] for name, it in entry.source.items() if it is not None
        }
        return OldReply(
            user_id=user_id,
            created_at=created_at,
            model_id=_valid_name(entry.model, Reason.BAD_MODEL) or self.model_id or UNKNOWN_MODEL,
            text=text,
            prompt=entry.prompt[-MAX_REPLY:],
            finish_reason=reason if is_word else "stop",
            prompt_tokens=_token_count(entry.prompt_tokens),
            completion_tokens=_token_count(entry.completion_tokens),
            source={"format": self.format, **ids},
        )


def _valid_name(value: Any, reason_if_bad: Reason) -> str | None:
    if isinstance(value, dict):
        value = value.get("$oid") or value.get("id") or value
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    if (name := str(value).strip()) in _EMPTY:
        return None
    if type(value) not in (str, int) or _DAMAGED.fullmatch(name):
        raise UnusableError(reason_if_bad)
    try:
        return check_name("name", kept[1] if (kept := _KEPT_AS_TEXT.fullmatch(name)) else name)
    except InputError:  # Its message would quote the cell, which may be a misplaced reply.
        raise UnusableError(reason_if_bad) from None


def _token_count(value: Any) -> int | None:
    """Logs write 0 for a count that they do not know."""
    return int(value) if re.fullmatch(r"[1-9][0-9]{0,8}", str(value)) else None
