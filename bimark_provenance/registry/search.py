"""Find the messages of one scheme that could score highly, without reading them all."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import chain

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from bimark_provenance.registry.statements import message_columns
from bimark_provenance.registry.tables import BLOCKS, records
from bimark_provenance.watermark.profile import COLUMN_BITS

#: Up to this many records, a scheme is counted exactly and its messages are scanned.
SCAN_LIMIT = 5000

_VALUES_PER_QUERY = 4096
_SHIFTS = np.arange(len(BLOCKS), dtype=np.uint64) * np.uint64(COLUMN_BITS)


class MessageIndex:
    """One scheme's messages, within one snapshot of the database."""

    def __init__(self, connection: sa.Connection, scheme_id: int) -> None:
        self._connection = connection
        self._in_scheme = records.c.scheme_id == scheme_id
        self._blocks = sa.select(*(records.c[name] for name in BLOCKS)).where(self._in_scheme)
        self._marked = self._blocks.where(records.c[BLOCKS[0]] >= 0)

    @cached_property
    def count(self) -> int:
        """An upper bound on the number of messages, found in constant time."""
        # The order steers the planner to the index, where it can stop early.
        first = self._marked.order_by(records.c[BLOCKS[0]]).limit(SCAN_LIMIT + 1).subquery()
        count = self._connection.execute(sa.select(sa.func.count()).select_from(first)).scalar_one()
        if count <= SCAN_LIMIT:
            return count
        ends = (
            sa.select(end(records.c.seq)).where(self._in_scheme).scalar_subquery()
            for end in (sa.func.min, sa.func.max)
        )
        lowest, highest = self._connection.execute(sa.select(*ends)).one()
        return int(highest - lowest + 1)

    def candidates(self, shortlists: Sequence[Sequence[int]]) -> NDArray[np.uint64]:
        """At least every message that has a listed value in the matching column."""
        if self.count <= SCAN_LIMIT:
            return self._all
        found = [
            self._read(self._blocks.where(records.c[name].in_(values[at : at + _VALUES_PER_QUERY])))
            for name, values in zip(BLOCKS, shortlists, strict=False)
            for at in range(0, len(values), _VALUES_PER_QUERY)
        ]
        return np.concatenate(found) if found else np.empty(0, dtype=np.uint64)

    def holding(self, message: int) -> sa.ColumnElement[bool]:
        """The condition for the records that hold ``message``."""
        columns = message_columns(message)
        return sa.and_(self._in_scheme, *(records.c[name] == columns[name] for name in BLOCKS))

    @cached_property
    def _all(self) -> NDArray[np.uint64]:
        return self._read(self._marked)

    def _read(self, query: sa.Executable) -> NDArray[np.uint64]:
        # Rows come straight from the driver: wrapping each costs more than finding it.
        with self._connection.execute(query) as result:
            rows = result.cursor.fetchall()
        try:
            blocks = np.fromiter(chain.from_iterable(rows), dtype=np.uint16)
        except (TypeError, ValueError, OverflowError):  # An altered row must not hide the rest.
            sound = [row for row in rows if all(value in range(1 << COLUMN_BITS) for value in row)]
            blocks = np.array(sound, dtype=np.uint16)
        words = blocks.reshape(-1, len(BLOCKS)).astype(np.uint64) << _SHIFTS
        messages: NDArray[np.uint64] = words.sum(axis=1, dtype=np.uint64)
        return messages
