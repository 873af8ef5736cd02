"""Ed25519 signatures in JWS compact form (RFC 7515, 8037 and 9864), and their public keys."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from typing import Any, NamedTuple

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from jwt import PyJWS, PyJWTError
from jwt.algorithms import OKPAlgorithm

from bimark_provenance.base.canonical import canonical_json, from_base64, timestamp, to_base64
from bimark_provenance.errors import InputError, SignatureError, UnknownKeyError
from bimark_provenance.keys.keyring import Key, Keyring

#: Two names for one signature. RFC 9864 prefers the second, which some libraries do not know.
_ALGORITHMS = ("EdDSA", "Ed25519")
_JWS = PyJWS(algorithms=[])
for _name in _ALGORITHMS:
    _JWS.register_algorithm(_name, OKPAlgorithm())


def signing_algorithm() -> str:
    """The name that new signatures carry, from ``BIMARK_JWS_ALGORITHM``."""
    name = os.environ.get("BIMARK_JWS_ALGORITHM") or _ALGORITHMS[0]
    if name not in _ALGORITHMS:
        raise InputError(f"BIMARK_JWS_ALGORITHM must be 'EdDSA' or 'Ed25519', not {name!r}.")
    return name


def sign(key: Key, statement: dict[str, Any]) -> str:
    """Sign a statement. Its ``type`` member keeps one kind from passing as another."""
    headers = {"kid": key.id, "typ": "JOSE"}
    return _JWS.encode(canonical_json(statement), private_key(key), signing_algorithm(), headers)


class Verified(NamedTuple):
    """A statement whose signature is valid."""

    statement: dict[str, Any]
    key_id: str
    revoked_at: str | None


@dataclass(frozen=True)
class PublicKeys:
    """What a third party needs to check signatures: a JSON Web Key Set."""

    jwks: dict[str, Any]

    @classmethod
    def of(cls, keyring: Keyring) -> PublicKeys:
        """The public half of every key in the keyring."""
        keys = [
            {
                "kty": "OKP",
                "crv": "Ed25519",
                "use": "sig",
                "kid": key.id,
                "x": to_base64(private_key(key).public_key().public_bytes_raw()),
            }
            | ({"revoked_at": timestamp(key.revoked_at)} if key.revoked_at else {})
            for key in keyring.keys
        ]
        return cls({"keys": keys})

    @classmethod
    def parse(cls, contents: str | bytes) -> PublicKeys:
        """Read the output of ``bimark keys public``."""
        try:
            keys = cls(json.loads(contents))
            if all(_public_key(jwk) and jwk["kid"] for jwk in keys.jwks["keys"]):
                return keys
        except (ValueError, KeyError, TypeError, RecursionError):
            pass  # A keyring given by mistake must not be kept in the exception's cause.
        raise InputError("This is not a public key file. Make one with `bimark keys public`.")

    def verify(self, envelope: str, statement_type: str | None = None) -> Verified:
        """Check a signature, and that the statement is of the expected type."""
        try:
            key_id = _JWS.get_unverified_header(envelope).get("kid")
            jwk = next((jwk for jwk in self.jwks["keys"] if jwk["kid"] == key_id), None)
            if jwk is None:
                raise UnknownKeyError(
                    f"It names the signing key {str(key_id)[:32]!r}, which is not among the public "
                    "keys. If the keys were rotated, export the public keys again."
                )
            statement = json.loads(_JWS.decode(envelope, _public_key(jwk), _ALGORITHMS))
        except (PyJWTError, ValueError, TypeError):
            raise SignatureError("Its signature does not match its contents.") from None
        if statement_type is not None and statement.get("type") != statement_type:
            raise SignatureError(f"It is a signed {statement.get('type')}, not {statement_type}.")
        return Verified(statement, jwk["kid"], jwk.get("revoked_at"))


def private_key(key: Key) -> Ed25519PrivateKey:
    """The Ed25519 key that a master key signs with."""
    return Ed25519PrivateKey.from_private_bytes(key.subkey("signing").reveal())


def _public_key(jwk: dict[str, Any]) -> Ed25519PublicKey:
    return Ed25519PublicKey.from_public_bytes(from_base64(jwk["x"]))
