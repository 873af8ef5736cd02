"""Master secrets, oldest first. Write with the newest key and read with any."""

from __future__ import annotations

import hmac
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import lru_cache
from typing import Literal

from bimark_provenance.base.forks import cached_property
from bimark_provenance.errors import InputError, KeyringError
from bimark_provenance.keys.secret import Secret

Purpose = Literal[
    "watermark",  # token sides and coins
    "message",  # tags and the packed permutation
    "ticket",  # requests to a vLLM server
    "record",  # stamps on rows
    "digest",  # digests of prompts, outputs and audited texts
    "passage",  # passage fingerprints
    "user-index",  # finding a user's row
    "user-box",  # encrypting a user's id
    "sign-in",  # what a browser keeps while it is at an identity provider
    "signing",  # the Ed25519 seed
]


@dataclass(frozen=True, kw_only=True)
class Key:
    """One master secret and its history."""

    secret: Secret = field(repr=False)
    created_at: datetime
    revoked_at: datetime | None = None

    @cached_property
    def id(self) -> str:
        """A public name, derived from the secret so that a damaged secret is noticed."""
        return self.secret.derive("key-id").reveal()[:8].hex()

    def subkey(self, purpose: Purpose, tenant: str | None = None) -> Secret:
        """The secret for one purpose, and for one tenant if given."""
        return _subkey(self.secret, purpose, tenant)


@lru_cache(maxsize=1024)
def _subkey(master: Secret, purpose: Purpose, tenant: str | None) -> Secret:
    subkey = master.derive(purpose)
    return subkey if tenant is None else subkey.derive("tenant", tenant)


@dataclass(frozen=True)
class Keyring:
    """Every key that the registry was ever written with.

    Attributes:
        keys: Oldest first.
        revoked_tokens: When each access token was revoked, by its id. Kept here as well as in
            the registry, a revocation outlasts a restore of the database.
    """

    keys: tuple[Key, ...]
    revoked_tokens: Mapping[str, datetime] = field(default_factory=dict, compare=False)

    @classmethod
    def generate(cls, now: datetime) -> Keyring:
        """A keyring with one new key."""
        return cls(()).rotated(now)

    @property
    def active(self) -> Key:
        """The key that new text is marked with."""
        return self.keys[-1]

    def find(self, key_id: str) -> Key | None:
        """The key with this id, if the keyring has it."""
        return next((key for key in self.keys if key.id == key_id), None)

    def get(self, key_id: str) -> Key:
        """The key with this id, which the registry was written with."""
        key = self.find(key_id)
        if key is None:
            raise KeyringError(
                f"The registry was written with key {key_id}, which is not in the keyring. "
                "Restore the keyring from a backup, or point BIMARK_HOME at the right folder."
            )
        return key

    def stamp(self, *parts: object) -> bytes:
        """Authenticate ``parts``. The result is the active key's id, followed by a MAC."""
        return _stamp(self.active, parts)

    def stamped(self, stamp: bytes | None, *parts: object) -> bool:
        """Whether ``stamp`` is the :meth:`stamp` of ``parts`` under any of the keys."""
        if not isinstance(stamp, bytes) or (key := self.find(stamp_key_id(stamp))) is None:
            return False
        return hmac.compare_digest(stamp, _stamp(key, parts))

    def rotated(self, now: datetime) -> Keyring:
        """This keyring with a new active key."""
        return replace(self, keys=(*self.keys, Key(secret=Secret.generate(), created_at=now)))

    def revoked(self, key_id: str, now: datetime) -> Keyring:
        """This keyring with one key flagged as revoked, and rotated if that key was active."""
        target = self.find(key_id)
        if target is None:
            known = ", ".join(key.id for key in self.keys)
            raise InputError(f"The keyring has no key {key_id!r}. Its keys are {known}.")
        if target.revoked_at is not None:
            return self
        keys = tuple(replace(key, revoked_at=now) if key is target else key for key in self.keys)
        flagged = replace(self, keys=keys)
        return flagged.rotated(now) if target is self.active else flagged

    def without_tokens(self, token_ids: Iterable[str], now: datetime) -> Keyring:
        """This keyring with these tokens noted as revoked."""
        return replace(
            self, revoked_tokens={**dict.fromkeys(token_ids, now), **self.revoked_tokens}
        )


def stamp_key_id(stamp: bytes) -> str:
    """The id of the key that a stamp claims to be from. :meth:`Keyring.stamped` checks that."""
    return stamp[:8].hex()


def _stamp(key: Key, parts: tuple[object, ...]) -> bytes:
    return bytes.fromhex(key.id) + key.subkey("record").mac(*parts)[:16]
