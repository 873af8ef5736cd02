"""Fill a registry with copies of its records that pass `bimark verify`, unlike the tests' filler.

Each copy has its own id, message, passage hashes, commitments, stamp and ledger entries. It keeps
the original's encrypted wording, which has the right size and cannot be decrypted.
"""

import random
from datetime import timedelta
from unittest import mock

from bimark_provenance.passages.fingerprints import Fingerprints
from bimark_provenance.registry.database import tables
from bimark_provenance.registry.names import new_id_of
from bimark_provenance.registry.records import statements
from bimark_provenance.registry.records.reader import fetch

_AT_ONCE = 10_000


def grow_with_copies(provenance, total):
    registry, rng = provenance._registry, random.Random(0)
    with registry.read() as connection:
        originals = fetch(connection, registry)
    indexes = [*tables.records.indexes, *tables.queue.indexes, *tables.leaves.indexes]
    with registry.database.write() as connection:
        for index in indexes:
            index.drop(connection)
    for first in range(len(originals) + 1, total + 1, _AT_ONCE):
        rows = {tables.records: [], tables.passages: [], tables.queue: []}
        for seq in range(first, min(first + _AT_ONCE, total + 1)):
            _copy(registry.keyring, originals[seq % len(originals)], seq, total, rng, rows)
        with registry.database.write(slow=True) as connection:
            for table, added in rows.items():
                _insert(connection, table, added)
        # No other writer is waiting.
        with mock.patch.object(registry.database, "yield_to_writers"):
            provenance.seal()
    with registry.database.write(slow=True) as connection:
        for index in indexes:
            index.create(connection)
        if not registry.database.is_sqlite:
            connection.exec_driver_sql(f"SELECT setval('bimark_records_seq_seq', {total})")


def _copy(keyring, original, seq, total, rng, rows):
    key, user, later = keyring.active, original.user, timedelta(microseconds=seq)
    row = {name: original.row[name] for name in tables.records.c.keys()}
    row |= {"seq": seq, "id": new_id_of(keyring, row["tenant"]), "indexed_words": bytes(4)}
    row |= statements.message_columns(rng.getrandbits(64)) | {
        "created_at": row["created_at"] + later
    }
    old = Fingerprints.from_bytes(row["fingerprints"])
    # They are spread evenly, in a few rising runs, so that the index loads quickly.
    hashes = [-(2**63) + at * 2**58 + seq * (2**58 // (total + 1)) for at in range(len(old.hashes))]
    row["fingerprints"] = Fingerprints(tuple(hashes), old.sketch).to_bytes()
    salt = statements.user_salt(key, row, user)
    row["user_commitment"] = statements.user_commitment(salt, user.user_id)
    row["details_commitment"] = statements.details_commitment(key, row, user)
    _, digests = statements.statements_of(row, original.scheme.digest)
    row["stamp"] = keyring.stamp("record", digests[statements.FINISHED].hex())
    rows[tables.records].append(row)
    rows[tables.passages] += [(value, seq) for value in hashes]
    rows[tables.queue] += [(kind, row["id"], digest) for kind, digest in digests.items()]


def _insert(connection, table, rows):
    names = [name for name in table.c.keys() if (table, name) != (tables.queue, "seq")]
    target = f"{table.name} ({', '.join(names)})"
    if connection.dialect.name == "sqlite" and table is tables.records:
        connection.execute(table.insert(), rows)
    elif connection.dialect.name == "sqlite":
        connection.exec_driver_sql(
            f"INSERT INTO {target} VALUES ({','.join('?' * len(names))})", rows
        )
    else:
        with connection.connection.dbapi_connection.cursor().copy(
            f"COPY {target} FROM STDIN"
        ) as copy:
            for row in rows:
                copy.write_row([row[name] for name in names] if table is tables.records else row)
