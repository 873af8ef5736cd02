"""A label as it was found in a file, before its signature has been checked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

from bimark_provenance.documents.places import Place

C2paState = Literal["valid", "invalid", "unchecked"]


@dataclass(frozen=True)
class FoundLabel:
    """Whoever made the file chose every field but ``sha256`` and ``c2pa``.

    Attributes:
        iptc: Whether IPTC's digital source type says that AI made it.
        gb45438: Whether it has the ``AIGC`` fields.
        c2pa: What C2PA's library makes of its Content Credentials, if it has any.
        c2pa_says_ai: Whether those say that AI made it.
        producer: Whom the ``AIGC`` fields or the Content Credentials name.
        signature: The JWS that ``bimark label`` writes.
        sha256: The hash of the file's content, as that signature would cover it.
        line: The visible line that came with the signature.
        place: The file inside the audited one that has the label.
    """

    iptc: bool = False
    gb45438: bool = False
    c2pa: C2paState | None = None
    c2pa_says_ai: bool = False
    producer: str | None = None
    signature: str | None = None
    sha256: str | None = None
    line: str | None = None
    place: Place = ()

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> FoundLabel:
        """A label that the child process sent. It has no place yet."""
        return replace(cls(**fields), place=())
