"""What an audit returns."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict, dataclass, field, fields
from datetime import datetime
from typing import Any, Literal

from bimark_provenance.audit.labels import Label
from bimark_provenance.audit.notes import Note, sentence
from bimark_provenance.base.canonical import timestamp
from bimark_provenance.documents.document import Reading
from bimark_provenance.recording import Technique
from bimark_provenance.registry.findings import Finding
from bimark_provenance.registry.records.record import Record
from bimark_provenance.text.differences import Difference
from bimark_provenance.text.spans import Span

Verdict = Literal["attributed", "passage_match", "unregistered", "inconclusive", "no_evidence"]

Standing = Literal["attributed", "lead", "weak_lead", "unbounded_lead"]

#: A record whose bound is above this is a weak lead, and is listed only for a reason.
LEAD_BOUND = 1e-3

STANDINGS: dict[Standing, str] = {
    "attributed": "The evidence names this record, within the false-match bound.",
    "lead": "A lead, not an attribution. Chance is an unlikely cause of the shared wording, but "
    "not unlikely enough to name anyone.",
    "weak_lead": "A weak lead, which proves little. The model writes these words too readily: "
    "anyone who asked the same thing could have got them.",
    "unbounded_lead": "A lead with no bound. The record does not say how likely its words were, "
    "and anyone who asked the same thing could have got the same words.",
}
_ONLY_SIMILAR = (
    "A weak lead, which is no evidence. The text only resembles this reply in its words or its "
    "meaning, and any reply to a similar request would look like it."
)
_IMPORTED = "The record was imported from a log, so its user and date are only what the log said."
_IN_CONVERSATION = (
    "The evidence names this conversation, within the false-match bound. It rests on {count} of "
    "its replies together, and this is one of them."
)
_BY_PASSAGE = "The wording of this text names a record: it is too unlikely to be shared by chance."
_RESEMBLES = (
    "Any record shown here is only a weak lead, not evidence. It resembles this text, as any reply "
    "to a similar request would."
)
_PARTLY_READ = "Part of the file was not read, so it cannot be cleared. The rest names no record."
MEANINGS: dict[Verdict, str] = {
    "attributed": "The watermark in this text names a record.",
    "passage_match": "Any record shown here is only a lead, not proof. It shares wording with this "
    "text, but the text may have come from someone else.",
    "unregistered": "This text carries our watermark, but no record fits it.",
    "inconclusive": "There is too little evidence to say either way.",
    "no_evidence": "Nothing ties this text to our records. That does not mean a person wrote it.",
}


@dataclass(frozen=True)
class Conversation:
    """A conversation's id, and the ids of the records that its evidence rests on, in order."""

    id: str
    records: list[str]


@dataclass(frozen=True, kw_only=True)
class Match:
    """One record that the text leads to. Spans are character offsets into the submitted text.

    Attributes:
        technique: What the match rests on.
        false_match_bound: A bound on the chance that any record which did not produce the text
            would match this well. A passage has none if its record has no draws or odds.
            It counts every record of the tenant, whatever the audit's filters.
        record: The record. It has passed its integrity check.
        spans: The parts of the text that come from the record.
        wording_checked: Whether ``spans`` was confirmed word for word. If not, it only outlines
            where the watermark is, and can include words that someone inserted.
        unmatched_spans: Words that were not found in the recorded output, if that was checked.
        verbatim: Whether the text is the whole recorded output and nothing else. None if the
            record never finished.
        holders: How many records fit equally well. Above 1, this one is not singled out.
        attributed: Whether the bound is at most alpha. If not, the match is only a lead.
        places: Where the spans are in the file, such as ``page 3``. Empty for a plain text.
        differences: All that differs from the recorded output. It is None for a lead, and for a
            record that keeps no wording or never finished.
        rewritten: Whether so much differs that the text is a rewrite.
        conversation: Set if the bound is that of several replies together.
        only_similar: Whether it is listed only for resembling the text.
        narrowed_bound: The bound among only the records that pass the audit's filters. It holds
            only if those were chosen before any lead was seen, and no verdict rests on it.
    """

    technique: Technique
    false_match_bound: float | None
    record: Record
    spans: list[Span]
    wording_checked: bool
    unmatched_spans: list[Span] | None
    verbatim: bool | None
    holders: int = 1
    attributed: bool = False
    places: list[str] = field(default_factory=list)
    differences: list[Difference] | None = None
    rewritten: bool = False
    conversation: Conversation | None = None
    only_similar: bool = False
    narrowed_bound: float | None = None

    @property
    def standing(self) -> Standing:
        """How far the match can be relied on. See ``STANDINGS``."""
        if self.only_similar:
            return "weak_lead"
        if self.false_match_bound is None:
            return "unbounded_lead"
        if self.attributed:
            return "attributed"
        return "lead" if self.false_match_bound <= LEAD_BOUND else "weak_lead"

    @property
    def explanation(self) -> str:
        """The standing in plain words."""
        if self.conversation is not None and self.attributed:
            return _IN_CONVERSATION.format(count=len(self.conversation.records))
        words = _ONLY_SIMILAR if self.only_similar else STANDINGS[self.standing]
        return f"{words} {_IMPORTED}" if self.record.imported_at else words

    @property
    def wording(self) -> str:
        """How the text compares with the recorded output, in plain words."""
        if self.verbatim:
            return "The recorded output, verbatim."
        if self.rewritten:
            return "A rewrite of the recorded output. Its new words are attributed to nobody."
        if self.differences is not None:
            return _summarise(self.differences)
        if not self.wording_checked and self.record.status == "started":
            return "Not checked in full, because the record is unfinished."
        if not self.wording_checked:
            return "Not checked word for word."
        if self.unmatched_spans:
            return "Not verbatim. Some words were not found in the recorded output."
        return "Not verbatim. Its words are in the recorded output, but cut, moved or reformatted."

    def to_dict(self, *, recorded_wording: bool = True) -> dict[str, Any]:
        """The match as JSON values. The differences can leave out what the record said."""
        unmatched, hidden = self.unmatched_spans, {} if recorded_wording else {"recorded": None}
        differences = [vars(it) | {"span": list(it.span)} | hidden for it in self.differences or ()]
        return {item.name: getattr(self, item.name) for item in fields(self)} | {
            "differences": None if self.differences is None else differences,
            "conversation": self.conversation and asdict(self.conversation),
            "standing": self.standing,
            "explanation": self.explanation,
            "record": self.record.to_dict(),
            "spans": [list(span) for span in self.spans],
            "unmatched_spans": None if unmatched is None else [list(span) for span in unmatched],
        }


@dataclass(frozen=True, kw_only=True)
class AuditResult:
    """The verdict on one text, which it does not contain.

    The ``differences`` of an attribution hold the recorded words that were cut or changed.

    Attributes:
        verdict: See ``MEANINGS``.
        matches: Watermark matches, then passage matches, each strongest first. Leads come last.
        withheld_leads: How many weak leads were left out of ``matches``.
        notes: Cautions, and what would help an inconclusive audit, as sentences.
        coded_notes: The same notes, each with a code that a program can rely on.
        damaged_records: Records that fit but failed their integrity check, with how.
        damage_codes: The same, as codes.
        alpha: The largest false-match bound that was accepted.
        techniques: What was tried.
        records_searched: An upper bound on the records that could have been attributed.
        presence_bound: A bound on the chance that unmarked text would look this marked.
        extracted_message: The best-scoring message, if the text is marked or attributed.
        text_sha256: The hash of the text as UTF-8.
        audited_at: In UTC.
        reading: How much was read, from where, and what was not.
        file_sha256: The hash of the file that the text came from, if the audit was told of one.
        filters: The ``model_id``, ``since`` and ``until`` that limited the audit, if any did.
        labels: The "generated by AI" labels in the file. No verdict rests on them.
    """

    verdict: Verdict
    matches: list[Match] = field(default_factory=list)
    withheld_leads: int = 0
    notes: list[str] = field(default_factory=list)
    damaged_records: dict[str, list[str]] = field(default_factory=dict)
    alpha: float
    techniques: list[Technique]
    records_searched: int
    presence_bound: float | None
    extracted_message: str | None
    text_sha256: str
    audited_at: datetime
    reading: Reading | None = None
    file_sha256: str | None = None
    filters: dict[str, str] = field(default_factory=dict)
    coded_notes: list[Note] = field(default_factory=list)
    damage_codes: dict[str, list[Finding]] = field(default_factory=dict)
    labels: list[Label] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A result that an earlier release pickled has no codes or labels."""
        vars(self).update({"coded_notes": [], "damage_codes": {}, "labels": []} | state)

    def notes_with_codes(self) -> list[tuple[str, Note | None]]:
        """Each of ``notes`` with its coded form. One that a program put there has none."""
        coded = {sentence(note): note for note in self.coded_notes}
        return [(words, coded.get(words)) for words in self.notes]

    def add_notes(self, *notes: Note) -> None:
        """Add to ``coded_notes`` and to ``notes`` together."""
        self.coded_notes.extend(notes)
        self.notes.extend(map(sentence, notes))

    @property
    def partly_read(self) -> bool:
        """Whether some of the file went unread."""
        return self.reading is not None and not self.reading.complete

    @property
    def meaning(self) -> str:
        """The verdict in plain words."""
        if self.verdict == "inconclusive" and self.partly_read:
            return _PARTLY_READ
        if self.matches and self.matches[0].only_similar:
            return _RESEMBLES
        by_passage = self.verdict == "attributed" and self.technique == "passage"
        return _BY_PASSAGE if by_passage else MEANINGS[self.verdict]

    @property
    def technique(self) -> Technique | None:
        """What the verdict rests on, if anything was found."""
        if self.matches:
            return self.matches[0].technique
        return "watermark" if self.verdict == "unregistered" else None

    @property
    def standing(self) -> Standing | None:
        """The standing of the strongest match, if there is one."""
        return self.matches[0].standing if self.matches else None

    def to_dict(self, *, recorded_wording: bool = True) -> dict[str, Any]:
        """The result as JSON values. The differences can leave out what a record said."""
        values = {name: value for name, value in vars(self).items() if name != "coded_notes"}
        return values | {
            "note_codes": [note and note.code.value for _, note in self.notes_with_codes()],
            "damage_codes": {
                record_id: [code.value for code in codes]
                for record_id, codes in self.damage_codes.items()
            },
            "meaning": self.meaning,
            "technique": self.technique,
            "standing": self.standing,
            "matches": [match.to_dict(recorded_wording=recorded_wording) for match in self.matches],
            "audited_at": timestamp(self.audited_at),
            "labels": [label.to_dict() for label in self.labels],
            "reading": self.reading and self.reading.to_dict(),
        }


def _summarise(differences: list[Difference]) -> str:
    counts = Counter(item.kind for item in differences if not item.form_only)
    if counts:
        listed = ", ".join(f"{count} {kind}" for kind, count in sorted(counts.items()))
        return f"Not verbatim. Parts that differ from the recorded output: {listed}."
    form = "case, typography or layout" if differences else "white space"
    return f"Not verbatim. It differs from the recorded output only in {form}."
