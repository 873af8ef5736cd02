"""The interface between code that generates and the registry. It knows no key and no database."""

from bimark_provenance.recording.protocol import (
    CANCELLED,
    ERROR,
    IMPORTED,
    NOT_CAPTURED,
    Draft,
    Grant,
    Origin,
    Outcome,
    Receipt,
    Recorder,
    Technique,
)
from bimark_provenance.recording.recording import Recording

__all__ = [
    "CANCELLED",
    "ERROR",
    "IMPORTED",
    "NOT_CAPTURED",
    "Draft",
    "Grant",
    "Origin",
    "Outcome",
    "Receipt",
    "Recorder",
    "Recording",
    "Technique",
]
