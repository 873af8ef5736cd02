"""Checkpoints, proofs and the check of the whole registry."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from bimark_provenance.errors import InputError
from bimark_provenance.keys.signing import PublicKeys
from bimark_provenance.registry import ledger
from bimark_provenance.registry.database import ReadOnlyError
from bimark_provenance.registry.integrity.verify import Verification, verify_registry
from bimark_provenance.registry.ledger.consistency import prove_consistency
from bimark_provenance.registry.names import parse_id
from bimark_provenance.registry.records import proofs
from bimark_provenance.registry.records.finder import checked_record
from bimark_provenance.registry.registry import Registry


@dataclass(frozen=True)
class Evidence:
    """What the ledger can show to others. The ledger spans all tenants."""

    registry: Registry

    def public_keys(self) -> PublicKeys:
        """The keys that check all of it, with those that were revoked flagged."""
        return PublicKeys.of(self.registry.deployment.keyring_with_revocations())

    def seal(self) -> str | None:
        """Seal all that is queued, and return the newest checkpoint as a JWS."""
        checkpoint = self.registry.checked().deployment.seal()
        return None if checkpoint is None else checkpoint.envelope

    def verify(
        self, checkpoints: Sequence[str], progress: Callable[[int], None], only_new: bool
    ) -> Verification:
        """Check every record and event, also against exported ``checkpoints``."""
        if only_new and not checkpoints:
            raise InputError("Checking only what is new takes a checkpoint to start from.")
        registry, keys = self.registry.checked(), self.public_keys()
        exported = [ledger.Checkpoint.open(keys, envelope.strip()) for envelope in checkpoints]
        return verify_registry(registry, exported, progress, only_new=only_new)

    def inclusion_proofs(self, record_ids: Sequence[str]) -> dict[str, dict[str, Any]]:
        """A proof for each record, by its id as it was given. Any that is unsealed is sealed."""
        registry = self.registry.checked()
        with registry.database.read() as connection:
            ids = [parse_id("record", record_id) for record_id in record_ids]
            entries = proofs.ledger_entries(connection, ids).values()
        if any(entry.position is None for item in entries for entry in item):
            registry.deployment.seal()
        with registry.database.read() as connection:
            return {
                name: proofs.prove(
                    connection, registry.keyring, checked_record(connection, registry, name)
                )
                for name in record_ids
            }

    def consistency_proof(self, checkpoint: str) -> dict[str, Any]:
        """A proof that the ledger has only grown since a checkpoint."""
        registry = self.registry.checked()
        with suppress(ReadOnlyError):  # On a replica, the newest checkpoint there is has to do.
            registry.deployment.seal()
        with registry.database.read() as connection:
            keys = PublicKeys.of(registry.keyring)
            return prove_consistency(connection, keys, checkpoint.strip())
