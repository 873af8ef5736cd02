"""Words for a viewer of the site, who has no command line and cannot change the server."""

from __future__ import annotations

from dataclasses import replace

from bimark_provenance.documents.advice import without_advice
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


def reading_for_visitors(reading: Reading) -> Reading:
    """A reading without the commands and settings that only an operator could use."""
    unread = (it._replace(reason=without_advice(it.reason)) for it in reading.unread)
    return replace(reading, unread=tuple(unread))
