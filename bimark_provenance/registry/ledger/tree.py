"""The ledger's stored tree: queue entries, seal them into it, and read its signed checkpoints."""

from __future__ import annotations

import time
from datetime import UTC, datetime
from typing import Any, NamedTuple

import sqlalchemy as sa

from bimark_provenance.base.canonical import canonical_json, timestamp
from bimark_provenance.errors import KeyringError, RegistryError, SignatureError
from bimark_provenance.keys import Key, Keyring, KeyringStore
from bimark_provenance.keys.signing import PublicKeys, sign
from bimark_provenance.registry.database import ConflictError, Database, tables
from bimark_provenance.registry.ledger import merkle

CHECKPOINT = "bimark.checkpoint.v1"
STORED_LEVEL_STEP = 4
_SEAL_BATCH = 1000  # Small enough that a SQLite writer never notices the lock.

_ENQUEUE = tables.queue.insert().inline()


class Checkpoint(NamedTuple):
    """A signed size and root. Whoever keeps one can later detect a rewritten history."""

    size: int
    root: bytes
    envelope: str

    @classmethod
    def open(cls, keys: PublicKeys, envelope: str) -> Checkpoint:
        """Check the signature and read the statement."""
        statement = keys.verify(envelope, CHECKPOINT).statement
        return cls(statement["size"], bytes.fromhex(statement["root"]), envelope)


def enqueue(connection: sa.Connection, kind: str, entry_id: str, digest: bytes) -> None:
    """Queue a statement's digest, in the transaction that makes the statement true."""
    connection.execute(_ENQUEUE, {"kind": kind, "entry_id": entry_id, "digest": digest})


def entry_hash(kind: str, entry_id: str, digest: bytes) -> bytes:
    """The leaf hash of a ledger entry."""
    plain = digest.hex() if isinstance(digest, bytes) else None
    return merkle.leaf_hash(canonical_json([str(kind), str(entry_id), plain]))


def latest_checkpoint(connection: sa.Connection, keys: PublicKeys) -> Checkpoint | None:
    """The newest checkpoint, with its signature checked."""
    table = tables.checkpoints
    envelope = connection.scalar(sa.select(table.c.envelope).order_by(table.c.size.desc()).limit(1))
    return None if envelope is None else Checkpoint.open(keys, envelope)


class StoredTree:
    """Reads subtree roots from the database, a run of up to 16 siblings at a time."""

    def __init__(self, connection: sa.Connection) -> None:
        self._connection = connection
        self._runs: dict[tuple[int, int], dict[int, bytes]] = {}

    def __call__(self, level: int, position: int) -> bytes:
        if level % STORED_LEVEL_STEP:
            left, right = self(level - 1, 2 * position), self(level - 1, 2 * position + 1)
            return merkle.node_hash(left, right)
        first = position >> STORED_LEVEL_STEP << STORED_LEVEL_STEP
        if (level, first) not in self._runs:
            self._runs[level, first] = self._read(level, first)
        # A missing node must fail the comparison with the signed root, like a wrong one.
        node = self._runs[level, first].get(position)
        return node if isinstance(node, bytes) else b""

    def _read(self, level: int, first: int) -> dict[int, bytes]:
        table = tables.nodes if level else tables.leaves
        last = first + (1 << STORED_LEVEL_STEP) - 1
        query = table.select().where(table.c.position.between(first, last))
        if level:
            rows = self._connection.execute(query.where(table.c.level == level))
            return {row.position: row.hash for row in rows}
        rows = self._connection.execute(query)
        return {row.position: entry_hash(row.kind, row.entry_id, row.digest) for row in rows}


def seal(database: Database, keys: KeyringStore) -> Checkpoint | None:
    """Seal all that is queued now, and return the newest checkpoint. Any process may call it."""
    with database.read() as connection:
        last_queued = connection.scalar(sa.select(sa.func.max(tables.queue.c.seq))) or 0
    queued = tables.queue.select().where(tables.queue.c.seq <= last_queued)
    lost_race_at = None
    while True:
        with database.read() as connection:
            keyring = keys.load()  # After the snapshot, so that it has every key in there.
            try:
                checkpoint = latest_checkpoint(connection, PublicKeys.of(keyring))
            except SignatureError as error:
                listed = connection.scalars(sa.select(tables.keys.c.id))
                if missing := [key_id for key_id in listed if keyring.find(key_id) is None]:
                    raise KeyringError(
                        f"The keyring {keys.where} does not have key {missing[-1]} yet. New "
                        "records are still kept, and a host that has the key will seal them."
                    ) from None
                raise _cannot_seal(f"its newest checkpoint does not verify. {error}") from error
            entries = list(
                connection.execute(queued.order_by(tables.queue.c.seq).limit(_SEAL_BATCH))
            )
            if not entries:
                return checkpoint
            tree = merkle.frontier(StoredTree(connection), 0, checkpoint.size if checkpoint else 0)
            key = _signing_key(connection, keyring)
        # Signing on top of an altered tree would vouch for the alteration.
        if checkpoint is not None and tree.root() != checkpoint.root:
            raise _cannot_seal("its tree does not match its newest checkpoint.")
        if lost_race_at == tree.size:
            raise _cannot_seal("it has entries beyond its newest checkpoint.")
        size, began = tree.size, time.monotonic()
        try:
            _extend(database, key, tree, entries)
        except ConflictError:
            lost_race_at = size
        if len(entries) == _SEAL_BATCH:
            database.yield_to_writers(time.monotonic() - began)


def _signing_key(connection: sa.Connection, keyring: Keyring) -> Key:
    """The newest key that the registry lists. Other hosts could not verify a later one."""
    listed = {row.id: row.revoked_at for row in connection.execute(tables.keys.select())}
    unrevoked = [key for key in keyring.keys if not key.revoked_at and not listed.get(key.id)]
    if not unrevoked:
        raise _cannot_seal("every key in this host's keyring has been revoked.")
    return next((key for key in reversed(unrevoked) if key.id in listed), unrevoked[-1])


def _extend(
    database: Database, key: Key, tree: merkle.Frontier, entries: list[sa.Row[*tuple[Any, ...]]]
) -> None:
    previous_size, leaves, nodes = tree.size, [], []
    for _, kind, entry_id, digest in entries:
        leaves.append({"position": tree.size, "kind": kind, "entry_id": entry_id, "digest": digest})
        nodes += [
            {"level": level, "position": position, "hash": node}
            for level, position, node in tree.append(entry_hash(kind, entry_id, digest))
            if level % STORED_LEVEL_STEP == 0
        ]
    statement = {
        "type": CHECKPOINT,
        "size": tree.size,
        "root": tree.root().hex(),
        "issued_at": timestamp(datetime.now(UTC)),
    }
    envelope = sign(key, statement)
    with database.write() as connection:
        connection.execute(
            tables.checkpoints.insert(),
            {"size": tree.size, "previous_size": previous_size, "envelope": envelope},
        )
        insert = tables.leaves.insert()
        if not database.is_sqlite:  # With RETURNING, SQLAlchemy sends all rows in one statement.
            insert = insert.returning(tables.leaves.c.position)
        connection.execute(insert, leaves)
        if nodes:
            connection.execute(tables.nodes.insert(), nodes)
        sealed = tables.queue.c.seq.in_([entry.seq for entry in entries])
        connection.execute(tables.queue.delete().where(sealed))


def _cannot_seal(cause: str) -> RegistryError:
    return RegistryError(
        f"The ledger cannot be sealed, because {cause} New records are still kept. "
        "Run `bimark verify` with the current keyring."
    )
