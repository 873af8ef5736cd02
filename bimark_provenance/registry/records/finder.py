"""Count and list the records that a filter selects, a page at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import sqlalchemy as sa

from bimark_provenance.errors import InputError
from bimark_provenance.registry.database.tables import records
from bimark_provenance.registry.records.reader import PAGE, RecordFilter, fetch
from bimark_provenance.registry.records.record import Record
from bimark_provenance.registry.registry import Registry


def count_matching(connection: sa.Connection, registry: Registry, where: RecordFilter) -> int:
    """How many records a filter selects."""
    counting = sa.select(sa.func.count()).select_from(records)
    return connection.execute(counting.where(*where.conditions(connection, registry))).scalar_one()


class PagePosition(NamedTuple):
    """Where a page lies in a list of records that is ordered newest first.

    Attributes:
        total: How many records the filter selects.
        newer: How many of those come before the page.
        previous_after: The record after which the page before starts. None if it is the first.
    """

    total: int
    newer: int
    previous_after: str | None


def page_position(
    registry: Registry, where: RecordFilter, first: Record, size: int
) -> PagePosition:
    """The position of the page that starts with ``first``."""
    order = records.c.created_at, records.c.id
    start = sa.tuple_(first.created_at, first.id, types=[column.type for column in order])
    with registry.read(slow=True) as connection:
        newer = [*where.conditions(connection, registry), sa.tuple_(*order) > start]
        previous = sa.select(records.c.id).where(*newer).order_by(*order).offset(size).limit(1)
        return PagePosition(
            count_matching(connection, registry, where),
            connection.execute(sa.select(sa.func.count()).where(*newer)).scalar_one(),
            connection.scalar(previous),
        )


def newest_first(
    registry: Registry, where: RecordFilter, limit: int | None, after: str | None
) -> Iterator[Record]:
    """Stream records. Each page has its own transaction, so a slow reader holds nothing open."""
    position = sa.tuple_(records.c.created_at, records.c.id)
    order = (records.c.created_at.desc(), records.c.id.desc())
    cursor = None
    while limit is None or limit > 0:
        with registry.database.read() as connection:
            conditions = where.conditions(connection, registry)
            if cursor is None and after is not None:
                query = sa.select(records.c.created_at, records.c.id).where(conditions[0])
                found = connection.execute(query.where(records.c.id == after)).first()
                if found is None:
                    raise InputError(f"There is no record {after} to continue from.")
                cursor = tuple(found)
            if cursor is not None:
                types = [records.c.created_at.type, records.c.id.type]
                conditions.append(position < sa.tuple_(*cursor, types=types))
            size = min(PAGE, limit or PAGE)
            page = fetch(connection, registry, *conditions, order=order, limit=size)
        yield from (stored.record for stored in page)
        if len(page) < size:
            return
        cursor = (page[-1].record.created_at, page[-1].record.id)
        limit = limit and limit - size
