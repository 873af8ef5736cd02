"""Keep the indexes in step with the wording that they are derived from."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import sqlalchemy as sa

from bimark_provenance.registry.database.tables import meanings, records
from bimark_provenance.registry.indexes import words
from bimark_provenance.registry.indexes.meaning import MeaningIndex
from bimark_provenance.registry.records.reader import PAGE, fetch, of_tenant
from bimark_provenance.registry.registry import Registry

#: Called with an index's name, how many records have been added to it, and how many were waiting.
Progress = Callable[[str, int, int], None]
Index = words.WordIndex | MeaningIndex

_FIRST_PAGE = 8
_PAGE_SECONDS = 0.5


def count_pending(connection: sa.Connection, index: Index) -> int:
    """How many records an index has yet to cover."""
    # Without the order, SQLite may choose an index that holds all of the tenant's records.
    pending = index.pending().order_by(records.c.seq)
    counting = sa.select(sa.func.count()).select_from(pending.subquery())
    return connection.execute(counting).scalar_one()


def update(
    registry: Registry, index: Index, progress: Progress | None = None, seconds: float | None = None
) -> int:
    """Add the records that were waiting when it began, a page at a time. Returns how many."""
    database = registry.database
    deadline = time.monotonic() + (math.inf if seconds is None else seconds)
    with database.read(slow=True) as connection:
        total = count_pending(connection, index)
    done, last, size = 0, 0, _FIRST_PAGE
    while done < total and (began := time.monotonic()) < deadline:
        with database.read(slow=True) as connection:
            later = index.pending().where(records.c.seq > last).order_by(records.c.seq)
            if not (seqs := connection.scalars(later.limit(size)).all()):
                break
            page = fetch(connection, registry, records.c.seq.in_(seqs))
        entries: Sequence[Any] = index.prepare(page)  # This is slow, so it holds no transaction.
        prepared = zip(page, entries, strict=True)
        if time.monotonic() - began < _PAGE_SECONDS:
            size = min(PAGE, 4 * size)
        with database.write_page() as connection:
            # Meanwhile, another audit may have added some, or their user may have been erased.
            still = set(connection.scalars(index.pending().where(records.c.seq.in_(seqs))))
            if wanted := [pair for pair in prepared if pair[0].row["seq"] in still]:
                index.add(connection, wanted)
        done, last = done + len(seqs), seqs[-1]
        if progress is not None:
            progress(index.name, min(done, total), total)
    return done


def clear(registry: Registry) -> None:
    """Empty the tenant's indexes, so that they are built again."""
    kept = sa.select(records.c.seq).where(
        of_tenant(registry.tenant), records.c.wording.is_not(None)
    )
    last = 0
    while True:
        with registry.database.read(slow=True) as connection:
            later = kept.where(records.c.seq > last).order_by(records.c.seq)
            if not (seqs := connection.scalars(later.limit(PAGE)).all()):
                return
        with registry.database.write_page() as connection:
            remove_from_indexes(connection, seqs)
        last = seqs[-1]


def remove_from_indexes(connection: sa.Connection, seqs: Sequence[int]) -> None:
    """Destroy all that was derived from some records' wording, in an exclusive transaction."""
    words.remove(connection, seqs)
    connection.execute(meanings.delete().where(meanings.c.record_seq.in_(seqs)))
