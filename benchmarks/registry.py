"""The registry at scale, on SQLite and on PostgreSQL, with fingerprints on.

Replies come from the tests' stand-in writer, since no model is being measured.
"""

import multiprocessing
import os
import random
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import sqlalchemy as sa

from benchmarks.output import median_ms, seconds
from bimark_provenance import Provenance
from bimark_provenance.registry.database import Database
from tests.support import filler
from tests.support.postgres import Postgres
from tests.support.writer import human_text, language, write

WRITERS = 4
EACH = 2500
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
    rng, tongue = random.Random(seed), language()
    return [tongue.raw.decode(rng.choices(tongue.words, k=150)) for _ in range(count)]


def _record(provenance, text):
    write(provenance, f"user-{hash(text) % USERS}", text=text, prompt=text[::-1][:300])


def _writer(home, url, seed, barrier):
    provenance, replies = Provenance.open(home, database_url=url), replies_of(EACH, seed)
    _record(provenance, "Warm up.")
    barrier.wait()
    for text in replies:
        _record(provenance, text)
    provenance.close()
    barrier.wait()


def _command(home, url, *arguments):
    environment = os.environ | {"BIMARK_HOME": str(home), "BIMARK_DATABASE_URL": url}
    began = time.perf_counter()
    command = [sys.executable, "-c", _MEASURED, *map(str, arguments)]
    peak = subprocess.check_output(command, env=environment, stderr=subprocess.DEVNULL).split()[-1]
    shown = " ".join(Path(argument).name for argument in map(str, arguments))
    print(
        f"bimark {shown}: {time.perf_counter() - began:.1f} s, {int(peak) * 1.024 / 1000:.0f} MB",
        flush=True,
    )


def _bytes(url):
    database = Database(url)
    if database.is_sqlite:
        return database.pragma("page_count") * database.pragma("page_size")
    with database.read() as connection:
        return connection.scalar(sa.text("SELECT pg_database_size(current_database())"))


def _concurrent_writers(home, url):
    context, before = multiprocessing.get_context("spawn"), _bytes(url)
    barrier = context.Barrier(WRITERS + 1)
    writers = [
        context.Process(target=_writer, args=(home, url, seed, barrier)) for seed in range(WRITERS)
    ]
    for writer in writers:
        writer.start()
    barrier.wait(300)
    rate = WRITERS * EACH / seconds(lambda: barrier.wait(600))
    print(f"{WRITERS} writers, sealing included: {rate:.0f} records/s")
    for writer in writers:
        writer.join()
    print(f"Stored: {(_bytes(url) - before) / (WRITERS * EACH):,.0f} bytes a record", flush=True)


def _measure(home, url):
    provenance = Provenance.open(home, database_url=url)
    marked = [write(provenance, "alice", tokens=200, choices=5)[1] for _ in range(50)]
    human = [human_text(110, 110 * index) for index in range(50)]
    _command(home, url, "verify")
    _concurrent_writers(home, url)
    _command(home, url, "verify")
    provenance.close()
    for total in (10**6, 10**7):
        filler.grow(url, total, passages=filler.FINGERPRINTS_PER_RECORD * total * (total == 10**6))
        assert all(provenance.audit(text).verdict == "attributed" for text in marked[:5])
        audits = [f"{median_ms(provenance.audit, texts):.0f} ms" for texts in (marked[5:], human)]
        recording = median_ms(lambda text: _record(provenance, text), replies_of(300, total))
        print(
            f"{total:,}: audit {audits[0]} marked, {audits[1]} not; recording {recording:.1f} ms",
            flush=True,
        )
        provenance.close()
        if total == 10**6:
            for name in ("report.html", "report.json", "report.csv"):
                _command(home, url, "report", "--no-check-ledger", "--out", home / name)
            _command(home, url, "export", "--user", "alice", "--out", home / "export.json")


def sqlite(options):
    with tempfile.TemporaryDirectory() as home:
        _measure(Path(home), f"sqlite:///{home}/registry.db")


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
        _measure(Path(home), url)


PARTS = [sqlite, postgresql]
