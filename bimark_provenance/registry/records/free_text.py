"""Encrypt free text, which may identify a person: a record's tags, and a hold's reason."""

from __future__ import annotations

from bimark_provenance.base.canonical import from_base64, to_base64, utf8
from bimark_provenance.keys import Key, Secret
from bimark_provenance.registry.records.statements import personal_secret
from bimark_provenance.registry.records.users import User

# The stored format fixes these, and the word "label" from which the secret is derived.
_PREFIX, _CONTEXT = "encrypted:", "label/1"
_PADDING = 32  # A size would tell a short name from a long one.


def free_text_secret(key: Key, tenant: str, owner_id: str, user: User | None) -> Secret:
    """The secret for one record's tags or one hold's reason. Erasing the user destroys it."""
    return personal_secret(key, tenant, user).derive("label", owner_id)


def encrypt_free_text(secret: Secret, text: str) -> str:
    """The stored form, which fits the column that once held the text."""
    plain = utf8(text)
    padded = plain.ljust(-(-len(plain) // _PADDING) * _PADDING, b"\0")
    return _PREFIX + to_base64(secret.encrypt(padded, _CONTEXT))


def decrypt_free_text(secret: Secret, stored: str) -> str | None:
    """Undo :func:`encrypt_free_text`, or return None if this is not what it gave."""
    try:
        encrypted = from_base64(stored.removeprefix(_PREFIX))
    except ValueError:
        return None
    plain = secret.decrypt(encrypted, _CONTEXT)
    return None if plain is None else plain.rstrip(b"\0").decode("utf-8", "surrogatepass")


def stored_tags(
    key: Key | None, tenant: str, record_id: str, user: User | None, stored: str | None
) -> str | None:
    """A record's tags as JSON, or None if it has none that can be read."""
    if not isinstance(stored, str) or not stored.startswith(_PREFIX):
        return stored  # Earlier releases stored the text itself.
    if key is None:
        return None
    return decrypt_free_text(free_text_secret(key, tenant, record_id, user), stored)
