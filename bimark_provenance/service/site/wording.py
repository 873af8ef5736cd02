"""Words for a viewer of the site, who has no command line and cannot change the server."""

from __future__ import annotations

import re
from dataclasses import replace

from bimark_provenance.documents.document import Reading

STATUSES = {
    "started": "Unfinished",
    "completed": "Finished",
    "interrupted": "Cut off",
    "failed": "Failed",
}
#: Each kind of record: its name, and what that means.
KINDS = {
    "marked": ("Marked", "The reply carries a watermark."),
    "bounded": (
        "Bounded",
        "The reply has no watermark, but a match of its wording has a bound on being wrong.",
    ),
    "recorded": ("Recorded", "The reply has no watermark and no bound, so a match is only a lead."),
    "imported": ("Imported", "The reply was copied from a log later, so a match is only a lead."),
}

# A reader's message can end in what an operator would type. Each is known by its syntax.
_SETTINGS = (
    (re.compile(r"Run: pip install \S+"), "Whoever runs this service can install it."),
    (re.compile(r", or raise BIMARK_[A-Z_]+| \(BIMARK_[A-Z_]+\)"), ""),
    (re.compile(r"(?<= )BIMARK_(?:OCR|READ)[A-Z_]*(?= (?:has|or) )"), "this service"),
)


def without_settings(message: str) -> str:
    """A message about a file, less the commands and variables that it names."""
    for pattern, words in _SETTINGS:
        message = pattern.sub(words, message)
    return message


def plain_reading(reading: Reading) -> Reading:
    """The same for all that a reading says."""
    unread = (it._replace(reason=without_settings(it.reason)) for it in reading.unread)
    return replace(reading, unread=tuple(unread), notes=tuple(map(without_settings, reading.notes)))
