"""Extracted text, and the limits on what is read."""

from dataclasses import dataclass, field

from bimark_provenance.errors import InputError

MAX_CHARACTERS = 2_000_000
MAX_FILE_BYTES = 25 * 2**20
MAX_BATCH_BYTES = 256 * 2**20
MAX_EXPANDED_BYTES = 100 * 2**20
MAX_PAGES = 500


@dataclass(frozen=True)
class Document:
    """The text to audit. An audit's offsets point into it.

    Attributes:
        text: For a text file, its characters less any byte-order mark.
        format: ``text``, ``html``, ``email``, ``docx`` or ``pdf``.
        notes: What was guessed or left unread.
        sha256: The hash of the file, if the text came from a whole one.
    """

    text: str = field(repr=False)
    format: str = "text"
    notes: tuple[str, ...] = ()
    sha256: str | None = None


def check_size(size: int, limit: int) -> None:
    """Refuse a file past its limit."""
    if size > limit:
        raise InputError(f"It is larger than the limit of {limit / 2**20:g} MiB. Split it up.")


def check_length(characters: int) -> None:
    """Stop extracting once there is more text than an audit takes."""
    if characters > MAX_CHARACTERS:
        raise InputError(f"It holds more than the limit of {MAX_CHARACTERS:,} characters.")
