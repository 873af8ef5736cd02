"""Filters as people type them: forgive a pasted id, and say why a filter selects no record.

Otherwise a typing mistake could pass for a clean result.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, tzinfo
from difflib import get_close_matches

import sqlalchemy as sa

from bimark_provenance.errors import InputError
from bimark_provenance.registry.database.tables import records
from bimark_provenance.registry.records.reader import RecordFilter, of_tenant
from bimark_provenance.registry.records.record import Record
from bimark_provenance.registry.records.users import PSEUDONYM
from bimark_provenance.registry.registry import Registry

_MODELS_NAMED = 5
# What comes along when an id is copied from a mail, a page or a spreadsheet.
_PASTED_ALONG = " \t\r\n\u00a0\u200b\u200e\u200f\u202f\u3000\ufeff\"'“”‘’"


def with_typed_ids(
    where: RecordFilter, user: str | None, model: str | None, find: Callable[..., Iterable[Record]]
) -> RecordFilter:
    """Add a user, who may be given by pseudonym, and a model. ``find`` is ``iter_records``.

    An id that exists exactly as typed always wins, since "ann " can be someone other than "ann".
    """

    def exists(field: str, typed: str) -> bool:
        with suppress(InputError):
            only = RecordFilter(user_id=typed) if field == "user" else RecordFilter(model_id=typed)
            return any(find(only, limit=1))
        return False

    def meant(field: str, typed: str | None) -> str | None:
        bare = typed and typed.strip(_PASTED_ALONG)
        return bare if typed and bare and bare != typed and not exists(field, typed) else typed

    user, model = meant("user", user), meant("model", model)
    like_a_pseudonym = user and where.pseudonym is None and PSEUDONYM.fullmatch(user.lower())
    if user and like_a_pseudonym and not exists("user", user):
        return replace(where, pseudonym=user.lower(), model_id=model)
    return replace(where, user_id=user, model_id=model)


def why_empty(registry: Registry, where: RecordFilter, zone: tzinfo = UTC) -> str | None:
    """Which part of a filter is at fault, or None if it selects a record or is no filter."""
    # Models have no index, and a batch asks about one filter for each of its rows.
    if where in (RecordFilter(), registry.last_nonempty_filter):
        return None
    with registry.read(slow=True) as connection:
        reason = why_empty_in(connection, registry, where, zone)
    registry.last_nonempty_filter = None if reason else where
    return reason


def why_empty_in(
    connection: sa.Connection, registry: Registry, where: RecordFilter, zone: tzinfo = UTC
) -> str | None:
    """As :func:`why_empty`, in a given snapshot and without its cache."""

    def selects(part: RecordFilter) -> bool:
        query = sa.select(records.c.seq).where(*part.conditions(connection, registry))
        return connection.scalar(query.limit(1)) is not None

    if where == RecordFilter() or selects(where):
        return None
    if not selects(RecordFilter()):
        return f"Tenant {registry.tenant!r} has no records. Is it the right tenant?"
    if where.model_id is not None and not selects(RecordFilter(model_id=where.model_id)):
        return _no_model(connection, registry, where.model_id)
    if not selects(RecordFilter(user_id=where.user_id, pseudonym=where.pseudonym)):
        return "No record belongs to that user. An id or a pseudonym must be given exactly."
    at_any_time = replace(where, since=None, until=None)
    if not selects(at_any_time):
        return "No record matches all of these filters at once."
    times = sa.select(records.c.created_at).where(*at_any_time.conditions(connection, registry))
    first, last = (
        connection.execute(times.order_by(order).limit(1)).scalar_one().astimezone(zone)
        for order in (records.c.created_at, records.c.created_at.desc())
    )
    which = "The records" if at_any_time == RecordFilter() else "Those that fit the other filters"
    return (
        f"No record lies in that period. {which} run from {first:%Y-%m-%d %H:%M} to "
        f"{last:%Y-%m-%d %H:%M} {zone}."
    )


def _no_model(connection: sa.Connection, registry: Registry, typed: str) -> str:
    query = sa.select(records.c.model_id).where(of_tenant(registry.tenant)).distinct()
    known = sorted(map(str, connection.scalars(query)))
    near = [name for name in known if typed.strip().casefold() in name.casefold()]
    near = near or get_close_matches(typed, known, _MODELS_NAMED)
    names = [repr(name) for name in (near or known)[:_MODELS_NAMED]]
    hint = f"Did you mean {' or '.join(names)}?" if near else f"There is {', '.join(names)}."
    return f"No record is of the model {typed!r}. The name must be given in full. {hint}"
