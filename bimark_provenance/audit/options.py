"""What an audit is asked to do, and the checks on its arguments."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

from bimark_provenance.audit.assist import Assist
from bimark_provenance.documents.document import Document, ExtractedText
from bimark_provenance.errors import InputError
from bimark_provenance.recording import Technique
from bimark_provenance.registry.indexes.meaning import MeaningIndex
from bimark_provenance.registry.records.reader import RecordFilter

MAX_CHARACTERS = 2_000_000

Techniques = Literal["watermark", "passage", "all"]


@dataclass(frozen=True, kw_only=True, repr=False)
class AuditOptions:
    """The arguments of ``Provenance.audit``, once they are checked and their models loaded.

    Attributes:
        knows_request: Whether ``assist`` has been told what the model was asked.
        meaning_index: Set for a search by meaning.
        empty_filter: Why no record passes ``where``, if none does.
    """

    technique: Techniques
    alpha: float
    where: RecordFilter
    weak_leads: bool
    assist: Assist | None
    knows_request: bool
    meaning_index: MeaningIndex | None
    empty_filter: str | None

    @property
    def techniques(self) -> list[Technique]:
        """``technique``, with ``all`` spelled out."""
        return ["watermark", "passage"] if self.technique == "all" else [self.technique]


def check_alpha(alpha: float) -> None:
    """Refuse a bound that is not a probability."""
    if not isinstance(alpha, int | float) or not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, such as 1e-6, not {alpha!r}.")


def as_document(text: str | Document) -> Document:
    """What was submitted, with whatever is known of the file that it came from."""
    if isinstance(text, Document):
        return text
    return text.document() if isinstance(text, ExtractedText) else Document(text)


def check_arguments(text: str, technique: str, alpha: float) -> None:
    """Refuse what cannot be audited, before any work is done."""
    if not isinstance(text, str):
        raise InputError(f"The text must be a str, not {type(text).__name__}.")
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"The text has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}. "
            "Audit it in parts."
        )
    if technique not in get_args(Techniques):
        raise InputError(f"The technique must be watermark, passage or all, not {technique!r}.")
    check_alpha(alpha)
