"""What a label says, in the terms that every format shares."""

from __future__ import annotations

import hashlib
import json
import re
from dataclasses import dataclass, field
from typing import Any

from bimark_provenance.base.canonical import utf8
from bimark_provenance.documents.labels.found import C2paState

AI_SOURCE_TYPE = "http://cv.iptc.org/newscodes/digitalsourcetype/trainedAlgorithmicMedia"
AIGC, SOURCE_TYPE = "AIGC", "DigitalSourceType"

#: An audit leaves a label's words out, so they must be too few to hold a passage.
MAX_WORDS, MAX_LINE_CHARACTERS = 15, 150
MAX_SIGNATURE_CHARACTERS = 1000
OTHER_CREDENTIALS = "It has another maker's Content Credentials (C2PA), which a label would break."

# IPTC's terms, and schema.org's names for them.
_MADE_BY_AI = re.compile(r"trainedAlgorithmicMedia|compositeSynthetic", re.I)
_UNSPACED = re.compile(r"[\u0e00-\u109f\u1780-\u17ff\u3040-\u9fff]")
_MAX_AIGC_LENGTH = 4000


@dataclass(frozen=True, kw_only=True)
class NewLabel:
    """A label to write.

    Attributes:
        signature: Of one length in both passes, so that the content's hash stays the same.
        aigc: The ``AIGC`` fields as JSON, or None to keep the file's own.
        labelled_at: As an RFC 3339 time.
        line: A visible line to add, in place of any earlier one.
        credentials: The C2PA certificate and its private key, as PEM.
    """

    signature: str
    aigc: str | None
    labelled_at: str
    line: str | None = None
    credentials: list[str] | None = field(default=None, repr=False)


@dataclass(kw_only=True)
class LabelMetadata:
    """The label's fields as a file holds them. Any may be missing."""

    source_type: str | None = None
    aigc: str | None = None
    signature: str | None = None
    line: str | None = None
    c2pa: C2paState | None = None
    c2pa_says_ai: bool = False
    c2pa_signer: str | None = None


def aigc_json(producer: str, label_id: str) -> str:
    """GB 45438-2025, annex E. Whoever makes a file is also the first to pass it on."""
    values = {
        "Label": "1",
        "ContentProducer": producer,
        "ProduceID": label_id,
        "ReservedCode1": "",
        "ContentPropagator": producer,
        "PropagateID": label_id,
        "ReservedCode2": "",
    }
    return compact_json(values)


def parse_aigc(text: str | None) -> dict[str, Any] | None:
    """The ``AIGC`` fields, which some makers wrap in an object of that name."""
    if text is None or len(text) > _MAX_AIGC_LENGTH:
        return None
    try:
        values = json.loads(text)
    except (ValueError, RecursionError):
        return None
    values = values.get(AIGC, values) if isinstance(values, dict) else None
    return values if isinstance(values, dict) and "Label" in values else None


def compact_json(value: object) -> str:
    """JSON without spaces."""
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def says_ai(source_type: str | None) -> bool:
    """Whether a digital source type means that AI made some or all of the content."""
    return source_type is not None and _MADE_BY_AI.search(source_type) is not None


def word_count(text: str) -> float:
    """A character of a script without spaces counts for most of a word."""
    return len(_UNSPACED.sub(" ", text).split()) + 0.75 * len(_UNSPACED.findall(text))


def fits_a_line(text: str) -> bool:
    """Whether a text is short enough for the visible line."""
    return 0 < word_count(text) <= MAX_WORDS and len(text) <= MAX_LINE_CHARACTERS


def line_id(line: str) -> str:
    """A hash that marks the visible line. If someone edits the line, it counts as their text."""
    return hashlib.sha256(utf8(line)).hexdigest()[:16]


def without_signature(data: bytes, signature: bytes) -> bytes:
    """A signature cannot cover itself, so it is hashed as zeros."""
    return data.replace(signature, bytes(len(signature)), 1)
