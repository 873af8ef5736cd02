"""Go on testing probed servers on real traffic, and withdraw the bound of one that has changed."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from bimark_provenance.base.canonical import timestamp
from bimark_provenance.base.forks import PerProcess
from bimark_provenance.errors import RegistryError
from bimark_provenance.keys import KeyringStore
from bimark_provenance.logprobs import fit
from bimark_provenance.recording.server_check import (
    DISPROVING,
    FAILURES,
    Failure,
    ServedModel,
    ServerCheck,
    Unbounded,
)
from bimark_provenance.registry.database import Database
from bimark_provenance.registry.database.tables import UNMARKED_WITH_ODDS, records
from bimark_provenance.registry.ledger.events import EventKind, log_event
from bimark_provenance.registry.servers import history
from bimark_provenance.registry.servers.history import CheckHistory

#: A test that has won so many bits over any run of replies withdraws the bound. An honest server
#: gives each test that much less than once in 2^36 replies.
ALARM_BITS = 36
#: Traffic counts as a good check this often, after so many tokens, if no test has so many bits.
GOOD_CHECK_EVERY, GOOD_CHECK_TOKENS, _GOOD_CHECK_BITS = timedelta(days=1), 5000, 12

_REPLAYED = 500
_RECHECK_SECONDS = 1.0

_log = logging.getLogger(__name__)


def pack_misfit(bits: Sequence[float]) -> bytes | None:
    """What a record keeps of its tests, so that a new process can carry on from them."""
    return np.clip(bits, -1000, 1000).astype("<f2").tobytes() or None


@dataclass(repr=False)
class _FitTests:
    """For one probe: the most that each test has won over any run of replies that ends now."""

    good_at: datetime
    misfit: NDArray[np.float64] = field(default_factory=lambda: np.zeros(len(fit.TESTS)))
    tokens: int = 0

    def add_misfit(self, packed: object) -> None:
        if isinstance(packed, bytes) and len(packed) == 2 * len(fit.TESTS):
            self.misfit = np.fmax(0, self.misfit + np.frombuffer(packed, "<f2"))


class ServerMonitor:
    """One process's view of the probes, for all tenants. ``wake`` schedules a seal."""

    def __init__(
        self, database: Database, keys: KeyringStore, actor: str, wake: Callable[[], None]
    ) -> None:
        self._database, self._keys, self._actor, self._wake = database, keys, actor, wake
        self._lock = PerProcess(threading.Lock)
        self._latest: dict[ServedModel, ServerCheck] = {}
        self._version: object = None
        self._read_at = -_RECHECK_SECONDS
        self._tests: dict[str, _FitTests] = {}
        #: The failures that could not be logged yet, by their probe.
        self._unlogged: dict[str, tuple[ServerCheck, Failure]] = {}

    def latest(self, *, fresh: bool = False) -> dict[ServedModel, ServerCheck]:
        """The last probe that each model passed. Unless ``fresh``, it may be a second old."""
        if fresh or time.monotonic() - self._read_at > _RECHECK_SECONDS:
            with self._database.read() as connection:
                if (version := tuple(connection.execute(history.VERSION).one())) != self._version:
                    self._latest = CheckHistory(connection, self._keys.load()).latest()
            self._version, self._read_at = version, time.monotonic()
        return self._latest

    def check_for(self, served: ServedModel) -> ServerCheck | Unbounded:
        """The probe that a new reply's bound would rest on, or why there is none."""
        for check, failure in list(self._unlogged.values()):
            self.withdraw(check, failure)
        if (found := self.latest().get(served)) is None or found.withdrawn_at:
            found = self.latest(fresh=True).get(served)  # A probe may have just passed.
        if found is None:
            return "not-probed"
        return found if self.is_valid(found) else "withdrawn"

    def find(self, probe: str) -> ServerCheck | None:
        """A probe that passed, by its id, even if a later one has taken its place."""
        if found := next((it for it in self.latest().values() if it.id == probe), None):
            return found
        self.latest(fresh=True)
        with self._database.read() as connection:
            checks = CheckHistory(connection, self._keys.load(), [probe])
        return checks.for_record(probe, datetime.now(UTC))

    def is_valid(self, check: ServerCheck) -> bool:
        """Whether a probe has not been withdrawn, as far as this process has heard."""
        now = self._latest.get(ServedModel(check.server, check.model, check.api), check)
        return now.withdrawn_at is None and check.id not in self._unlogged

    def log_probe(self, results: Mapping[ServedModel, Mapping[str, Any]], actor: str) -> None:
        """Put one model's results, by API, into the ledger. A failure withdraws all its bounds."""
        server, model, _ = next(iter(results))
        failures = [it["failure"] for it in results.values() if it["failure"]]
        earlier = [
            it
            for it in self.latest(fresh=True).values()
            if (it.server, it.model) == (server, model)
        ]
        since = max((check.checked_at for check in earlier), default=datetime.now(UTC))
        entries: list[tuple[EventKind, Mapping[str, Any]]] = [
            (history.PROBE, {**served._asdict(), **details, "passed": not failures})
            for served, details in results.items()
        ]
        # A probe that got no logprobs has tested nothing.
        if earlier and (found := [failure for failure in failures if failure != "no-logprobs"]):
            worst = max(found, key=DISPROVING.__contains__)
            entries.append(_withdrawal(earlier[0], worst, since))
        self._log(entries, actor)

    def observe(
        self, check: ServerCheck, tenant: str, tokens: int, misfit: bytes | None, record_id: str
    ) -> None:
        """Test the reply of a record that has just been finished. It never raises."""
        try:
            tests = self._tests.get(check.id) or self._resume(check, tenant, record_id)
            with self._lock():
                tests.add_misfit(misfit)
                tests.tokens += tokens if misfit else 0
            if tests.misfit.max() >= ALARM_BITS:
                repeats = fit.TESTS[tests.misfit.argmax()] == "repeats"
                self.withdraw(check, "repeats" if repeats else "misfit")
            else:
                self._note_good_check(check, tests)
        except RegistryError as error:
            _log.warning("A reply of %r was not tested. %s", check.model, error)

    def withdraw(self, check: ServerCheck, failure: Failure) -> None:
        """New replies lose their bound at once, even if the registry cannot be told yet."""
        if self.is_valid(check):
            self._unlogged[check.id] = check, failure
            _log.error(
                "The replies of %r at %s have lost their bound, because %s. Run `bimark probe`.",
                check.model,
                check.server,
                FAILURES[failure],
            )
        if check.id not in self._unlogged:
            return
        try:
            since = check.checked_at
            if failure == "misfit":  # Traffic cannot show that replies did not repeat.
                with self._database.read() as connection:
                    since = history.last_good_check(connection, self._keys.load(), check)
            self._log([_withdrawal(check, failure, since)], self._actor)
        except RegistryError as error:
            _log.warning("That will be logged later. %s", error)
        else:
            self._unlogged.pop(check.id, None)
            self._tests.pop(check.id, None)

    def _resume(self, check: ServerCheck, tenant: str, record_id: str) -> _FitTests:
        """Replay recent replies, or a short-lived process would never gather enough evidence."""
        newest = (
            sa.select(records.c.server_check, records.c.server_misfit)
            .where(records.c.tenant == tenant, UNMARKED_WITH_ODDS, records.c.id != record_id)
            .order_by(records.c.seq.desc())
        )
        with self._database.read() as connection:
            tests = _FitTests(history.last_good_check(connection, self._keys.load(), check))
            rows = connection.execute(newest.limit(_REPLAYED)).all()
        for probe, packed in reversed(rows):
            tests.add_misfit(packed if probe == check.id else None)
        current = {it.id for it in self._latest.values()}
        self._tests = {probe: it for probe, it in self._tests.copy().items() if probe in current}
        return self._tests.setdefault(check.id, tests)

    def _note_good_check(self, check: ServerCheck, tests: _FitTests) -> None:
        now = datetime.now(UTC)
        is_due = now - tests.good_at >= GOOD_CHECK_EVERY and tests.tokens >= GOOD_CHECK_TOKENS
        if is_due and tests.misfit.max() < _GOOD_CHECK_BITS:
            tests.good_at, tests.tokens = now, 0
            details = {"server": check.server, "model": check.model, "probe": check.id}
            self._log([(history.GOOD_CHECK, details)], self._actor)

    def _log(self, entries: Sequence[tuple[EventKind, Mapping[str, Any]]], actor: str) -> None:
        with self._database.write() as connection:
            for kind, details in entries:
                log_event(connection, self._keys.load(), None, kind, actor, details)
        self._wake()
        self.latest(fresh=True)


def _withdrawal(
    check: ServerCheck, failure: Failure, since: datetime
) -> tuple[EventKind, Mapping[str, Any]]:
    doubted = timestamp(since) if failure in DISPROVING else None
    details = {"server": check.server, "model": check.model, "failure": failure, "since": doubted}
    return history.WITHDRAWN, details
