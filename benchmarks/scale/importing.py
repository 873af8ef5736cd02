"""`bimark import` on a year's log, and on a tenth of it to show that memory stays flat."""

import csv
import random
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import table
from benchmarks.scale.registry import timed_command
from bimark_provenance import Provenance
from tests.support.postgres import Postgres
from tests.support.writer import human_text

REPLIES, USERS = sized(10**5, smoke=200), sized(1000, smoke=10)
WORDS, PROMPT_WORDS = 200, 40


def write_log(path, replies):
    """Words are drawn at random, so that no two replies share a passage."""
    rng, words = random.Random(0), human_text(20_000).split()
    start, step = datetime(2024, 1, 1, tzinfo=UTC), timedelta(days=365) / replies
    with path.open("w", encoding="utf-8", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["user", "time", "model", "prompt", "text"])
        for number in range(replies):
            texts = (" ".join(rng.choices(words, k=count)) for count in (PROMPT_WORDS, WORDS))
            user, time = f"user-{rng.randrange(USERS)}", (start + number * step).isoformat()
            rows.writerow([user, time, "m", *texts])


def _measure(new_url):
    """Yields each label with its figure."""
    for replies in (REPLIES // 10, REPLIES):
        with tempfile.TemporaryDirectory() as folder:
            home, log = Path(folder), Path(folder, "log.csv")
            url = new_url(home)
            write_log(log, replies)
            taken, peak = timed_command(home, url, "import", log)
            yield f"Importing {replies:,} replies", taken
            yield f"Its peak memory on {replies:,}", peak
            if replies == REPLIES:
                yield "The same file again", timed_command(home, url, "import", log)[0]
                yield "`bimark index` afterwards", timed_command(home, url, "index")[0]
            with Provenance.open(home, database_url=url) as provenance:
                checked = provenance.verify()
                assert (checked.ok, checked.records, checked.unsealed) == (True, replies, 0)


def sqlite(options):
    yield table("sqlite", ["", "SQLite"], _measure(lambda home: f"sqlite:///{home}/registry.db"))


def postgresql(options):
    with Postgres() as database:
        rows = _measure(lambda _: database.new_database())
        yield table("postgresql", ["", "PostgreSQL"], rows)


PARTS = [sqlite, postgresql]
