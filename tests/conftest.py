import gc
import os
from collections import Counter

import pytest
import sqlalchemy as sa

from bimark_provenance import Provenance
from bimark_provenance.registry.database import Database
from bimark_provenance.registry.ledger import sealer

# They are slow, and have `make` targets of their own.
collect_ignore = ["install", "litellm", "servers"]

#: The fixtures and parameters that bring in the real model, a server or a browser.
SLOW_PARTS = {"real", "postgres", "postgresql", "service", "browser"}

os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["LANGSMITH_TRACING"] = "false"
for name in [name for name in os.environ if name.startswith("BIMARK_") and name != "BIMARK_CACHE"]:
    del os.environ[name]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark what needs a slow part. The real model's tests go first, so no worker ends up idle."""
    for item in items:
        parameters = getattr(getattr(item, "callspec", None), "params", {}).values()
        chosen = {value for value in parameters if isinstance(value, str)}
        if SLOW_PARTS & {*item.fixturenames, *chosen}:
            item.add_marker(pytest.mark.slow)
    items.sort(key=lambda item: "real" not in item.fixturenames)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector from walking all that torch and the rest import."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


def pytest_terminal_summary(terminalreporter):
    """Say what was skipped and why, so that a green run cannot pass for a whole one."""
    skipped = terminalreporter.stats.get("skipped", ())
    reasons = Counter(report.longrepr[2].removeprefix("Skipped: ") for report in skipped)
    if reasons:
        terminalreporter.section("skipped", yellow=True)
    for reason, count in sorted(reasons.items(), key=lambda item: item[1]):
        terminalreporter.line(f"{count:3}  {reason}")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """No test can reach a real home."""
    monkeypatch.setenv("BIMARK_HOME", str(tmp_path / "home"))
    return tmp_path / "home"


@pytest.fixture
def provenance():
    with Provenance.open() as opened:
        yield opened


@pytest.fixture(scope="session")
def postgres():
    from tests.support.postgres import Postgres

    with Postgres() as server:
        yield server
        sealer._flush_all()  # Or each open registry would try once the server has gone.


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, home, monkeypatch):
    if request.param == "sqlite":
        url = f"sqlite:///{home / 'registry.db'}"
    else:
        url = request.getfixturevalue("postgres").new_database()
    monkeypatch.setenv("BIMARK_DATABASE_URL", url)
    return url


@pytest.fixture
def registry(database_url):
    """A ``Provenance`` on each database in turn."""
    with Provenance.open() as opened:
        yield opened


@pytest.fixture
def sql(home):
    """Run a statement as a database administrator would, and return any rows."""

    def run(statement, **parameters):
        database = Database(
            os.environ.get("BIMARK_DATABASE_URL") or f"sqlite:///{home}/registry.db"
        )
        with database.write() as connection:
            result = connection.execute(sa.text(statement), parameters)
            rows = result.all() if result.returns_rows else None
        database.close()
        return rows

    return run


@pytest.fixture
def break_on(sql):
    """Make SQLite refuse a kind of write, such as ``INSERT ON bimark_records``."""
    return lambda when: sql(
        f"CREATE TRIGGER t BEFORE {when} BEGIN SELECT RAISE(FAIL, 'broken'); END"
    )


@pytest.fixture(scope="session")
def tiny():
    """The arguments for a tiny loaded model."""
    from tests.support.models import tiny_model, tiny_tokenizer

    return {"model": tiny_model(), "tokenizer": tiny_tokenizer(), "model_id": "tiny"}


@pytest.fixture(scope="session")
def tiny_folder(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiny")
    tiny["model"].save_pretrained(folder)
    tiny["tokenizer"].save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def real():
    """The arguments for the real small model. While this lives, its weights are loaded once."""
    from bimark_provenance.backends.loading.pretrained import PretrainedSource

    return {"model": PretrainedSource.shared("demo", {})}
