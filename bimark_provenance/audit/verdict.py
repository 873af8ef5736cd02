"""Decide the verdict from what an audit found, and choose the notes that go with it."""

from __future__ import annotations

import math

from bimark_provenance.audit import restores
from bimark_provenance.audit.findings import Findings
from bimark_provenance.audit.labels import Label
from bimark_provenance.audit.notes import Note, NoteCode
from bimark_provenance.audit.passage.candidates import BOILERPLATE_LIMIT
from bimark_provenance.audit.result import LEAD_BOUND, Match, Verdict
from bimark_provenance.documents.document import Document

#: Below this many words even a strong mark often fails, so finding nothing says nothing.
TOO_FEW_WORDS = 35

_LABELS_NOTED = 10


def rank(findings: Findings) -> None:
    """Sort the matches, strongest first. Among equals, imported records come last."""

    def place(match: Match) -> tuple[int, float]:
        bound = math.inf if match.false_match_bound is None else match.false_match_bound
        if match.technique == "watermark":
            return 0, bound
        if match.attributed or bound <= LEAD_BOUND or not match.record.has_wording:
            return 1, bound
        # Weak leads' bounds are all near 1, so they go by how much they resemble the text.
        return 2, -findings.similar.rank(findings.stored[match.record.id])

    findings.matches.sort(key=lambda match: (place(match), match.record.imported_at is not None))


def find_doubts(findings: Findings) -> list[Note]:
    """For an audit with no match: why that does not settle it, and what would help."""
    marks, is_marked = findings.marks, findings.is_marked
    only_weak_leads = findings.withheld_leads and not is_marked
    applies = {
        NoteCode.RESTORE_RECORD: findings.damaged,
        NoteCode.FILTERED_OUT: findings.filtered_out,
        NoteCode.MESSAGE_TOO_SHORT: is_marked and marks.message_too_short,
        NoteCode.FAINT_TRACE: marks.near_miss or findings.near_misses,
        NoteCode.NEEDS_MORE_TEXT: findings.boilerplate or only_weak_leads,
        NoteCode.NEEDS_SHORTER_TEXT: findings.truncated,
        NoteCode.TEXT_TOO_SHORT: not is_marked and findings.words.weights.sum() < TOO_FEW_WORDS,
        NoteCode.NEWER_KEY: not is_marked and restores.has_unregistered_key(findings.scope),
    }
    return [Note(code) for code in applies if applies[code]]


def decide(findings: Findings, doubts: list[Note]) -> Verdict:
    """The verdict, once the matches are ranked. Nothing else in an audit sets or changes it."""
    if findings.matches:
        return "attributed" if findings.matches[0].attributed else "passage_match"
    if doubts:
        return "inconclusive"
    if findings.is_marked:
        return "unregistered"
    cannot_be_cleared = (
        findings.document.unread
        or findings.scope.empty_filter
        or findings.contradicted
        or findings.similar.is_partial
    )
    return "inconclusive" if cannot_be_cleared else "no_evidence"


def notes_on_verdict(findings: Findings, doubts: list[Note]) -> list[Note]:
    """What a reader must know beside the verdict."""
    scope, matches = findings.scope, findings.matches
    notes = [*_on_servers(matches), *_on_imports(matches), *_cautions(findings)]
    notes += findings.similar.notes
    has_bound = any(match.false_match_bound is not None for match in matches)
    if has_bound and scope.filtered_count is not None:
        notes.append(Note(NoteCode.NARROWED, {"count": f"{scope.filtered_count:,}"}))
    if not matches:
        if findings.marks.screened and not findings.is_marked:
            notes.append(Note(NoteCode.SCHEMES_SCREENED, {"count": findings.marks.screened}))
        notes += doubts + restores.restore_notes(scope)
    if reason := scope.empty_filter:
        notes.append(Note(NoteCode.EMPTY_FILTER, {"reason": reason}))
    elif not matches and not scope.has_records():
        notes.append(Note(NoteCode.EMPTY_TENANT, {"tenant": scope.registry.tenant}))
    return notes


def notes_on_file(document: Document, labels: list[Label]) -> list[Note]:
    """What its labels say, what its reader guessed or left out, and what could not be read."""
    notes = [Note(NoteCode.FILE_LABEL, {"remark": it.explanation}) for it in labels[:_LABELS_NOTED]]
    if more := len(labels) - len(notes):
        notes.append(Note(NoteCode.MORE_LABELS, {"count": more}))
    notes += [Note(NoteCode.FILE_REMARK, {"remark": remark}) for remark in document.remarks]
    notes += [Note(NoteCode.FILE_UNREAD, {"remark": remark}) for remark in document.unread_notes]
    return notes


def _cautions(findings: Findings) -> list[Note]:
    matches, withheld = findings.matches, findings.withheld_leads
    notes_and_conditions = (
        (Note(NoteCode.DAMAGED_RECORD), findings.damaged),
        (Note(NoteCode.REVOKED_KEY), any(match.record.key_revoked for match in matches)),
        (Note(NoteCode.SEVERAL_FIT), any(match.holders > 1 for match in matches)),
        (Note(NoteCode.WORDING_UNCHECKED), findings.wording_unchecked),
        (Note(NoteCode.UNFINISHED_RECORD), any(it.record.status == "started" for it in matches)),
        (Note(NoteCode.WORDING_DISAGREES), findings.contradicted),
        (Note(NoteCode.BOILERPLATE, {"limit": BOILERPLATE_LIMIT}), findings.boilerplate),
        (Note(NoteCode.SHARED_WORDING, {"count": findings.superseded}), findings.superseded),
        (Note(NoteCode.PASSAGES_SKIPPED), findings.truncated),
        (Note(NoteCode.LEADS_WITHHELD, {"count": withheld}), withheld),
    )
    return [note for note, applies in notes_and_conditions if applies]


def _on_servers(matches: list[Match]) -> list[Note]:
    days = set()
    for match in matches:
        if (check := match.record.server_check) and check.withdrawn_at:
            days.add((NoteCode.BOUND_WITHDRAWN, check.withdrawn_at.date()))
        elif check and match.false_match_bound is not None:
            days.add((NoteCode.SERVER_FIGURES, check.checked_at.date()))
    return [Note(code, {"day": day.isoformat()}) for code, day in sorted(days)]


def _on_imports(matches: list[Match]) -> list[Note]:
    days = {moment.date() for match in matches if (moment := match.record.imported_at)}
    return [Note(NoteCode.IMPORTED_RECORD, {"day": day.isoformat()}) for day in sorted(days)]
