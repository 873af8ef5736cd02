"""Recording and `bimark verify` among a million verifiable records that have odds."""

import os
import statistics
import tempfile
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import psycopg

from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import figure, table
from benchmarks.harness.timing import in_pairs, seconds
from benchmarks.scale.recorded_replies import USERS, outcomes, record
from benchmarks.scale.registry import timed_command
from benchmarks.scale.verifiable_copies import grow_with_copies
from bimark_provenance import Provenance
from tests.support.postgres import Postgres
from tests.support.services import service_process

RECORDS, PAIRS = sized(10**6, smoke=300), sized(500, smoke=5)


def _measure(stack, url):
    """Yields each label with its figure."""
    home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    url = url or f"sqlite:///{home}/registry.db"
    provenance = stack.enter_context(Provenance.open(home, database_url=url))
    for number, outcome in enumerate(outcomes(USERS)):
        record(provenance, number, outcome)
    provenance.update_indexes()
    small = timed_command(home, url, "verify")
    grow_with_copies(provenance, RECORDS)
    if url.startswith("postgresql"):  # As autovacuum would have.
        with psycopg.connect(url, autocommit=True) as connection:
            connection.execute("VACUUM ANALYZE")
            connection.execute("CHECKPOINT")
    (home / "checkpoint").write_text(provenance.seal())
    provenance.close()
    os.sync()  # Or each commit would wait behind the gigabytes that were just written.

    server = service_process(BIMARK_HOME=str(home), BIMARK_DATABASE_URL=url)
    stack.callback(server.wait)
    stack.callback(server.terminate)
    writer = Provenance.open(server_url=server.url, token=provenance.create_token("w", "writer"))
    replies, numbers = outcomes(2 * PAIRS, seed=1), count()

    def recording(through):
        return 1000 * seconds(lambda: record(through, next(numbers), replies.pop()))

    direct, remote = map(
        statistics.median, zip(*in_pairs(recording, provenance, writer, PAIRS), strict=True)
    )
    yield "Recording a reply, in ms", figure(direct, "{:.1f}")
    yield "Added by going through a server, in ms", figure(remote - direct, "{:.1f}")
    provenance.seal()
    from_checkpoint = "--checkpoint", home / "checkpoint", "--only-new"
    checks = {
        f"{USERS:,} records": small,
        f"{RECORDS:,} records": timed_command(home, url, "verify"),
        f"the {2 * PAIRS:,} since a checkpoint": timed_command(
            home, url, "verify", *from_checkpoint
        ),
    }
    for what, (taken, peak) in checks.items():
        yield f"`bimark verify` on {what}", taken
        yield f"Its peak memory on {what}", peak


def sqlite(options):
    with ExitStack() as stack:
        yield table("sqlite", ["", "SQLite"], _measure(stack, None))


def postgresql(options):
    with Postgres() as database, ExitStack() as stack:
        database.execute("ALTER SYSTEM SET max_wal_size = '8GB'")
        database.execute("SELECT pg_reload_conf()")
        yield table("postgresql", ["", "PostgreSQL"], _measure(stack, database.new_database()))


PARTS = [sqlite, postgresql]
