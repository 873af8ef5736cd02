"""The results of many checks as one spreadsheet. It is a working list, and is not signed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from datetime import datetime, tzinfo
from typing import Any

from bimark_provenance.audit.result import AuditResult, Match
from bimark_provenance.documents.batch import Item
from bimark_provenance.reports.results.view import ResultView
from bimark_provenance.reports.spreadsheet import BYTE_ORDER_MARK, csv_lines

#: What a batch counts an item as, in words.
OUTCOMES = {
    "ours": "From our AI",
    "lead": "Only a lead",
    "inconclusive": "Not settled",
    "no_evidence": "No evidence",
    "error": "Not checked",
}
_COLUMNS = ("file", "row", "id", "result", "notes")
# A lead's user has a column of their own, so that sorting or copying cannot make them the author.
_MATCH_COLUMNS = (
    "generated_for",
    "lead_only_went_to",
    "model",
    "time",
    "record",
    "imported_on",
    "false_match_bound",
    "found_by",
    "where",
)


def outcome_of(detection: Mapping[str, Any] | None) -> str:
    """The key in ``OUTCOMES`` of a detector's answer, or of having none."""
    if detection is None:
        return "error"
    return "lead" if detection["standing"] not in (None, "attributed") else str(detection["answer"])


def header(*, with_records: bool) -> bytes:
    """The start of the file. A detector's has no columns for records."""
    return BYTE_ORDER_MARK + csv_lines([(*_COLUMNS, *_MATCH_COLUMNS) if with_records else _COLUMNS])


def lines(
    item: Item,
    detection: Mapping[str, Any] | None,
    result: AuditResult | None,
    zone: tzinfo,
    *,
    with_records: bool,
) -> bytes:
    """A line for each of an item's matches, or one if it has none or no ``result`` may be shown."""
    notes = [item.error] if item.error else []
    if item.document is not None:
        notes += ResultView(result, item.document).notes if result else []
        notes += item.document.unread_notes
    notes += item.file_notes
    place = item.source, item.source_row or "", item.id or ""
    start = (*place, OUTCOMES[outcome_of(detection)], " ".join(notes))
    matches = result.matches if result else []
    blank = ("",) * len(_MATCH_COLUMNS) * with_records
    return csv_lines([(*start, *_cells(match, zone)) for match in matches] or [(*start, *blank)])


def _cells(match: Match, zone: tzinfo) -> Iterator[object]:
    def local(moment: datetime | None) -> str:
        return moment.astimezone(zone).isoformat(" ", "seconds") if moment else ""

    record = match.record
    user = record.user_id or f"({record.user_state})"
    yield from (user, "") if match.attributed else ("", user)
    yield from (record.model_id, local(record.created_at), record.id, local(record.imported_at))
    yield "" if match.false_match_bound is None else float(match.false_match_bound)
    by_wording = "resemblance alone" if match.only_similar else "wording"
    yield "watermark" if match.technique == "watermark" else by_wording
    yield "; ".join(match.places)
