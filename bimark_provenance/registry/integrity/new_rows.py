"""Which rows a check from a checkpoint has to read. Each is a condition that an index serves."""

from __future__ import annotations

import sqlalchemy as sa

from bimark_provenance.registry.database.tables import events, leaves, nodes, queue, records
from bimark_provenance.registry.ledger import STORED_LEVEL_STEP

_LOOKBACK_ENTRIES = 1000


def new_rows(connection: sa.Connection, table: sa.Table, size: int) -> list[sa.ColumnElement[bool]]:
    """The conditions for the rows of a table that a checkpoint of this size does not cover."""
    if not size or table is queue:
        return []
    if table in (records, events):
        return [_rows_since(connection, table, size)]
    if table is nodes:
        return [_nodes_since(size)]
    return [(table.c.position if table is leaves else table.c.size) >= size]


def _rows_since(connection: sa.Connection, table: sa.Table, size: int) -> sa.ColumnElement[bool]:
    """The records or events from the first that the ledger has named since it had this size.

    Those after the last that it named before count too, since a forged row has no entry.
    """

    def seqs(ledger: sa.Table, *conditions: sa.ColumnElement[bool]) -> sa.Subquery:
        # As a join, a planner may read the whole table in order until it meets one.
        seq = sa.select(table.c.seq).where(table.c.id == ledger.c.entry_id).scalar_subquery()
        return sa.select(seq.label("seq")).select_from(ledger).where(*conditions).subquery()

    old = seqs(leaves, leaves.c.position.between(size - _LOOKBACK_ENTRIES, size - 1))
    new = (seqs(leaves, leaves.c.position >= size), seqs(queue))
    ends = (sa.func.max(old.c.seq) + 1, *(sa.func.min(it.c.seq) for it in new))
    firsts = [first for end in ends if (first := connection.scalar(sa.select(end))) is not None]
    return table.c.seq >= min(firsts) if firsts else sa.false()


def _nodes_since(size: int) -> sa.ColumnElement[bool]:
    """The tree's nodes that were completed after it had this size."""
    levels = range(STORED_LEVEL_STEP, 64, STORED_LEVEL_STEP)
    return sa.or_(*((nodes.c.level == it) & (nodes.c.position >= size >> it) for it in levels))
