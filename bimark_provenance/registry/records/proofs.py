"""Check records against the ledger, and prove one's inclusion to someone with only a public key."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa

from bimark_provenance.errors import NotFoundError, RegistryError, SignatureError
from bimark_provenance.keys import Keyring, Secret
from bimark_provenance.keys.signing import PublicKeys
from bimark_provenance.registry.database import tables
from bimark_provenance.registry.findings import Finding
from bimark_provenance.registry.ledger import (
    Checkpoint,
    StoredTree,
    entry_hash,
    latest_checkpoint,
    merkle,
)
from bimark_provenance.registry.names import parse_id
from bimark_provenance.registry.records import statements
from bimark_provenance.registry.records.reader import StoredRecord, stored_record
from bimark_provenance.registry.registry import Registry

PROOF = "bimark.inclusion-proof.v1"


class Entry(NamedTuple):
    """A ledger entry. It has no position while it awaits sealing."""

    kind: str
    digest: bytes
    position: int | None


def ledger_entries(connection: sa.Connection, ids: Sequence[str]) -> dict[str, list[Entry]]:
    """What the ledger holds, sealed or queued, about each of these records or events."""
    found = defaultdict(list)
    for table in (tables.leaves, tables.queue):
        place = table.c.position if table is tables.leaves else sa.null()
        query = sa.select(table.c.entry_id, table.c.kind, table.c.digest, place)
        rows = connection.execute(query.where(_is_in(connection, table.c.entry_id, ids))).all()
        for entry_id, kind, digest, position in rows:
            found[entry_id].append(Entry(kind, digest, position))
    return found


def _is_in(
    connection: sa.Connection, column: sa.Column[str], ids: Sequence[str]
) -> sa.ColumnElement[bool]:
    if connection.dialect.name == "sqlite":
        return column.in_(ids)
    # Binding each id costs the driver more than it costs the server to look it up.
    return column == sa.any_(sa.cast(sa.literal(f"{{{','.join(ids)}}}"), sa.ARRAY(sa.Uuid)))


def compare(expected: Mapping[str, bytes], entries: Sequence[Entry]) -> list[Finding]:
    """How a row's digests, by kind, fail to be exactly its ledger entries."""
    if not entries:
        return [Finding.NOT_IN_LEDGER]
    in_ledger = {entry.kind: entry.digest for entry in entries}
    same = in_ledger == expected and len(entries) == len(expected)
    return [] if same else [Finding.DIFFERS_FROM_LEDGER]


class LedgerCheck:
    """Follows rows up to the signed root, which catches even a key holder's edit."""

    def __init__(self, connection: sa.Connection, keyring: Keyring) -> None:
        self._tree = StoredTree(connection)
        try:
            self._checkpoint = latest_checkpoint(connection, PublicKeys.of(keyring))
        except SignatureError:
            self._checkpoint = None

    def proves(self, entry_id: str, entries: Sequence[Entry]) -> bool:
        """Whether each of a row's entries leads to that root, or still awaits sealing."""
        sealed = (entry for entry in entries if entry.position is not None)
        return all(_path(self._tree, self._checkpoint, entry_id, it) is not None for it in sealed)


def check_in_ledger(
    connection: sa.Connection, keyring: Keyring, records: Sequence[StoredRecord]
) -> list[StoredRecord]:
    """The records, each with any problems that the ledger shows it to have."""
    entries = ledger_entries(connection, [stored.record.id for stored in records])
    ledger, checked = LedgerCheck(connection, keyring), []
    for stored in records:
        of_record = entries[stored.record.id]
        problems = [] if stored.record.problems else compare(stored.digests, of_record)
        if not ledger.proves(stored.record.id, of_record):
            problems.append(Finding.ENTRY_UNPROVEN)
        checked.append(stored.with_problems(problems))
    return checked


def checked_record(connection: sa.Connection, registry: Registry, record_id: str) -> StoredRecord:
    """The tenant's record with this id, with whatever the ledger has against it."""
    if (stored := stored_record(connection, registry, record_id)) is None:
        raise NotFoundError(f"There is no record {record_id}.")
    return check_in_ledger(connection, registry.keyring, [stored])[0]


def inclusion_proofs(registry: Registry, record_ids: Sequence[str]) -> dict[str, dict[str, Any]]:
    """A proof for each record, by its id as it was given. Any that is unsealed is sealed."""
    with registry.read() as connection:
        ids = [parse_id("record", record_id) for record_id in record_ids]
        entries = ledger_entries(connection, ids).values()
    if any(entry.position is None for item in entries for entry in item):
        registry.deployment.seal()
    with registry.database.read() as connection:
        return {record_id: _prove(connection, registry, record_id) for record_id in record_ids}


def _prove(connection: sa.Connection, registry: Registry, record_id: str) -> dict[str, Any]:
    """An inclusion proof of the record's latest sealed statement. It discloses the user id."""
    stored = checked_record(connection, registry, record_id)
    record, keyring = stored.record, registry.keyring
    if record.problems:
        raise RegistryError(f"Record {record.id} is {record.problems[0]}. Run `bimark verify`.")
    entries = ledger_entries(connection, [record.id])[record.id]
    sealed = [entry for entry in entries if entry.position is not None]
    checkpoint = latest_checkpoint(connection, PublicKeys.of(keyring))
    if not sealed or checkpoint is None:
        raise RegistryError(f"Record {record.id} is not sealed yet. Run `bimark seal`.")
    entry = max(sealed, key=lambda entry: entry.kind == statements.FINISHED)
    path = _path(StoredTree(connection), checkpoint, record.id, entry) or []
    salt = statements.user_salt(keyring.get(record.key_id), stored.row, stored.user)
    erased = record.user_state == "erased"
    return {
        "type": PROOF,
        "start": stored.statements[statements.STARTED],
        "finish": stored.statements[entry.kind] if entry.kind == statements.FINISHED else None,
        "user": None if erased else {"id": record.user_id, "salt": salt.reveal().hex()},
        "position": entry.position,
        "path": [node.hex() for node in path],
        "checkpoint": checkpoint.envelope,
    }


def verify_proof(keys: PublicKeys, proof: Mapping[str, Any]) -> Checkpoint:
    """Check a proof offline, and return the checkpoint that it leads to."""
    try:
        # 1. The checkpoint is signed.
        checkpoint = Checkpoint.open(keys, proof["checkpoint"])
        # 2. The statements belong together.
        start, finish, user = proof["start"], proof["finish"], proof["user"]
        start_digest = statements.digest(start, start["format"])
        chained = finish is None or finish["start"] == start_digest.hex()
        # 3. The last of them is a leaf under the checkpoint's root.
        kind = statements.STARTED if finish is None else statements.FINISHED
        leaf = entry_hash(kind, start["id"], statements.digest(finish or start, start["format"]))
        path = [bytes.fromhex(node) for node in proof["path"]]
        root = merkle.root_from_path(leaf, proof["position"], checkpoint.size, path)
        # 4. The user is the one that the record committed to.
        committed = user is None or start["user_commitment"] == (
            statements.user_commitment(Secret(bytes.fromhex(user["salt"])), user["id"]).hex()
        )
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, RecursionError):
        raise SignatureError("The inclusion proof is malformed.") from None
    if not chained or root != checkpoint.root:
        raise SignatureError("The record in the proof is not in the signed ledger.")
    if not committed:
        raise SignatureError("The user in the proof is not the record's user.")
    return checkpoint


def _path(
    tree: StoredTree, checkpoint: Checkpoint | None, entry_id: str, entry: Entry
) -> list[bytes] | None:
    if checkpoint is None or entry.position is None:
        return None
    path = merkle.inclusion_path(tree, entry.position, checkpoint.size)
    leaf = entry_hash(entry.kind, entry_id, entry.digest)
    root = merkle.root_from_path(leaf, entry.position, checkpoint.size, path)
    return path if root == checkpoint.root else None
