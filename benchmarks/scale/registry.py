"""The registry at scale, on SQLite and on PostgreSQL, with fingerprints on.

Replies come from the tests' stand-in writer, since no model is being measured.
"""

import os
import random
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import sqlalchemy as sa

from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import figure, table
from benchmarks.harness.timing import median_ms
from benchmarks.scale.writer_rate import WRITERS, writer_rate
from bimark_provenance import Provenance
from bimark_provenance.registry.database import Database
from tests.support import filler
from tests.support.postgres import Postgres
from tests.support.writer import human_text, language, write

EACH = sized(2500, smoke=10)
SIZES = sized((10**6, 10**7), smoke=(6000, 12_000))
AUDITS = sized(45, smoke=2)
USERS = 1000
# The peak that the kernel reports for a child can be its parent's, so the child reads its own.
_MEASURED = """
import atexit, re, sys
from bimark_provenance.cli import main
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
main()
"""


def replies_of(count, seed):
    """150 words each, which is about 200 tokens of a real model."""
    rng, vocabulary = random.Random(seed), language()
    return [vocabulary.raw.decode(rng.choices(vocabulary.words, k=150)) for _ in range(count)]


def _record(provenance, text):
    write(provenance, f"user-{hash(text) % USERS}", text=text, prompt=text[::-1][:300])


def _writer(home, url, seed):
    provenance, replies = Provenance.open(home, database_url=url), replies_of(EACH, seed)
    _record(provenance, "Warm up.")
    provenance.seal()
    yield
    for text in replies:
        _record(provenance, text)
    provenance.close()


def timed_command(home, url, *arguments):
    """Its time, and its peak memory."""
    environment = os.environ | {"BIMARK_HOME": str(home), "BIMARK_DATABASE_URL": url}
    began = time.perf_counter()
    command = [sys.executable, "-c", _MEASURED, *map(str, arguments)]
    peak = subprocess.check_output(command, env=environment, stderr=subprocess.DEVNULL).split()[-1]
    return figure(time.perf_counter() - began, "{:.1f} s"), figure(
        int(peak) * 1.024 / 1000, "{:.0f} MB"
    )


def _bytes(url):
    database = Database(url)
    if database.is_sqlite:
        return database.pragma("page_count") * database.pragma("page_size")
    with database.read() as connection:
        return connection.scalar(sa.text("SELECT pg_database_size(current_database())"))


def _measure(home, url):
    """Yields each label with its figure."""
    provenance = Provenance.open(home, database_url=url)
    marked = [write(provenance, "alice", tokens=200, choices=5)[1] for _ in range(5 + AUDITS)]
    human = [human_text(110, 110 * index) for index in range(AUDITS)]
    before, written = _bytes(url), WRITERS * EACH
    writer_rate(_writer, home, url, EACH)
    stored = figure((_bytes(url) - before) / written / 1000, "{:.1f} kB")
    yield "Stored for a record, with its indexes and ledger entries", stored
    provenance.close()
    for total in SIZES:
        is_first = total == SIZES[0]
        filler.grow(url, total, passages=filler.FINGERPRINTS_PER_RECORD * total * is_first)
        assert all(provenance.audit(text).verdict == "attributed" for text in marked[:5])
        times = {
            "Audit of 200 marked tokens": median_ms(provenance.audit, marked[5:]),
            "Audit of unmarked text": median_ms(provenance.audit, human),
        }
        for label, taken in times.items():
            yield f"{label}, among {total:,} records", figure(taken, "{:.1f} ms")
        provenance.close()
        if is_first:
            yield from _commands(home, url, total)


def _commands(home, url, total):
    peaks = []
    for form in ("html", "json", "csv"):
        out = home / f"report.{form}"
        taken, peak = timed_command(home, url, "report", "--no-check-ledger", "--out", out)
        peaks.append(peak)
        yield f"Report on {total:,} records without the ledger check, as {form.upper()}", taken
    yield "A report's peak memory", max(peaks, key=lambda peak: peak.value)
    export = timed_command(home, url, "export", "--user", "alice", "--out", home / "export.json")
    yield f"`bimark export` of {5 + AUDITS} records among {total:,}", ", ".join(export)


def sqlite(options):
    with tempfile.TemporaryDirectory() as home:
        yield table("sqlite", ["", "SQLite"], _measure(Path(home), f"sqlite:///{home}/registry.db"))


def postgresql(options):
    with ExitStack() as stack:
        home, server = (
            stack.enter_context(tempfile.TemporaryDirectory()),
            stack.enter_context(Postgres()),
        )
        url = server.new_database()
        for setting in (
            "maintenance_work_mem = '1GB'",
            "max_wal_size = '8GB'",
            "shared_buffers = '2GB'",
        ):
            server.execute(f"ALTER SYSTEM SET {setting}")
        server.stop()
        server.start()
        yield table("postgresql", ["", "PostgreSQL"], _measure(Path(home), url))


PARTS = [sqlite, postgresql]
