"""The append-only ledger, with its tree, its checkpoints and its events."""

from bimark_provenance.registry.ledger.tree import (
    CHECKPOINT,
    STORED_LEVEL_STEP,
    Checkpoint,
    StoredTree,
    enqueue,
    entry_hash,
    latest_checkpoint,
    seal,
)

__all__ = [
    "CHECKPOINT",
    "STORED_LEVEL_STEP",
    "Checkpoint",
    "StoredTree",
    "enqueue",
    "entry_hash",
    "latest_checkpoint",
    "seal",
]
