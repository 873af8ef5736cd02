"""Records a second on PostgreSQL, beside plain inserts of the same rows.

The server has its default settings, so each commit is flushed to the disk before it is
acknowledged.
"""

import os
import pickle
import statistics
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import psycopg

from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import figure, ranged, table
from benchmarks.harness.timing import seconds
from benchmarks.scale.recorded_replies import USERS, outcomes, record
from benchmarks.scale.writer_rate import WRITERS, writer_rate
from bimark_provenance import Provenance
from bimark_provenance.registry.database import tables
from tests.support.postgres import Postgres
from tests.support.services import service_process

EACH = sized(400, smoke=10)
RUNS = sized(3, smoke=1)
PLAIN, MARKED = "Plain inserts", "Marked replies"
#: Whether each case marks, and whether it goes through a server.
CASES = {
    "Unmarked replies": (False, False),
    "Marked replies, through one server": (True, True),
    MARKED: (True, False),
}


def _through_the_product(home, url, writer, *, marked, server):
    provenance = Provenance.open(**server) if server else Provenance.open(home, database_url=url)
    own = pickle.loads(Path(home, "replies").read_bytes())[writer::WRITERS]
    record(provenance, 0, own.pop(), marked=marked)
    if not server:
        provenance.seal()  # A new process has yet to load what sealing needs.
    yield
    for number, outcome in enumerate(own, writer * EACH):
        record(provenance, number, outcome, marked=marked)
    provenance.close()
    if server:
        Provenance.open(home, database_url=url).seal()


def _do_nothing(*_):
    return True


def _without_storing(home, url, writer):
    """All the work of recording but its two writes, which no way of committing could beat."""
    with (
        mock.patch("bimark_provenance.registry.records.start.insert_row", _do_nothing),
        mock.patch("bimark_provenance.registry.records.outputs.write_output", _do_nothing),
    ):
        yield from _through_the_product(home, url, writer, marked=True, server=None)


def _plainly(home, url, writer, *, with_words):
    """One transaction a reply, with rows that the product made and nothing left to compute."""
    names = [column.name for column in tables.records.c]
    statements = [
        f"INSERT INTO bimark_records VALUES ({', '.join(f'%({name})b' for name in names)})",
        "INSERT INTO bimark_passages SELECT unnest(%(hashes)s::bigint[]), %(seq)s",
        "INSERT INTO bimark_queue (kind, entry_id, digest) "
        "VALUES ('start', %(id)s, %(digest)s), ('finish', %(id)s, %(digest)s)",
        *["INSERT INTO bimark_words SELECT 1, unnest(%(words)s::int[]), %(seq)s"] * with_words,
    ]
    with psycopg.connect(url, prepare_threshold=0) as connection:
        mine = f"SELECT * FROM made WHERE number % {WRITERS} = {writer} LIMIT {EACH}"
        rows = connection.cursor(row_factory=psycopg.rows.dict_row).execute(mine).fetchall()
        assert len(rows) == EACH
        for row in rows:
            row["digest"] = os.urandom(32)
            row["indexed_words"] = row["indexed_words"] if with_words else None
        connection.commit()
        yield
        for row in rows:
            for statement in statements:
                connection.execute(statement, row)
            connection.commit()


def _size(url):
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("VACUUM")
        return connection.execute("SELECT pg_database_size(current_database())").fetchone()[0]


def _case(database, home, marked, through_a_server):
    """Its database, its rates without and with the index of words, and its bytes a record."""
    url, count, server = database.new_database(), WRITERS * EACH, None
    with ExitStack() as stack:
        provenance = stack.enter_context(Provenance.open(home, database_url=url))
        for number in range(USERS):
            provenance.start(model_id="m", user_id=f"user-{number}", prompt="")
        if through_a_server:
            process = service_process(BIMARK_HOME=home, BIMARK_DATABASE_URL=url)
            stack.callback(process.wait)
            stack.callback(process.terminate)
            server = {"server_url": process.url, "token": provenance.create_token("w", "writer")}
        provenance.seal()
        before = _size(url)
        database.execute("CHECKPOINT")
        rate = writer_rate(
            partial(_through_the_product, marked=marked, server=server), home, url, EACH
        )
        indexing = seconds(provenance.update_indexes)
        found = provenance.verify()
        assert (found.ok, found.unsealed, found.records) == (True, 0, USERS + count + WRITERS)
    return url, (rate, count / (count / rate + indexing)), (_size(url) - before) / count


def _run(database, home):
    """Each case gets a new database. The plain inserts write the last case's rows again."""
    rates = {}
    for name, case in CASES.items():
        url, rates[name], size = _case(database, home, *case)
    unstored = writer_rate(_without_storing, home, url, EACH)
    with psycopg.connect(url, autocommit=True) as connection:
        lists = "SELECT record_seq AS seq, array_agg(hash)::text AS {0} FROM {1} GROUP BY 1"
        connection.execute(
            "CREATE TABLE made AS SELECT *, row_number() OVER () AS number FROM bimark_records "
            f"JOIN ({lists.format('hashes', 'bimark_passages')}) AS p USING (seq) "
            f"JOIN ({lists.format('words', 'bimark_words')}) AS w USING (seq)"
        )

        def plainly(with_words):
            connection.execute(
                "TRUNCATE bimark_records, bimark_passages, bimark_queue, bimark_words"
            )
            connection.execute("CHECKPOINT")
            return writer_rate(partial(_plainly, with_words=with_words), home, url, EACH)

        return rates | {PLAIN: (plainly(False), plainly(True))}, size, unstored


def postgresql(options):
    with tempfile.TemporaryDirectory() as home, Postgres() as database:
        Path(home, "replies").write_bytes(pickle.dumps(outcomes(WRITERS * (EACH + 1))))
        runs, sizes, unstored = zip(*(_run(database, home) for _ in range(RUNS)), strict=True)

    def cells(name, column):
        rates, plain = ([run[it][column] for run in runs] for it in (name, PLAIN))
        middle = statistics.median(rates)
        share = figure(middle / statistics.median(plain), "{:.0%}")
        return ranged(middle, min(rates), max(rates), ",.0f"), share

    header = ["", "Records a second", "Share", "With the index of words", "Share with it"]
    yield table("rates", header, ([name, *cells(name, 0), *cells(name, 1)] for name in runs[0]))
    most, plain = statistics.median(unstored), statistics.median(run[PLAIN][0] for run in runs)
    ceiling = ["Not stored", figure(most, "{:,.0f}"), figure(most / plain, "{:.0%}")]
    yield table("ceiling", header[:3], [ceiling])
    stored = figure(statistics.median(sizes) / 1000, "{:.1f}")
    yield table("size", ["A marked record", "kB"], [["With every index", stored]])


PARTS = [postgresql]
