"""The canonical bytes of any value that gets hashed, authenticated or signed."""

import base64
import hashlib
import json
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import rfc8785

_ENCODER = json.JSONEncoder(sort_keys=True, separators=(",", ":"), allow_nan=False)
_UNESCAPED = json.JSONEncoder(sort_keys=True, separators=(",", ":"), ensure_ascii=False)


def canonical_json(value: object) -> bytes:
    """ASCII JSON with sorted keys and no spaces."""
    return _ENCODER.encode(value).encode()


def rfc8785_json(statement: Mapping[str, Any]) -> bytes:
    """The form of RFC 8785. For a flat object of usual values, ``json`` is much faster."""
    plain = dict(statement)
    for name, value in statement.items():
        if (kind := type(value)) is str:
            continue
        if kind is float and (value == 0 or 1e-4 <= abs(value) < 1e15):
            plain[name] = int(value) if value.is_integer() else value
        elif not (all(map(_is_plain, value)) if kind is list else _is_plain(value)):
            return rfc8785.dumps(statement)
    if not "".join(plain).isascii():  # Names would sort differently.
        return rfc8785.dumps(statement)
    return _UNESCAPED.encode(plain).encode()


def _is_plain(value: object) -> bool:
    return value is None or type(value) is str or (type(value) is int and abs(value) < 2**53)


def digest(value: object) -> bytes:
    """The SHA-256 of :func:`canonical_json`."""
    return hashlib.sha256(canonical_json(value)).digest()


def timestamp(moment: datetime) -> str:
    """RFC 3339 in UTC, always with microseconds."""
    return moment.astimezone(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")


def utf8(text: str) -> bytes:
    """Encode any ``str``, even one with the lone surrogates that JSON can carry."""
    return text.encode("utf-8", "surrogatepass")


def to_base64(data: bytes) -> str:
    """URL-safe base64 without padding."""
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def from_base64(text: str) -> bytes:
    """The inverse of :func:`to_base64`. Raises ``ValueError`` on any other alphabet."""
    return base64.b64decode(text + "=" * (-len(text) % 4), altchars=b"-_", validate=True)
