"""Checkpoints, proofs and the check of the whole registry."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bimark_provenance.registry.records import proofs
from bimark_provenance.registry.registry import Registry


@dataclass(frozen=True)
class Evidence:
    """What the ledger can show to others. The ledger spans all tenants."""

    registry: Registry

    def inclusion_proofs(self, record_ids: Sequence[str]) -> dict[str, dict[str, Any]]:
        """A proof for each record, by its id as it was given. Any that is unsealed is sealed."""
        return proofs.inclusion_proofs(self.registry, record_ids)
