"""List, rotate and revoke keys, in the keyring and the registry together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

from bimark_provenance.keys import Keyring
from bimark_provenance.registry.ledger.key_history import KeyInfo, key_history
from bimark_provenance.registry.registry import Registry


@dataclass(frozen=True)
class KeyRotation:
    """The deployment's keys, which span all tenants."""

    registry: Registry

    def history(self) -> list[KeyInfo]:
        """Every key, oldest first, without its secret."""
        keyring = self.registry.deployment.for_reading()
        with self.registry.database.read() as connection:
            return key_history(connection, keyring)

    def rotate(self) -> str:
        """Add a key for new text, and return its id."""
        return self._change(lambda keyring: keyring.rotated(datetime.now(UTC)))

    def revoke(self, key_id: str) -> str:
        """Flag a key as compromised, and return the id of the key that is then active."""
        return self._change(lambda keyring: keyring.revoked(key_id, datetime.now(UTC)))

    def _change(self, change: Callable[[Keyring], Keyring]) -> str:
        self.registry.checked().deployment.keys.update(change)
        active = self.registry.deployment.for_writing().active.id
        self.registry.deployment.sealer.flush()
        return active
