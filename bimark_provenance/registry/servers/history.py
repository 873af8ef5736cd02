"""Which probes passed, and which bounds were withdrawn since. These events concern every tenant."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from datetime import datetime

import sqlalchemy as sa

from bimark_provenance.keys import Keyring
from bimark_provenance.recording.server_check import ServedModel, ServerCheck
from bimark_provenance.registry.database.tables import events
from bimark_provenance.registry.ledger.events import Event, EventKind, event_from_row

PROBE: EventKind = "probe"
WITHDRAWN: EventKind = "bound-withdrawn"
GOOD_CHECK: EventKind = "odds-checked"

_RELEVANT = events.c.kind.in_([PROBE, WITHDRAWN])
#: It changes whenever the history does.
VERSION = sa.select(sa.func.count(), sa.func.max(events.c.seq)).where(_RELEVANT)


class CheckHistory:
    """The probes and withdrawals in one snapshot, or only the ``probes`` with these ids."""

    def __init__(
        self, connection: sa.Connection, keyring: Keyring, probes: Collection[str] | None = None
    ) -> None:
        self._checks: dict[str, ServerCheck] = {}
        #: For each probe, the withdrawals that came after it.
        self._withdrawals = defaultdict[str, list[Event]](list)
        query = events.select().where(_RELEVANT).order_by(events.c.seq)
        if probes is not None:
            named = sa.cast(events.c.id, sa.Text).in_(probes)
            query = query.where((events.c.kind == WITHDRAWN) | named)
        for row in connection.execute(query):
            self._add(event_from_row(keyring, row))

    def latest(self) -> dict[ServedModel, ServerCheck]:
        """The last probe that each model passed, with any withdrawal since."""
        newest = {ServedModel(it.server, it.model, it.api): it for it in self._checks.values()}
        return {
            served: _with_withdrawal(check, self._withdrawals[check.id])
            for served, check in newest.items()
        }

    def for_record(self, probe: str, created_at: datetime) -> ServerCheck | None:
        """A probe, withdrawn if a reply of that time has lost its bound. None if it is missing."""
        if (check := self._checks.get(probe)) is None:
            return None
        moment = max(created_at, check.checked_at)
        applying = [it for it in self._withdrawals[probe] if _applies_at(it, moment)]
        return _with_withdrawal(check, applying)

    def _add(self, event: Event) -> None:
        details = event.details
        if event.kind == WITHDRAWN:
            for check in self._checks.values():
                named = details.get("server"), details.get("model")
                # One that was altered might have been about any model.
                if not event.intact or named == (check.server, check.model):
                    self._withdrawals[check.id].append(event)
        elif details.get("passed"):
            fields = {name: details[name] for name in ("server", "model", "api", "behaviour")}
            self._checks[event.id] = ServerCheck(id=event.id, checked_at=event.created_at, **fields)


def last_good_check(connection: sa.Connection, keyring: Keyring, check: ServerCheck) -> datetime:
    """When the odds of real traffic were last seen to fit under a probe, or else its own time."""
    since = (events.c.kind == GOOD_CHECK, events.c.created_at >= check.checked_at)
    rows = connection.execute(events.select().where(*since).order_by(events.c.seq.desc())).all()
    logged = (event_from_row(keyring, row) for row in rows)
    times = (event.created_at for event in logged if event.details.get("probe") == check.id)
    return next(times, check.checked_at)


def _applies_at(withdrawal: Event, moment: datetime) -> bool:
    since = withdrawal.details.get("since")
    return not withdrawal.intact or (since is not None and moment >= datetime.fromisoformat(since))


def _with_withdrawal(check: ServerCheck, withdrawals: list[Event]) -> ServerCheck:
    if not withdrawals:
        return check
    first = withdrawals[0]
    failure = first.details.get("failure", "altered")
    return replace(check, withdrawn_at=first.created_at, failure=failure)
