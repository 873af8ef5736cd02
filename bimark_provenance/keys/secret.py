"""A 32-byte key that derives, authenticates and encrypts, and stays out of reprs and pickles."""

from __future__ import annotations

import secrets
from typing import NoReturn

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes, hmac
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

from bimark_provenance.base.canonical import canonical_json

SIZE = 32
_NONCE_SIZE = 12


class Secret:
    """A uniformly random key. Use each one for a single purpose, and :meth:`derive` others."""

    __slots__ = ("_material",)

    def __init__(self, material: bytes) -> None:
        if len(material) != SIZE:
            raise ValueError(f"A secret has {SIZE} bytes.")
        self._material = material

    @classmethod
    def generate(cls) -> Secret:
        """A new secret from the operating system's generator."""
        return cls(secrets.token_bytes(SIZE))

    def __repr__(self) -> str:
        return "Secret(<hidden>)"

    def __reduce__(self) -> NoReturn:
        raise TypeError("A Secret cannot be pickled or copied.")

    def reveal(self) -> bytes:
        """The bytes, for a cipher or a keyring file."""
        return self._material

    def derive(self, *labels: str) -> Secret:
        """An independent secret for each sequence of labels (HKDF-Expand with SHA-256)."""
        info = canonical_json(["bimark/1", *labels])
        return Secret(HKDFExpand(hashes.SHA256(), SIZE, info).derive(self._material))

    def mac(self, *parts: object) -> bytes:
        """HMAC-SHA-256 over the parts as one JSON array, so that their boundaries are fixed."""
        code = hmac.HMAC(self._material, hashes.SHA256())
        code.update(canonical_json(parts))
        return code.finalize()

    def blocks(self, digests: bytes) -> bytes:
        """A PRF on many 16-byte digests at once: AES-256 on each."""
        return Cipher(algorithms.AES256(self._material), modes.ECB()).encryptor().update(digests)

    def encrypt(self, plaintext: bytes, *context: object) -> bytes:
        """AES-256-GCM under a random nonce, which leads the result, and bound to ``context``."""
        nonce = secrets.token_bytes(_NONCE_SIZE)
        return nonce + AESGCM(self._material).encrypt(nonce, plaintext, canonical_json(context))

    def decrypt(self, encrypted: bytes, *context: object) -> bytes | None:
        """Undo :meth:`encrypt`, or return None if the key, data or context is not the same."""
        nonce, ciphertext = encrypted[:_NONCE_SIZE], encrypted[_NONCE_SIZE:]
        try:
            return AESGCM(self._material).decrypt(nonce, ciphertext, canonical_json(context))
        except (InvalidTag, ValueError):
            return None
