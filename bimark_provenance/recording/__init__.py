"""The interface between code that generates and the registry. It knows no key and no database.

A ``Recording`` takes one record from its start to its finish. It writes through a ``Recorder``,
which is the local registry or a remote one, in the plain data of ``protocol``.
"""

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
