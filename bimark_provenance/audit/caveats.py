"""Decide which notes an audit's result carries."""

from __future__ import annotations

from bimark_provenance.audit.labels import Label
from bimark_provenance.audit.matching import Matching
from bimark_provenance.audit.notes import Note, NoteCode
from bimark_provenance.audit.passage.candidates import MAX_HOLDERS
from bimark_provenance.audit.passage.search import PassageFindings
from bimark_provenance.audit.result import Match
from bimark_provenance.audit.watermark.attribution import WatermarkFindings
from bimark_provenance.documents.document import Document

#: Below this many words even a strong mark often fails, so finding nothing says nothing.
TOO_FEW_WORDS = 35

_LABELS_NOTED = 10


def cautions(found: Matching, passages: PassageFindings) -> list[Note]:
    """What a reader must know, whatever the verdict."""
    matches = found.matches
    return (
        _of_servers(matches)
        + _of_imports(matches)
        + _applying(
            (Note(NoteCode.DAMAGED_RECORD), found.damaged),
            (Note(NoteCode.REVOKED_KEY), any(match.record.key_revoked for match in matches)),
            (Note(NoteCode.SEVERAL_FIT), any(match.holders > 1 for match in matches)),
            (Note(NoteCode.WORDING_UNCHECKED), found.outlined_only),
            (Note(NoteCode.UNFINISHED_RECORD), any(m.record.status == "started" for m in matches)),
            (Note(NoteCode.WORDING_DISAGREES), found.contradicted),
            (Note(NoteCode.BOILERPLATE, {"limit": MAX_HOLDERS}), passages.boilerplate),
            (Note(NoteCode.SHARED_WORDING, {"count": passages.outdone}), passages.outdone),
            (Note(NoteCode.PASSAGES_SKIPPED), passages.truncated),
            (Note(NoteCode.LEADS_WITHHELD, {"count": found.withheld}), found.withheld),
        )
    )


def skipped(marks: WatermarkFindings) -> list[Note]:
    """What an audit that found neither a record nor a mark did not look at."""
    return _applying((Note(NoteCode.SCHEMES_SCREENED, {"count": marks.screened}), marks.screened))


def doubts(
    found: Matching, marks: WatermarkFindings, passages: PassageFindings, marked: bool
) -> list[Note]:
    """Why finding no match does not settle the question, and what would help."""
    return _applying(
        (Note(NoteCode.RESTORE_RECORD), found.damaged),
        (Note(NoteCode.FILTERED_OUT), found.filtered_out),
        (Note(NoteCode.MESSAGE_TOO_SHORT), marked and marks.message_too_short),
        (Note(NoteCode.FAINT_TRACE), marks.near_miss or found.fell_short),
        (Note(NoteCode.NEEDS_MORE_TEXT), passages.boilerplate or (found.withheld and not marked)),
        (Note(NoteCode.NEEDS_SHORTER_TEXT), passages.truncated),
        (Note(NoteCode.TEXT_TOO_SHORT), not marked and found.words.worth.sum() < TOO_FEW_WORDS),
    )


def about_the_file(document: Document) -> list[Note]:
    """What the file's reader guessed or left out, and then what it could not read."""
    return [
        *(Note(NoteCode.FILE_REMARK, {"remark": remark}) for remark in document.remarks),
        *(Note(NoteCode.FILE_UNREAD, {"remark": remark}) for remark in document.unread_notes),
    ]


def about_labels(labels: list[Label]) -> list[Note]:
    """What the file's labels say, and whether they are genuine."""
    notes = [Note(NoteCode.FILE_LABEL, {"remark": it.explanation}) for it in labels[:_LABELS_NOTED]]
    more = len(labels) - len(notes)
    return notes + _applying((Note(NoteCode.MORE_LABELS, {"count": more}), more))


def _of_servers(matches: list[Match]) -> list[Note]:
    days = set()
    for match in matches:
        if (check := match.record.server_check) and check.withdrawn_at:
            days.add((NoteCode.BOUND_WITHDRAWN, check.withdrawn_at.date()))
        elif check and match.false_match_bound is not None:
            days.add((NoteCode.SERVER_FIGURES, check.checked_at.date()))
    return [Note(code, {"day": day.isoformat()}) for code, day in sorted(days)]


def _of_imports(matches: list[Match]) -> list[Note]:
    days = {moment.date() for match in matches if (moment := match.record.imported_at)}
    return [Note(NoteCode.IMPORTED_RECORD, {"day": day.isoformat()}) for day in sorted(days)]


def _applying(*notes: tuple[Note, object]) -> list[Note]:
    return [note for note, applies in notes if applies]
