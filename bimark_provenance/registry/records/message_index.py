"""Find the messages of one scheme that could score highly, without reading them all."""

from __future__ import annotations

import json
import math
import statistics
import time
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from bimark_provenance.base.forks import cached_property
from bimark_provenance.registry.database import chunks
from bimark_provenance.registry.database.tables import (
    BLOCKS,
    MARKED_WITHOUT_ODDS,
    UNMARKED_WITH_ODDS,
    events,
    records,
    schemes,
)
from bimark_provenance.registry.deployment import CachedCounts
from bimark_provenance.registry.records.statements import message_columns
from bimark_provenance.registry.registry import Registry
from bimark_provenance.registry.schemes import StoredScheme
from bimark_provenance.watermark.profile import COLUMN_BITS

#: Up to this many records, a scheme is counted exactly and its messages are scanned.
SCAN_LIMIT = 5000

_TEMPERATURE_SAMPLE, _SAMPLED_AT_EACH_END = 200, 20
_RECOUNT_SECONDS = 10
#: Imported rows stretch a range of row numbers, so a group up to this size is counted instead.
_MAX_COUNTED = 200_000
_VALUES_PER_QUERY = 4096
_SHIFTS = np.arange(len(BLOCKS), dtype=np.uint64) * np.uint64(COLUMN_BITS)

# Building a statement costs more than running it, and an audit runs these for every scheme.
_IN_SCHEME = records.c.scheme_id == sa.bindparam("scheme")
_BLOCKS = sa.select(*(records.c[name] for name in BLOCKS)).where(_IN_SCHEME)
_IS_MARKED = records.c[BLOCKS[0]] >= 0
_MARKED = _BLOCKS.where(_IS_MARKED)
_WITHOUT_ODDS = _BLOCKS.where(MARKED_WITHOUT_ODDS).order_by(records.c.seq).limit(SCAN_LIMIT + 1)
_BY_BLOCK_VALUE = [
    _BLOCKS.where(records.c[name].in_(sa.bindparam("values", expanding=True))) for name in BLOCKS
]
_IN_SCHEMES = schemes.c.id.in_(sa.bindparam("schemes", expanding=True))
_SEQ_RANGES = sa.select(
    schemes.c.id,
    *(
        sa.select(end(records.c.seq)).where(records.c.scheme_id == schemes.c.id).scalar_subquery()
        for end in (sa.func.min, sa.func.max)
    ),
).where(_IN_SCHEMES)
_EXACT_COUNT = sa.select(sa.func.count()).where(_IN_SCHEME, _IS_MARKED)
_SEVERAL_TENANTS = sa.select(
    sa.select(sa.func.min(records.c.tenant)).scalar_subquery()
    != sa.select(sa.func.max(records.c.tenant)).scalar_subquery()
)
_IMPORT_SINCE = sa.select(
    sa.exists().where(
        events.c.kind == "import",
        events.c.created_at
        >= sa.select(records.c.created_at).filter_by(seq=sa.bindparam("seq")).scalar_subquery(),
    )
)
_FIRST_MARKED = (
    sa.select(records.c[BLOCKS[0]])
    .where(records.c.scheme_id == schemes.c.id, _IS_MARKED)
    # This steers the planner to the index, where it can stop early.
    .order_by(records.c[BLOCKS[0]])
    .limit(sa.bindparam("most"))
    .correlate(schemes)
    .subquery()
)
_COUNTS = sa.select(
    schemes.c.id, sa.select(sa.func.count()).select_from(_FIRST_MARKED).scalar_subquery()
).where(_IN_SCHEMES)
_UNMARKED = sa.select(records.c.seq).where(
    records.c.tenant == sa.bindparam("tenant"), UNMARKED_WITH_ODDS
)
_FIRST_UNMARKED = sa.select(sa.func.count()).select_from(
    _UNMARKED.order_by(records.c.seq).limit(sa.bindparam("most")).subquery()
)
_ALL_UNMARKED = sa.select(sa.func.count()).select_from(_UNMARKED.order_by(records.c.seq).subquery())
_UNMARKED_SEQ_RANGE = sa.select(
    *(
        _UNMARKED.order_by(order).limit(1).scalar_subquery()
        for order in (records.c.seq, records.c.seq.desc())
    )
)


class MessageIndex:
    """One scheme's messages, within one snapshot of the database.

    With ``skips_odds``, a scan skips records that have odds, since the word index finds those.
    """

    skips_odds = False

    def __init__(self, connection: sa.Connection, scheme_id: int) -> None:
        self._connection, self.scheme_id = connection, scheme_id

    @classmethod
    def counted(cls, connection: sa.Connection, scheme_ids: Sequence[int]) -> list[MessageIndex]:
        """An index for each scheme, all counted together."""
        indexes = [cls(connection, scheme_id) for scheme_id in scheme_ids]
        for index, count in zip(indexes, _counts(connection, scheme_ids), strict=True):
            index.count = count
        return indexes

    @cached_property
    def count(self) -> int:
        """An upper bound on the number of messages. With one tenant it takes bounded time."""
        return _counts(self._connection, [self.scheme_id])[0]

    def scan(self) -> NDArray[np.uint64] | None:
        """The messages to screen, or None if there are too many to read."""
        if self.skips_odds:
            return self._without_odds if len(self._without_odds) <= SCAN_LIMIT else None
        return self._all if self.count <= SCAN_LIMIT else None

    def candidates(self, shortlists: Sequence[Sequence[int]]) -> NDArray[np.uint64]:
        """At least every message that has a listed value in the matching column."""
        if self.count <= SCAN_LIMIT:
            return self._all
        found = [
            self._read(query, values=chunk)
            for query, values in zip(_BY_BLOCK_VALUE, shortlists, strict=False)
            for chunk in chunks(values, _VALUES_PER_QUERY)
        ]
        return np.concatenate(found) if found else np.empty(0, dtype=np.uint64)

    def usual_temperature(self) -> float | None:
        """The median temperature of the latest records, which says nothing of their messages."""
        latest = sa.select(records.c.sampling).where(self._in_scheme).order_by(records.c.seq.desc())
        temperatures = []
        for sampling in self._connection.scalars(latest.limit(_TEMPERATURE_SAMPLE)):
            with suppress(ValueError, TypeError, KeyError):  # Greedy, or altered.
                temperatures.append(float(json.loads(sampling)["temperature"]))
        usable = [value for value in temperatures if 0 < value < math.inf]
        return statistics.median(usable) if usable else None

    def holding(self, message: int) -> sa.ColumnElement[bool]:
        """The condition for the records that hold ``message``."""
        columns = message_columns(message)
        return sa.and_(self._in_scheme, *(records.c[name] == columns[name] for name in BLOCKS))

    @property
    def _in_scheme(self) -> sa.ColumnElement[bool]:
        return records.c.scheme_id == self.scheme_id

    @cached_property
    def _all(self) -> NDArray[np.uint64]:
        return self._read(_MARKED)

    @cached_property
    def _without_odds(self) -> NDArray[np.uint64]:
        return self._read(_WITHOUT_ODDS)

    def _read(self, query: sa.Executable, **bound: object) -> NDArray[np.uint64]:
        # Rows come straight from the driver: wrapping each costs more than finding it.
        with self._connection.execute(query, {"scheme": self.scheme_id, **bound}) as result:
            rows = result.cursor.fetchall()
        try:
            blocks = np.fromiter(chain.from_iterable(rows), dtype=np.uint16)
        except (TypeError, ValueError, OverflowError):  # An altered row must not hide the rest.
            valid = [row for row in rows if all(value in range(1 << COLUMN_BITS) for value in row)]
            blocks = np.array(valid, dtype=np.uint16)
        words = blocks.reshape(-1, len(BLOCKS)).astype(np.uint64) << _SHIFTS
        messages: NDArray[np.uint64] = words.sum(axis=1, dtype=np.uint64)
        return messages


def message_counts(
    connection: sa.Connection, registry: Registry, for_display: bool = True
) -> list[int]:
    """The size of each group of records that shares alpha. Unless ``for_display``, it is rough.

    Each of the tenant's schemes is one group. Unmarked records with odds, if any, are the last.
    """
    stored = registry.schemes.of_tenant(connection, registry.tenant)
    unmarked = unmarked_count(connection, registry, for_display)
    counts = _counts(connection, [scheme.id for scheme in stored], for_display)
    return [*counts, unmarked] if unmarked else counts


def schemes_have_odds(
    connection: sa.Connection, registry: Registry, stored: Sequence[StoredScheme]
) -> bool:
    """Whether there are odds among both the first and the latest records of every scheme."""
    [steps] = registry.database.columns_or_null([records.c.odds_steps])
    ends = (
        sa.select(steps)
        .where(records.c.scheme_id == scheme.id)
        .order_by(order)
        .limit(_SAMPLED_AT_EACH_END)
        for scheme in stored
        for order in (records.c.seq, records.c.seq.desc())
    )
    return all(any(connection.scalars(query).all()) for query in ends)


def unmarked_count(connection: sa.Connection, registry: Registry, for_display: bool = True) -> int:
    """An upper bound on the tenant's records that carry no message and can still be bet on."""
    if "odds_steps" in registry.database.missing_schema:
        return 0
    asked = {"tenant": registry.tenant, "most": SCAN_LIMIT + 1}
    if (count := connection.execute(_FIRST_UNMARKED, asked).scalar_one()) <= SCAN_LIMIT:
        return count
    if for_display:
        return connection.execute(_ALL_UNMARKED, asked).scalar_one()
    lowest, highest = connection.execute(_UNMARKED_SEQ_RANGE, asked).one()
    if connection.scalar(_IMPORT_SINCE, {"seq": lowest}):
        asked["most"] = _MAX_COUNTED
        if (count := connection.execute(_FIRST_UNMARKED, asked).scalar_one()) < _MAX_COUNTED:
            return count
    return int(highest - lowest + 1)


def _counts(
    connection: sa.Connection, scheme_ids: Sequence[int], for_display: bool = True
) -> list[int]:
    counts = _counts_up_to(connection, scheme_ids, SCAN_LIMIT + 1)
    if large := [scheme_id for scheme_id, count in counts.items() if count > SCAN_LIMIT]:
        counts |= _large_counts(connection, large, for_display)
    return [counts.get(scheme_id, 0) for scheme_id in scheme_ids]


def _counts_up_to(connection: sa.Connection, ids: Sequence[int], most: int) -> dict[int, int]:
    rows = connection.execute(_COUNTS, {"schemes": list(ids), "most": most}).all()
    return {row[0]: row[1] for row in rows}


def _large_counts(connection: sa.Connection, ids: list[int], for_display: bool) -> dict[int, int]:
    """Estimate each count by its range of row numbers, unless other rows there would mislead."""
    if for_display and connection.scalar(_SEVERAL_TENANTS):
        # The range of row numbers would tell an auditor how much the others have written.
        return {it: connection.execute(_EXACT_COUNT, {"scheme": it}).scalar_one() for it in ids}
    ends = connection.execute(_SEQ_RANGES, {"schemes": ids}).all()
    counts = {scheme_id: int(highest - lowest + 1) for scheme_id, lowest, highest in ends}
    if connection.scalar(_IMPORT_SINCE, {"seq": min(lowest for _, lowest, _ in ends)}):
        counted = _counts_up_to(connection, ids, _MAX_COUNTED)
        counts |= {it: count for it, count in counted.items() if count < _MAX_COUNTED}
    return counts


def recent_counts(registry: Registry) -> list[int]:
    """:func:`message_counts` for a writer, which asks after every reply and needs no precision.

    They are read again once they are old or may have grown by a fiftieth.
    """
    cache = registry.deployment.cached_counts
    cached = cache.get(registry.tenant) or CachedCounts([], 0.0, 0)
    is_old = time.monotonic() - cached.read_at > _RECOUNT_SECONDS
    if is_old or cached.uses >= sum(cached.counts) // 50:
        with registry.database.read() as connection:
            counts = message_counts(connection, registry, for_display=False)
        cached = CachedCounts(counts, time.monotonic(), 0)
    cache[registry.tenant] = cached._replace(uses=cached.uses + 1)
    return cached.counts
