"""The checks on an audit's arguments."""

from __future__ import annotations

from typing import Literal, get_args

from bimark_provenance.documents.document import Document, ExtractedText
from bimark_provenance.errors import InputError

MAX_CHARACTERS = 2_000_000

Techniques = Literal["watermark", "passage", "all"]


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
