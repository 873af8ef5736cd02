"""Prove to someone who kept an old checkpoint that the ledger has only grown since."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa

from bimark_provenance.errors import SignatureError
from bimark_provenance.keys.signing import PublicKeys
from bimark_provenance.registry.ledger import merkle
from bimark_provenance.registry.ledger.tree import Checkpoint, StoredTree, latest_checkpoint

CONSISTENCY_PROOF = "bimark.consistency-proof.v1"


def prove_consistency(connection: sa.Connection, keys: PublicKeys, kept: str) -> dict[str, Any]:
    """A proof that the newest checkpoint extends the ``kept`` one."""
    old, new = Checkpoint.open(keys, kept), latest_checkpoint(connection, keys)
    if new is not None and old.size <= new.size:
        path = merkle.consistency_path(StoredTree(connection), old.size, new.size)
        if merkle.is_consistent(old.size, old.root, new.size, new.root, path):
            return {
                "type": CONSISTENCY_PROOF,
                "old_checkpoint": old.envelope,
                "checkpoint": new.envelope,
                "path": [node.hex() for node in path],
            }
    raise SignatureError(
        f"The ledger does not extend the checkpoint of {old.size:,} entries. It was rolled back "
        "or rewritten, or this is a copy that lags. Run `bimark verify --checkpoint` with it."
    )


def verify_consistency(keys: PublicKeys, proof: Mapping[str, Any]) -> tuple[Checkpoint, Checkpoint]:
    """Check a proof offline, and return its old checkpoint and its new one."""
    try:
        old, new = (Checkpoint.open(keys, proof[name]) for name in ("old_checkpoint", "checkpoint"))
        path = [bytes.fromhex(node) for node in proof["path"]]
    except (KeyError, TypeError, ValueError, AttributeError):
        raise SignatureError("The consistency proof is malformed.") from None
    if not merkle.is_consistent(old.size, old.root, new.size, new.root, path):
        raise SignatureError("Its newer checkpoint does not extend its older one.")
    return old, new
