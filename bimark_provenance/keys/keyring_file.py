"""The keyring's file: JSON, which is plain, under a passphrase or wrapped by a key service."""

import json
import operator
import secrets
import unicodedata
from datetime import datetime
from typing import Any

from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from bimark_provenance.base.canonical import from_base64, timestamp, to_base64, utf8
from bimark_provenance.errors import KeyringError
from bimark_provenance.keys.keyring import Key, Keyring
from bimark_provenance.keys.secret import SIZE, Secret
from bimark_provenance.keys.services import KeyService

#: Only a wrapped keyring has the second, so that earlier releases still read the others.
FORMAT, WRAPPED_FORMAT = 1, 2
#: A passphrase, a key service or nothing.
Protection = str | KeyService | None

_SCRYPT_COST = 2**17
#: The member that holds the encrypted keys. The stored format fixes its name.
_CIPHERTEXT = "sealed"
_RESTORE = "Restore it from a backup."


def dump_keyring(keyring: Keyring, protection: Protection = None) -> bytes:
    """The contents of a keyring file."""
    keys = [
        {
            "id": key.id,
            "secret": to_base64(key.secret.reveal()),
            "created_at": timestamp(key.created_at),
            "revoked_at": key.revoked_at and timestamp(key.revoked_at),
        }
        for key in keyring.keys
    ]
    body: dict[str, Any] = {"keys": keys}
    if revoked := keyring.revoked_tokens:
        body["revoked_tokens"] = {name: timestamp(moment) for name, moment in revoked.items()}
    if isinstance(protection, KeyService):
        secret = Secret.generate()
        body = {
            "bimark_keyring": WRAPPED_FORMAT,
            "key_service": protection.uri,
            "wrapped": to_base64(protection.wrap(secret.reveal())),
            _CIPHERTEXT: to_base64(secret.encrypt(json.dumps(body).encode(), "keyring")),
        }
    elif protection:
        salt = secrets.token_bytes(16)
        secret = _passphrase_secret(protection, salt)
        encrypted = secret.encrypt(json.dumps(body).encode(), "keyring")
        body = {"scrypt_salt": to_base64(salt), _CIPHERTEXT: to_base64(encrypted)}
    return json.dumps({"bimark_keyring": FORMAT, **body}, indent=2).encode() + b"\n"


def load_keyring(contents: bytes, passphrase: str | None, where: str) -> tuple[Keyring, Protection]:
    """Read a keyring file, and say how it was protected. ``where`` names it in errors."""
    try:
        body = json.loads(contents)
        if operator.index(body["bimark_keyring"]) > WRAPPED_FORMAT:
            raise KeyringError(
                f"The keyring {where} has a newer format than this release reads. "
                "Upgrade bimark-provenance."
            )
        protection: Protection = None
        if body["bimark_keyring"] == WRAPPED_FORMAT:
            protection = service = KeyService(body["key_service"])
            secret = Secret(service.unwrap(from_base64(body["wrapped"])))
            plain = json.loads(secret.decrypt(from_base64(body[_CIPHERTEXT]), "keyring") or b"")
        elif body["bimark_keyring"] != FORMAT:
            raise ValueError("No release wrote this format.")
        elif _CIPHERTEXT in body:
            protection, plain = passphrase, _decrypt_with_passphrase(body, passphrase, where)
        else:
            plain = body
        keys = tuple(_read_key(entry, where) for entry in plain["keys"])
        revoked = dict(plain.get("revoked_tokens", {})).items()
        keyring = Keyring(keys, {name: datetime.fromisoformat(moment) for name, moment in revoked})
        if keyring.keys and keyring.active.revoked_at is None:
            return keyring, protection
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        pass  # Raising out here drops the cause, which holds the file's contents.
    raise KeyringError(f"The keyring {where} is damaged or is not a keyring. {_RESTORE}")


def _decrypt_with_passphrase(body: dict[str, Any], passphrase: str | None, where: str) -> Any:
    if not passphrase:
        raise KeyringError(
            f"The keyring {where} is protected by a passphrase. "
            "Set BIMARK_PASSPHRASE or BIMARK_PASSPHRASE_FILE."
        )
    secret = _passphrase_secret(passphrase, from_base64(body["scrypt_salt"]))
    plaintext = secret.decrypt(from_base64(body[_CIPHERTEXT]), "keyring")
    if plaintext is None:
        raise KeyringError(
            f"The passphrase does not open the keyring {where}. Check BIMARK_PASSPHRASE; "
            "if it is right, the file is damaged and must be restored from a backup."
        )
    return json.loads(plaintext)


def _read_key(entry: dict[str, Any], where: str) -> Key:
    key = Key(
        secret=Secret(from_base64(entry["secret"])),
        created_at=datetime.fromisoformat(entry["created_at"]),
        revoked_at=datetime.fromisoformat(entry["revoked_at"]) if entry["revoked_at"] else None,
    )
    if key.id != entry["id"]:
        raise KeyringError(f"A key in the keyring {where} does not match its id. {_RESTORE}")
    return key


def _passphrase_secret(passphrase: str, salt: bytes) -> Secret:
    # Keyboards differ in how they compose accented letters.
    typed = utf8(unicodedata.normalize("NFC", passphrase))
    return Secret(Scrypt(salt, SIZE, n=_SCRYPT_COST, r=8, p=1).derive(typed))
