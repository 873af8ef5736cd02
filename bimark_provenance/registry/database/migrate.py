"""Bring a database to this release's schema, under a version table of our own."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from bimark_provenance.base.files import locked
from bimark_provenance.base.forks import PerProcess, block_fork
from bimark_provenance.errors import RegistryError
from bimark_provenance.registry.database.tables import PREFIX, VERSION_TABLE, metadata
from bimark_provenance.registry.database.transactions import Database

#: Every revision in ``migrations/``, oldest first. Knowing them spares most runs loading Alembic.
REVISIONS = tuple(f"{number:04}" for number in range(1, 12))
_ADDED_BY = {
    "0002": {"draws", "draws_digest", "passage_strength"},
    "0003": {"statement_format"},
    "0004": {"bimark_user_numbers"},
    "0005": {
        *("conversation_id", "wording", "wording_digest", "odds_steps", "indexed_words"),
        *("bimark_settings", "bimark_word_segments", "bimark_words", "bimark_meanings"),
    },
    "0006": {"server_check", "server_misfit"},
    "0007": {"bimark_upstream_ids"},
    "0008": {"writer", "expires_at"},
    "0009": {"bimark_sessions"},
    "0010": {"bimark_records_marked_without_odds"},
    "0011": {"imported_at"},
}
#: The tables, indexes and columns of ``records`` and ``tokens``, that each older revision lacks.
MISSING_SCHEMA = {
    old: frozenset(name for new, names in _ADDED_BY.items() if new > old for name in names)
    for old in REVISIONS[:-1]
}

_ALEMBIC = PerProcess(threading.Lock)  # Alembic keeps the running migration in module globals.


def script_folder() -> Path:
    """The migrations: inside an installed package, or beside the package in a checkout."""
    package = Path(__file__).parents[2]
    packaged = package / "migrations"
    return packaged if packaged.is_dir() else package.parent / "migrations"


def context_options() -> dict[str, Any]:
    """Alembic settings that leave other tables and another Alembic history alone."""

    def ours(name: str | None, kind: str, _: object) -> bool:
        return kind != "table" or str(name).startswith(PREFIX)

    return {"target_metadata": metadata, "version_table": VERSION_TABLE, "include_name": ours}


def current_revision(database: Database) -> str | None:
    """The database's revision, or None if it holds no registry. This creates nothing."""
    if database.path is not None and not database.path.exists():
        return None
    with database.read() as connection:
        if not sa.inspect(connection).has_table(VERSION_TABLE):
            return None
        revision: str | None = connection.scalar(
            sa.select(sa.column("version_num")).select_from(sa.table(VERSION_TABLE))
        )
    if revision is not None and revision not in REVISIONS:
        raise RegistryError(
            f"The registry at {database.name} has schema {revision}, which is newer than this "
            f"release's {REVISIONS[-1]}. Upgrade bimark-provenance. Nothing was changed."
        )
    return revision


def upgrade(database: Database) -> None:
    """Apply any missing migrations in one transaction. Safe in many processes at once."""
    if current_revision(database) == REVISIONS[-1]:
        return
    with block_fork, _ALEMBIC():
        from alembic import command
        from alembic.config import Config

        config = Config()
        config.set_main_option("script_location", str(script_folder()).replace("%", "%%"))
        with migrating(database) as connection:
            config.attributes["connection"] = connection
            command.upgrade(config, "head")


@contextmanager
def migrating(database: Database) -> Iterator[sa.Connection]:
    """A transaction that no other process migrates beside."""
    prepare_file(database)
    with database.write(exclusive=True, slow=True) as connection:
        yield connection


def prepare_file(database: Database) -> None:
    """Make sure that a SQLite file exists and uses a write-ahead log, so readers block nobody."""
    path = database.path
    if path is None or (path.exists() and database.pragma("journal_mode") == "wal"):
        return
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        # SQLite does not wait for its own lock when it changes the journal mode.
        with locked(path):
            if not path.exists():
                path.touch(mode=0o600)
            database.pragma("journal_mode=WAL")
    except OSError as error:
        raise RegistryError(f"The registry at {path} cannot be created: {error}.") from error
