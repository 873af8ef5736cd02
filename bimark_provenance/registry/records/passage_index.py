"""Find the records whose fingerprints hold a hash."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Sequence

import sqlalchemy as sa

from bimark_provenance.registry.database import chunks
from bimark_provenance.registry.database.tables import passages

_HASHES_PER_QUERY = 400
_HASHES_PER_LIST = 100_000
# A text's hashes under every key are many, and nearly all are absent. They go as one value,
# because binding each costs several times more than looking it up.
_HELD = f"WHERE EXISTS (SELECT 1 FROM {passages.name} WHERE hash = value)"
_PRESENT_ON_SQLITE = sa.text(f"SELECT value FROM json_each(:hashes) {_HELD}")
_PRESENT_ON_POSTGRESQL = sa.text(
    f"SELECT value FROM unnest(CAST(translate(:hashes, '[]', '{{}}') AS bigint[])) AS value {_HELD}"
)


def records_by_hash(
    connection: sa.Connection, hashes: Sequence[int], most: int
) -> dict[int, list[int]]:
    """Up to ``most`` record numbers for each hash. Boilerplate can have millions."""
    found: dict[int, list[int]] = defaultdict(list)
    for chunk in chunks(_present(connection, hashes), _HASHES_PER_QUERY):
        limit = len(chunk) * most + 1
        query = passages.select().where(passages.c.hash.in_(chunk)).limit(limit)
        rows = list(connection.execute(query))
        if len(rows) == limit:
            first = passages.select().order_by(passages.c.record_seq).limit(most)
            rows = [row for it in chunk for row in connection.execute(first.filter_by(hash=it))]
        for value, record_seq in rows:
            found[value].append(record_seq)
    return {value: sorted(seqs)[:most] for value, seqs in found.items()}


def _present(connection: sa.Connection, hashes: Sequence[int]) -> list[int]:
    query = _PRESENT_ON_SQLITE if connection.dialect.name == "sqlite" else _PRESENT_ON_POSTGRESQL
    present: set[int] = set()
    for chunk in chunks(hashes, _HASHES_PER_LIST):
        present.update(connection.scalars(query, {"hashes": json.dumps(chunk)}))
    return sorted(present)
