"""Decide the verdict from what an audit found, and choose the notes that go with it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from bimark_provenance.audit import restores
from bimark_provenance.audit.labels import Label
from bimark_provenance.audit.matches import MatchCollector
from bimark_provenance.audit.notes import Note, NoteCode
from bimark_provenance.audit.passage.candidates import BOILERPLATE_LIMIT
from bimark_provenance.audit.passage.search import PassageFindings
from bimark_provenance.audit.passage.similar import SimilarRecords
from bimark_provenance.audit.result import LEAD_BOUND, Match, Verdict
from bimark_provenance.audit.scope import AuditScope
from bimark_provenance.audit.watermark.search import WatermarkFindings
from bimark_provenance.base.forks import cached_property
from bimark_provenance.documents.document import Document
from bimark_provenance.registry.records.finder import count_matching
from bimark_provenance.registry.records.reader import RecordFilter

#: Below this many words even a strong mark often fails, so finding nothing says nothing.
TOO_FEW_WORDS = 35

_LABELS_NOTED = 10


@dataclass(repr=False)
class Findings:
    """All that an audit found, once its searches are over."""

    scope: AuditScope
    collector: MatchCollector
    marks: WatermarkFindings
    passages: PassageFindings
    similar: SimilarRecords

    @property
    def is_marked(self) -> bool:
        """Whether the text carries our watermark, whether or not a record fits it."""
        return self.marks.presence_bound <= self.scope.alpha

    @cached_property
    def matches(self) -> list[Match]:
        """Strongest first. Among equals, imported records come last."""
        ranked = sorted(
            self.collector.matches,
            key=lambda match: (self._rank(match), match.record.imported_at is not None),
        )
        return [self._with_narrowed_bound(match) for match in ranked]

    @cached_property
    def narrowed_count(self) -> int | None:
        """How many records pass the audit's filters, if it has any and a bound to narrow."""
        scope = self.scope
        has_bound = any(match.false_match_bound is not None for match in self.collector.matches)
        if scope.where == RecordFilter() or not has_bound:
            return None
        return count_matching(scope.connection, scope.registry, scope.where)

    @cached_property
    def doubts(self) -> list[Note]:
        """For an audit with no match: why that does not settle it, and what would help."""
        collector, marks, passages = self.collector, self.marks, self.passages
        is_marked = self.is_marked
        only_weak_leads = collector.withheld_leads and not is_marked
        applies = {
            NoteCode.RESTORE_RECORD: collector.damaged,
            NoteCode.FILTERED_OUT: collector.filtered_out,
            NoteCode.MESSAGE_TOO_SHORT: is_marked and marks.message_too_short,
            NoteCode.FAINT_TRACE: marks.near_miss or collector.near_misses,
            NoteCode.NEEDS_MORE_TEXT: passages.boilerplate or only_weak_leads,
            NoteCode.NEEDS_SHORTER_TEXT: passages.truncated,
            NoteCode.TEXT_TOO_SHORT: not is_marked
            and collector.words.weights.sum() < TOO_FEW_WORDS,
            NoteCode.NEWER_KEY: not is_marked and restores.has_unregistered_key(self.scope),
        }
        return [Note(code) for code in applies if applies[code]]

    def _rank(self, match: Match) -> tuple[int, float]:
        bound = math.inf if match.false_match_bound is None else match.false_match_bound
        if match.technique == "watermark":
            return 0, bound
        if match.attributed or bound <= LEAD_BOUND or not match.record.has_wording:
            return 1, bound
        # Weak leads' bounds are all near 1, so they go by how much they resemble the text.
        return 2, -self.similar.rank(self.collector.stored[match.record.id])

    def _with_narrowed_bound(self, match: Match) -> Match:
        bound = match.false_match_bound
        # A bound of 1 was cut off there, and so cannot be scaled.
        if self.narrowed_count is None or bound is None or bound >= 1:
            return match
        share = self.narrowed_count / self.scope.costs.of(self.collector.stored[match.record.id])
        return replace(match, narrowed_bound=bound * min(1.0, share))


def decide(findings: Findings) -> Verdict:
    """The verdict. Nothing else in an audit sets or changes it."""
    if findings.matches:
        return "attributed" if findings.matches[0].attributed else "passage_match"
    if findings.doubts:
        return "inconclusive"
    if findings.is_marked:
        return "unregistered"
    cannot_be_cleared = (
        findings.collector.document.unread
        or findings.scope.empty_filter
        or findings.collector.contradicted
        or findings.similar.is_partial
    )
    return "inconclusive" if cannot_be_cleared else "no_evidence"


def notes_on_verdict(findings: Findings) -> list[Note]:
    """What a reader must know beside the verdict."""
    scope, matches = findings.scope, findings.matches
    notes = [*_on_servers(matches), *_on_imports(matches), *_cautions(findings)]
    notes += findings.similar.notes
    if findings.narrowed_count is not None:
        notes.append(Note(NoteCode.NARROWED, {"count": f"{findings.narrowed_count:,}"}))
    if not matches:
        if findings.marks.screened and not findings.is_marked:
            notes.append(Note(NoteCode.SCHEMES_SCREENED, {"count": findings.marks.screened}))
        notes += findings.doubts + restores.restore_notes(scope)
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
    collector, passages, matches = findings.collector, findings.passages, findings.matches
    notes_and_conditions = (
        (Note(NoteCode.DAMAGED_RECORD), collector.damaged),
        (Note(NoteCode.REVOKED_KEY), any(match.record.key_revoked for match in matches)),
        (Note(NoteCode.SEVERAL_FIT), any(match.holders > 1 for match in matches)),
        (Note(NoteCode.WORDING_UNCHECKED), collector.wording_unchecked),
        (Note(NoteCode.UNFINISHED_RECORD), any(it.record.status == "started" for it in matches)),
        (Note(NoteCode.WORDING_DISAGREES), collector.contradicted),
        (Note(NoteCode.BOILERPLATE, {"limit": BOILERPLATE_LIMIT}), passages.boilerplate),
        (Note(NoteCode.SHARED_WORDING, {"count": passages.superseded}), passages.superseded),
        (Note(NoteCode.PASSAGES_SKIPPED), passages.truncated),
        (
            Note(NoteCode.LEADS_WITHHELD, {"count": collector.withheld_leads}),
            collector.withheld_leads,
        ),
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
