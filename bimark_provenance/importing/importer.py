"""Import one file. It is read twice, so that nothing is written unless all of it makes sense."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import UTC
from pathlib import Path

from bimark_provenance.base.periods import parse_zone
from bimark_provenance.errors import InputError
from bimark_provenance.importing.log import Log
from bimark_provenance.importing.log_file import LogFile
from bimark_provenance.importing.result import (
    Format,
    ImportResult,
    Reason,
    UnusableError,
    UnusableRow,
)
from bimark_provenance.importing.times import DateOrder, TimeParser
from bimark_provenance.importing.validation import UNKNOWN_MODEL, EntryValidator
from bimark_provenance.registry.names import check_name
from bimark_provenance.registry.records.import_duplicates import OldReply, SkipReason
from bimark_provenance.registry.records.imports import RecordImporter

#: Called with how many replies are done, and the total, which is None in the first pass.
ImportProgress = Callable[[int, int | None], None]

_PAGE_REPLIES, _PAGE_CHARACTERS = 500, 4_000_000
_COUNTED_NOTES = {
    "model": f"{{:,}} of the replies name no model, so theirs is {UNKNOWN_MODEL!r}.",
    "shortened": "The log left out part of {:,} of the replies, and that part cannot be traced.",
    "damaged": "{:,} of the replies have characters that were lost or could not be decoded.",
    "clock": "{:,} of the times fall in a change of the clocks, and were read as before it.",
}


def import_file(
    records: RecordImporter,
    path: str | os.PathLike[str],
    *,
    format: Format | None,
    columns: Mapping[str, str] | None,
    time_zone: str | None,
    date_order: DateOrder | None,
    encoding: str | None,
    user_id: str | None,
    anonymous: bool,
    model_id: str | None,
    dry_run: bool,
    progress: ImportProgress | None,
) -> ImportResult:
    """``Provenance.import_replies`` describes the arguments."""
    if user_id is not None and anonymous:
        raise InputError("Give either a user or --anonymous for the replies that name no user.")
    user_id = None if user_id is None else check_name("user id", user_id)
    model_id = None if model_id is None else check_name("model id", model_id)
    zone, progress = parse_zone(time_zone) if time_zone else None, progress or (lambda *_: None)
    try:
        # 1. Read it all, to find any date order or time zone that is ambiguous.
        file = LogFile(Path(path), encoding)
        log = Log(file, format, columns or {})
        # Every program that exports writes UTC without saying so.
        times = TimeParser(zone if log.format == "table" else UTC, date_order)
        validator = EntryValidator(
            format=log.format, times=times, user_id=user_id, anonymous=anonymous, model_id=model_id
        )
        first_pass = ImportResult(log.format, log.unit)
        for _ in _pages(_replies(log, validator, first_pass)):
            progress(first_pass.replies, None)
        notes = file.notes + times.resolve()
        lacks_users = any(row.reason is Reason.NO_USER for row in first_pass.unusable)
        if lacks_users and not first_pass.replies:
            raise InputError(
                "It names no user. Give --user with the id of the person whose replies these are, "
                "--column user=NAME, or --anonymous."
            )
    except InputError as error:
        raise InputError(f"Nothing was imported from {path}. {error}") from None

    # 2. Record it, a page at a time.
    result = ImportResult(log.format, log.unit, log.columns, notes=notes, dry_run=dry_run)
    for page in _pages(_replies(log, validator, result)):
        for outcome in () if dry_run else records.add(page):
            result.imported += not isinstance(outcome, SkipReason)
            result.already_recorded += outcome is SkipReason.RECORDED
            result.removed += outcome is SkipReason.REMOVED
        progress(result.replies, max(result.replies, first_pass.replies))
    if result.imported and records.keep == "nothing":
        notes.append("The registry is set to keep nothing of a reply, so no audit can find these.")
    return result


def _replies(log: Log, validator: EntryValidator, result: ImportResult) -> Iterator[OldReply]:
    """The usable replies. Everything else is counted in ``result``."""
    counts = Counter[str]()
    for number, entry in log.entries():
        if entry is None:
            result.not_replies += 1
            continue
        try:
            reply = validator.validate(entry, f"{log.unit} {number}")
        except UnusableError as error:
            result.unusable.append(UnusableRow(number, error.reason, entry.message))
            continue
        result.replies += 1
        result.first = min(result.first or reply.created_at, reply.created_at)
        result.last = max(result.last or reply.created_at, reply.created_at)
        counts["model"] += reply.model_id == UNKNOWN_MODEL != validator.model_id
        counts["shortened"] += entry.shortened
        counts["damaged"] += "\ufffd" in reply.text
        yield reply
    counts["clock"] = validator.times.in_clock_change
    result.notes += [
        note.format(counts[name]) for name, note in _COUNTED_NOTES.items() if counts[name]
    ]


def _pages(replies: Iterable[OldReply]) -> Iterator[list[OldReply]]:
    page, characters = [], 0
    for reply in replies:
        page.append(reply)
        characters += len(reply.text) + len(reply.prompt)
        if len(page) == _PAGE_REPLIES or characters > _PAGE_CHARACTERS:
            yield page
            page, characters = [], 0
    if page:
        yield page
