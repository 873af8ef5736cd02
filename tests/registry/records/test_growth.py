"""Work is counted in SQLite's own steps, which unlike time are the same on every run."""

import io
import sqlite3
from datetime import UTC, datetime

import pytest
import sqlalchemy as sa

from bimark_provenance import RecordFilter
from bimark_provenance.registry.records.message_index import message_counts
from tests.support import filler
from tests.support.writer import human_text, write


@pytest.fixture
def steps():
    """Returns how many hundred steps a call takes. Ask for it before opening a registry."""
    taken = []

    def watch(connection, _):
        if isinstance(connection, sqlite3.Connection):  # An earlier test may still be sealing.
            connection.set_progress_handler(lambda: taken.append(None), 100)

    def measure(work):
        taken.clear()
        work()
        return len(taken)

    sa.event.listen(sa.Engine, "connect", watch)
    yield measure
    sa.event.remove(sa.Engine, "connect", watch)


def growth(steps, provenance, calls, records=6000, reverse=False):
    """By what factor each call's work grows when the registry grows fourfold."""
    url, counts = f"sqlite:///{provenance.database_name}", []
    for total in (records, 4 * records):
        filler.grow(url, total, reverse=reverse)
        provenance.seal()
        counts.append({name: steps(call) for name, call in calls.items()})
    return {name: counts[1][name] / max(50, counts[0][name]) for name in calls}


@pytest.mark.parametrize("reverse", [False, True])
def test_finding_a_few_records_never_reads_them_all(steps, provenance, reverse):
    """Between two indexes that look as good, SQLite goes by the order in which they were made."""
    write(provenance, "crowd")
    filler.grow(f"sqlite:///{provenance.database_name}", 10)
    recent = RecordFilter(since=datetime.now(UTC))
    written = [write(provenance, "alice") for _ in range(4)]
    (record_id, text), mixed = written[0], " ".join(text for _, text in written)
    calls = {
        "marked": lambda: provenance.audit(text),
        "several": lambda: provenance.audit(mixed, technique="passage"),
        "human": lambda: provenance.audit(human_text(100)),
        "indexing": provenance.update_indexes,
        "by id": lambda: provenance.prove(record_id),
        "by user": lambda: provenance.records(user_id="alice"),
        "by unknown user": lambda: provenance.records(user_id="nobody"),
        "newest": lambda: provenance.records(limit=5),
        "a period": lambda: provenance.report(recent, check_ledger=False).write(io.BytesIO()),
    }
    factors = growth(steps, provenance, calls, reverse=reverse)
    assert [name for name, factor in factors.items() if factor > 2] == []


def test_counting_records_takes_the_same_queries_under_any_number_of_keys(registry):
    def counted():
        queries = []
        with registry._registry.database.read() as connection:
            sa.event.listen(connection, "before_execute", lambda *_: queries.append(None))
            return message_counts(connection, registry._registry), len(queries)

    write(registry, tokens=1)
    _, with_one_key = counted()
    for records in (3, 2):
        registry.rotate_key()
        for _ in range(records):
            write(registry, tokens=1)
    assert counted() == ([2, 3, 1], with_one_key)


def test_large_schemes_are_counted_together_and_never_too_low(registry, monkeypatch):
    monkeypatch.setattr("bimark_provenance.registry.records.message_index.SCAN_LIMIT", 1)
    for records in (3, 1, 2):
        for _ in range(records):
            write(registry, tokens=1)
        registry.rotate_key()
    queries = []
    with registry._registry.database.read() as connection:
        sa.event.listen(connection, "before_execute", lambda *_: queries.append(None))
        assert sorted(message_counts(connection, registry._registry)) == [1, 2, 3]
    assert len(queries) <= 6


def test_a_purge_reads_each_record_once(steps, provenance):
    write(provenance, "crowd")
    calls = {"purge": lambda: provenance.purge(datetime.now(UTC), dry_run=True)}
    assert 3 < growth(steps, provenance, calls, records=1500)["purge"] < 5
