"""Keep imported records from crowding out those that could be attributed.

Each index proposes only so many records. An imported one is never more than a lead, so it must not
take the place of one that was recorded live.
"""

from __future__ import annotations

from collections.abc import Collection

import sqlalchemy as sa

from bimark_provenance.registry.database import chunks
from bimark_provenance.registry.database.tables import passages, records
from bimark_provenance.registry.registry import Registry

# Each may mean reading past every imported record. A few of a passage's hashes find its record.
_CROWDED_HASHES = 24


def recorded_live(registry: Registry) -> sa.ColumnElement[bool]:
    """The condition that a record was not imported."""
    [imported_at] = registry.database.columns_or_null([records.c.imported_at])
    return imported_at.is_(None)


def live_records_by_hash(
    connection: sa.Connection, registry: Registry, by_hash: dict[int, list[int]], most: int
) -> dict[int, list[int]]:
    """What the passage index would have found, up to ``most`` for each hash, without imports."""
    found = {seq for seqs in by_hash.values() for seq in seqs}
    imported = _imported_among(connection, registry, found)
    live = {value: [seq for seq in seqs if seq not in imported] for value, seqs in by_hash.items()}
    crowded = [value for value, seqs in by_hash.items() if len(live[value]) < len(seqs) == most]
    joined = passages.join(records, records.c.seq == passages.c.record_seq)
    query = sa.select(passages.c.record_seq).select_from(joined).where(recorded_live(registry))
    for value in crowded[:_CROWDED_HASHES]:
        first = query.where(passages.c.hash == value).order_by(passages.c.record_seq).limit(most)
        live[value] = list(connection.scalars(first))
    return {value: seqs for value, seqs in live.items() if seqs}


def first_of_each_kind(
    connection: sa.Connection, registry: Registry, ranked: list[int], count: int
) -> list[int]:
    """The first ``count`` live records and the first ``count`` imported ones, in their order."""
    if not (imported := _imported_among(connection, registry, ranked[:count])):
        return ranked[:count]
    imported |= _imported_among(connection, registry, ranked[count:])
    kinds = ([seq for seq in ranked if (seq in imported) == kind] for kind in (False, True))
    chosen = {seq for seqs in kinds for seq in seqs[:count]}
    return [seq for seq in ranked if seq in chosen]


def _imported_among(
    connection: sa.Connection, registry: Registry, seqs: Collection[int]
) -> set[int]:
    """The row numbers that are those of imported records."""
    imported = sa.select(records.c.seq).where(~recorded_live(registry))
    queries = (imported.where(records.c.seq.in_(chunk)) for chunk in chunks(sorted(seqs)))
    return {seq for query in queries for seq in connection.scalars(query)}
