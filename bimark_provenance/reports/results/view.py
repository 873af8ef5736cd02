"""An audit's result in words, as the site and the exhibit both show it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from bimark_provenance.audit.notes import SENTENCES, NoteCode, sentence
from bimark_provenance.audit.result import AuditResult, Match
from bimark_provenance.documents.document import Document
from bimark_provenance.text.differences import redline
from bimark_provenance.text.spans import excerpt

#: A page shows this much of a text that has no match, and this much in all with none left out.
SHOWN_CHARACTERS = 50_000

HEADINGS = {
    "lead": "The wording matches a recorded output, which is only a lead",
    "similar": "The text resembles a recorded output, which is no evidence",
    "unregistered": "Watermarked by us, but no record fits",
    "ours": "This text comes from our AI",
    "partly read": "Not cleared: part of the file was not read",
    "inconclusive": "Not enough to say",
    "no_evidence": "No evidence that our AI wrote this",
}

# A page's reader has no command line.
_PAGE_SENTENCES = SENTENCES | {
    NoteCode.DAMAGED_RECORD: "A record that fits this text failed its integrity check, so it "
    "names nobody. Ask the registry's operator to verify it.",
    NoteCode.LEADS_WITHHELD: "{count} weaker lead(s) were withheld: records that share only "
    "wording which the model could have written for anyone. An auditor can ask for weak leads "
    "to see them.",
    NoteCode.INDEX_BEHIND: "The index of {index} does not cover {count} record(s) yet, so a "
    "rewrite of one of those could be missed. The registry's operator can bring it up to date.",
    NoteCode.NO_WORDING_KEPT: "No record keeps its wording, so there was nothing to search by "
    "meaning.",
    NoteCode.MESSAGE_TOO_SHORT: "The text is marked, but its message is too short to single out "
    "one of this many records. The registry's operator can look the message up.",
    NoteCode.SCHEMES_SCREENED: "{count} key and model combination(s) were screened, not searched "
    "in full. All of their records were compared with the text, by their mark or their words, "
    "but a short or faint passage can go unnoticed. To check a passage, audit it by itself.",
    NoteCode.FAINT_TRACE: "There is a faint trace of a watermark, too weak to name a record. "
    "More of the text or an unedited copy may settle it, and so may an audit that a model assists.",
}
_FILE_NOTE_CODES = (NoteCode.FILE_REMARK, NoteCode.FILE_UNREAD)


def heading(verdict: str, standing: str | None, partly_read: bool) -> str:
    """The first line of a verdict or a detector's answer that names nobody."""
    if standing not in (None, "attributed"):
        return HEADINGS["lead"]
    return HEADINGS["partly read" if partly_read and verdict == "inconclusive" else verdict]


@dataclass(frozen=True)
class ResultView:
    """A result beside the document that it is about."""

    result: AuditResult
    document: Document

    @property
    def named(self) -> list[Match]:
        """The matches that name a record. A lead names nobody."""
        return [match for match in self.result.matches if match.attributed]

    @property
    def is_part(self) -> bool:
        """Whether the text has, or may have, words that the first record's output does not."""
        first = self.named[0]
        return not first.wording_checked or bool(first.unmatched_spans) or self.result.partly_read

    @property
    def in_doubt(self) -> bool:
        """Whether something keeps the reader from acting on the verdict as it stands."""
        result = self.result
        if self.named:
            return any(match.record.key_revoked for match in self.named)
        return result.verdict in ("inconclusive", "passage_match")

    @property
    def heading(self) -> str:
        """The first line, if no record is named."""
        if self.result.matches and self.result.matches[0].only_similar:
            return HEADINGS["similar"]
        return heading(self.result.verdict, self.result.standing, self.result.partly_read)

    @property
    def notes(self) -> list[str]:
        """The audit's own notes. Those about the file are shown with the reading."""
        return [
            sentence(note, _PAGE_SENTENCES) if note else words
            for words, note in self.result.notes_with_codes()
            if note is None or note.code not in _FILE_NOTE_CODES
        ]

    def redline(self, match: Match) -> Iterator[tuple[str, str]]:
        """The text in pieces, with what was cut from the recorded reply among them."""
        return redline(self.document.text, match.differences or ())

    def highlighted(self, match: Match) -> Iterator[tuple[str, bool]]:
        """The text in pieces. A long one is cut down to what lies near the match."""
        whole = len(self.document.text) <= SHOWN_CHARACTERS and len(self.result.matches) == 1
        return excerpt(self.document.text, match.spans, SHOWN_CHARACTERS if whole else 400)
