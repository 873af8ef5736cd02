"""Validate the names, counts, times and ids that callers give, and make new ids."""

from __future__ import annotations

import re
import secrets
import time
import uuid
import warnings
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from bimark_provenance.base.canonical import canonical_json
from bimark_provenance.errors import InputError
from bimark_provenance.keys import Keyring
from bimark_provenance.text.tokenizer import encodable

MAX_JSON_BYTES = 16_384
_TAG_DIGITS = 6


def check_datetime(moment: object) -> None:
    """Refuse anything but a datetime with a time zone."""
    if not isinstance(moment, datetime) or not moment.tzinfo:
        raise InputError(f"{moment!r} must be a datetime with a time zone, such as UTC.")


def check_name(what: str, name: object, limit: int = 1024) -> str:
    """Refuse a name that is empty, too long, or that a database could not store as text."""
    if not isinstance(name, str) or not name.strip() or len(name) > limit:
        raise InputError(f"The {what} must be text of 1 to {limit} characters.")
    if re.search(r"[\x00-\x1f\x7f\ud800-\udfff]", name):
        raise InputError(f"The {what} {name[:80]!r} contains a control character.")
    return str.__str__(name)  # Drivers store an enum by its name, and JSON by its value.


def token_count(what: str, given: Any) -> int | None:
    """A count as the database will return it. Providers also send 12.0 and "12"."""
    if given is None:
        return None
    with suppress(TypeError, ValueError, OverflowError):
        number = float(given)
        if number.is_integer() and 0 <= number < 2**31 and not isinstance(given, bool):
            return int(number)
    warnings.warn(f"The {what} {given!r:.40} is not a count, so it is not recorded.", stacklevel=4)
    return None


def plain_text(value: object) -> str | None:
    """Any value as text that a database can store."""
    if value is None:
        return None
    return encodable(str.__str__(value) if isinstance(value, str) else str(value))


def json_text(what: str, value: Mapping[str, Any]) -> str:
    """A mapping as it is stored, unless it is too large or is not JSON."""
    try:
        encoded = canonical_json(dict(value))
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} must be a mapping of JSON values: {error}.") from None
    if len(encoded) > MAX_JSON_BYTES:
        raise InputError(f"The {what} take {len(encoded)} bytes; the limit is {MAX_JSON_BYTES}.")
    return encoded.decode()


def new_id() -> str:
    """A version 7 UUID. Ids that rise with time keep index inserts together."""
    return _uuid(time.time_ns() // 1_000_000, secrets.randbits(74))


def new_id_of(keyring: Keyring, tenant: str | None) -> str:
    """A new id that ends in a MAC, so that it still shows its tenant once its row is deleted."""
    start = new_id()[:-_TAG_DIGITS]
    return start + _tag(keyring, tenant, start)


def repeatable_id_of(keyring: Keyring, tenant: str, made_at: str, request: str) -> str:
    """As :func:`new_id_of`, but the same for each try of a request. It has ``made_at``'s time."""
    code = keyring.keys[0].subkey("record").mac("request", tenant, request)
    start = _uuid(uuid.UUID(made_at).int >> 80, int.from_bytes(code) >> 182)[:-_TAG_DIGITS]
    return start + _tag(keyring, tenant, start)


def time_of_id(entry_id: str) -> datetime | None:
    """When an id was made, or None if it is not one."""
    try:
        return datetime.fromtimestamp((uuid.UUID(str(entry_id)).int >> 80) / 1000, UTC)
    except (ValueError, OverflowError):
        return None


def is_id_of(keyring: Keyring, tenant: str, entry_id: str) -> bool:
    """Whether :func:`new_id_of` made the id for this tenant. Ids before format 4 show none."""
    return entry_id[-_TAG_DIGITS:] == _tag(keyring, tenant, entry_id[:-_TAG_DIGITS])


def _uuid(milliseconds: int, random: int) -> str:
    high, low = divmod(random, 1 << 62)
    return str(uuid.UUID(int=milliseconds << 80 | 0x7 << 76 | high << 64 | 0b10 << 62 | low))


def _tag(keyring: Keyring, tenant: str | None, start: str) -> str:
    # The first key, because every host has it.
    return keyring.keys[0].subkey("record").mac("id", tenant, start).hex()[:_TAG_DIGITS]


def parse_id(what: str, text: str) -> str:
    """The standard spelling of an id that someone typed."""
    try:
        return str(uuid.UUID(text.strip()))
    except ValueError:
        raise InputError(f"{text[:80]!r} is not a {what} id, which is a UUID.") from None
