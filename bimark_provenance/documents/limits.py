"""The limits on one file, together with the files inside it."""

from __future__ import annotations

from dataclasses import dataclass

from bimark_provenance.errors import InputError

MAX_CHARACTERS = 2_000_000
MAX_FILE_BYTES = 25 * 2**20
MAX_BATCH_BYTES = 256 * 2**20
MAX_EXPANDED_BYTES = 100 * 2**20
MAX_MEMBERS = 10_000
MAX_DEPTH = 10
MAX_PAGES = 500
MAX_IMAGES = 100
MAX_PIXELS = 50_000_000
#: A smaller image has no room for the twenty or so words that the shortest match takes.
MIN_PIXELS = 10_000

TOO_LONG = f"It holds more than the limit of {MAX_CHARACTERS:,} characters. Split it up."
TOO_MANY_MEMBERS = (
    f"It holds more than the limit of {MAX_MEMBERS:,} files or messages. Split it up."
)
TOO_DEEP = f"It lies more than the limit of {MAX_DEPTH} files deep. Audit it by itself."
EXPANDS_TOO_FAR = f"It expands past the limit of {MAX_EXPANDED_BYTES // 2**20} MiB. Split it up."
NO_ROOM = (
    f"With it, the file would hold more than the limit of {MAX_CHARACTERS:,} characters. "
    "Audit it by itself."
)
NO_NUMBERS = "Cells that hold a number or a date were left out."
TOO_MANY_IMAGES = f"OCR reads at most {MAX_IMAGES} images or pages of one file. Split it up."


class LimitError(InputError):
    """A limit was passed, so it is no use going on to the file's next part."""


class TooLongError(LimitError):
    """There is no room for more characters."""


@dataclass
class RemainingLimits:
    """What is left of the limits that a file shares with the files inside it."""

    characters: int = MAX_CHARACTERS
    size: int = MAX_EXPANDED_BYTES
    members: int = MAX_MEMBERS

    def take(self, *, characters: int = 0, size: int = 0, members: int = 0) -> None:
        """Subtract these amounts, or raise a ``LimitError`` and subtract nothing."""
        if characters > self.characters:
            raise TooLongError(TOO_LONG)
        if size > self.size:
            raise LimitError(EXPANDS_TOO_FAR)
        if members > self.members:
            raise LimitError(TOO_MANY_MEMBERS)
        self.characters -= characters
        self.size -= size
        self.members -= members


def check_size(size: int, limit: int) -> None:
    """Refuse a file past its limit."""
    if size > limit:
        raise InputError(f"It is larger than the limit of {limit / 2**20:g} MiB. Split it up.")


def check_expanded_size(size: int) -> None:
    """Refuse a file that unpacks to too many bytes."""
    if size > MAX_EXPANDED_BYTES:
        raise LimitError(EXPANDS_TOO_FAR)


def check_member_count(count: int) -> None:
    """Refuse a file with too many files or messages in it."""
    if count > MAX_MEMBERS:
        raise LimitError(TOO_MANY_MEMBERS)
