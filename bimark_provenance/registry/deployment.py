"""Find, check and create the keyring and the database that all tenants share."""

from __future__ import annotations

import getpass
import logging
import os
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

import sqlalchemy as sa
from platformdirs import user_data_path

from bimark_provenance.base.forks import PerProcess, block_fork
from bimark_provenance.errors import KeyringError, RegistryError
from bimark_provenance.keys import Keyring, KeyringStore
from bimark_provenance.keys.signing import signing_algorithm
from bimark_provenance.registry import keeping
from bimark_provenance.registry.database import Database, migrate, tables
from bimark_provenance.registry.keeping import Keep
from bimark_provenance.registry.ledger import Checkpoint, seal
from bimark_provenance.registry.ledger.events import log_event
from bimark_provenance.registry.ledger.key_history import (
    register_keys,
    registered_keys,
    require_keys,
    with_revocations,
)
from bimark_provenance.registry.ledger.sealer import Sealer
from bimark_provenance.registry.schemes import SchemeCatalogue
from bimark_provenance.registry.servers.monitor import ServerMonitor

DATABASE_FILE = "registry.db"
_RECHECK_SECONDS = 1.0

_log = logging.getLogger(__name__)


def default_home() -> Path:
    """``BIMARK_HOME``, or the platform's folder for application data."""
    return Path(os.environ.get("BIMARK_HOME") or user_data_path("bimark")).expanduser().absolute()


def database_url(home: Path) -> str | sa.URL:
    """``BIMARK_DATABASE_URL``, or the SQLite file in the home."""
    default = sa.URL.create("sqlite", database=str(home / DATABASE_FILE))
    return os.environ.get("BIMARK_DATABASE_URL") or default


def default_actor() -> str:
    """``BIMARK_ACTOR``, or the login name."""
    try:
        return os.environ.get("BIMARK_ACTOR") or getpass.getuser()
    except (OSError, KeyError):  # A container's user may have no name.
        return "unknown"


class CachedCounts(NamedTuple):
    """A tenant's record counts by scheme, when they were read, and how often used since."""

    counts: list[int]
    read_at: float
    uses: int


class Deployment:
    """One keyring with one database, shared by every tenant's ``Registry``.

    ``keep`` is what this process is to keep of replies, if not what the registry's setting says.
    """

    def __init__(
        self,
        home: Path,
        url: str | sa.URL,
        passphrase: str | None,
        actor: str,
        keep: Keep | None = None,
    ) -> None:
        signing_algorithm()  # A wrong setting must not wait for a seal in the background to show.
        self.home = home
        self.database, self.keys = Database(url), KeyringStore(home, passphrase=passphrase)
        self.schemes, self.sealer = SchemeCatalogue(), Sealer(self.database, self.keys)
        self.servers = ServerMonitor(self.database, self.keys, actor, self.sealer.wake)
        self.cached_counts: dict[str, CachedCounts] = {}  # By tenant.
        self._actor, self._own_keep = actor, keep
        self._stored_keep: Keep | None = keeping.FOR_OLD_REGISTRIES
        self._logged_own_keep = False
        self._lock = PerProcess(threading.Lock)
        self._migrated = False
        self._registered: Keyring | None = None
        self._checked_at = 0.0
        self._checked_backlog = False

    def for_reading(self) -> Keyring:
        """Check that the registry exists and that the keyring reads all of it. Creates nothing."""
        database = self.database
        if not self._migrated or self._file_is_gone():
            if (revision := migrate.current_revision(database)) is None:
                raise RegistryError(
                    f"There is no registry at {database.name}. Point BIMARK_HOME (or "
                    "BIMARK_DATABASE_URL) at the one that generated the text, or run "
                    "`bimark init` to start a new one."
                )
            if not self._migrated:
                self._warn_of_backup()
            try:
                self._upgrade()
            except RegistryError:
                if revision not in migrate.MISSING_SCHEMA:
                    raise
                # A read-only copy must still open.
                database.missing_schema = migrate.MISSING_SCHEMA[revision]
        with database.read() as connection:
            return require_keys(database, self.keys, registered_keys(connection))

    def for_writing(self, *, recheck: bool = False) -> Keyring:
        """The keyring to write with. The first call sets up whatever does not exist yet.

        The registry is asked about the keys once a second, and always with ``recheck``.
        """
        if self._registered is not None and self._file_is_gone():
            raise RegistryError(  # Connecting would make an empty one.
                f"The registry at {self.database.name} has been removed. "
                "Restore it, then restart this process."
            )
        keyring = self._registered
        if keyring is None or keyring is not self.keys.load():
            keyring = self._register()
        if recheck or time.monotonic() - self._checked_at > _RECHECK_SECONDS:
            self._recheck_keys(keyring)
        return keyring

    @property
    def keep(self) -> Keep:
        """What to keep of a reply, as of the last :meth:`for_writing`."""
        return self._own_keep or self._stored_keep or keeping.FOR_OLD_REGISTRIES

    def stored_keep(self) -> Keep:
        """The registry's own setting."""
        keyring = self.for_reading()
        if tables.settings.name in self.database.missing_schema:
            return keeping.FOR_OLD_REGISTRIES
        with self.database.read() as connection:
            return keeping.read_keep(connection, keyring) or keeping.FOR_OLD_REGISTRIES

    def change_keep(self, keep: Keep, actor: str) -> None:
        """Change the setting for every tenant and every writer, and log it."""
        keyring = self.for_writing()
        with self.database.write(exclusive=True) as connection:
            details = {"keep": keep, "was": keeping.read_keep(connection, keyring)}
            keeping.write_keep(connection, keyring, keep, replace=True)
            log_event(connection, keyring, None, "keep-changed", actor, details)
        self._checked_at = 0.0
        self.sealer.wake()

    def change_keyring(self, change: Callable[[Keyring], Keyring]) -> Keyring:
        """Rotate or revoke a key, in the keyring and the registry together, and seal the event."""
        self.for_reading()
        self.keys.update(change)
        keyring = self.for_writing()
        self.sealer.flush()
        return keyring

    def create_supplied_keyring(self) -> None:
        """Create the keyring that ``BIMARK_KEYRING_FILE`` names, if the registry is unused."""
        if self.keys.supplied and not self.keys.exists():
            if migrate.current_revision(self.database) is not None:
                self._check_keyring_if_used()
            if self.keys.create():
                _log.warning(
                    "Created the keyring %s. Back it up: without it, no text can be traced.",
                    self.keys.path,
                )

    def for_tokens(self) -> None:
        """Check as :meth:`for_reading` does, but a process that has written may lack newer keys."""
        if self._registered is None or self._file_is_gone():
            self.for_reading()

    def keyring_with_revocations(self) -> Keyring:
        """The keyring, with any revocations that the registry lists. It needs no registry."""
        keyring, database = self.keys.load(), self.database
        try:
            if migrate.current_revision(database) is None:
                return keyring
            with database.read() as connection:
                return with_revocations(connection, keyring)
        except RegistryError as error:
            warnings.warn(f"Keys revoked on other hosts are not flagged. {error}", stacklevel=3)
            return keyring

    def seal_backlog(self) -> None:
        """Have the sealer take on whatever a process that was killed left in the queue."""
        if self._checked_backlog:
            return
        with self.database.read() as connection:
            left = connection.scalar(sa.select(tables.queue.c.seq).limit(1))
        self._checked_backlog = True
        if left is not None:
            self.sealer.wake()

    def seal(self) -> Checkpoint | None:
        """Seal all that is queued now, and return the newest checkpoint."""
        return seal(self.database, self.keys)

    def _register(self) -> Keyring:
        database = self.database
        # Connect before taking the lock, or threads would wait out a dead server one by one.
        with database.read() if not database.is_sqlite else nullcontext():
            pass
        with block_fork, self._lock():
            if self._registered is None:
                self._create_missing()
            keyring = self.keys.load()
            if keyring is not self._registered:
                self._checked_at = 0.0
                keyring = register_keys(database, self.keys, self._actor, self._registered)
                self._registered = keyring
                self.sealer.wake()
            return keyring

    def _recheck_keys(self, keyring: Keyring) -> None:
        """Refuse to go on under a revoked key, and list again any key that a restore took away."""
        with self.database.read() as connection:
            known, keep = registered_keys(connection), keeping.read_keep(connection, keyring)
        self._apply_stored_keep(keyring, keep)
        if known.get(keyring.active.id):
            raise KeyringError(
                f"Key {keyring.active.id} has been revoked, and the keyring "
                f"{self.keys.where} has no newer one. Supply the current keyring."
            )
        if any(key.id not in known for key in keyring.keys):
            register_keys(self.database, self.keys, self._actor, self._registered)
        self._checked_at = time.monotonic()

    def _apply_stored_keep(self, keyring: Keyring, keep: Keep | None) -> None:
        if keep is None and self._stored_keep is not None:
            _log.warning(
                "The registry's setting for what to keep was altered, or is under a key that this "
                "host lacks. Until `bimark keep` sets it again, it counts as 'draws'."
            )
        self._stored_keep = keep
        if self._own_keep == "wording" != keep and not self._logged_own_keep:
            details = {"keep": self._own_keep, "was": keep, "only": "one process"}
            with self.database.write() as connection:
                log_event(connection, keyring, None, "keep-changed", self._actor, details)
            self._logged_own_keep = True
            self.sealer.wake()

    def _file_is_gone(self) -> bool:
        path = self.database.path
        return path is not None and not path.exists()

    def _create_missing(self) -> None:
        database, keys = self.database, self.keys
        is_new = migrate.current_revision(database) is None
        used = not is_new and self._check_keyring_if_used()
        if not keys.supplied and not keys.exists():
            try:
                self.home.mkdir(mode=0o700, parents=True, exist_ok=True)
            except OSError as error:
                raise KeyringError(
                    f"The home folder {self.home} cannot be created: {error.strerror}. "
                    "Point BIMARK_HOME at a writable folder."
                ) from error
            if keys.create():
                _log.warning(
                    "Created the bimark home %s with a new keyring. Back up %s: without it, "
                    "no text can be traced.",
                    self.home,
                    keys.path.name,
                )
        elif is_new and keys.load():
            _log.warning("Starting an empty registry at %s.", database.name)
        if not is_new and not self._migrated:
            self._warn_of_backup()
        self._upgrade()
        migrate.prepare_file(database)  # A restored backup is not in write-ahead mode yet.
        if not used:  # This comes before any key is listed, so no crash can make it look old.
            with database.write(exclusive=True) as connection:
                keep = self._own_keep or keeping.FOR_NEW_REGISTRIES
                keeping.write_keep(connection, keys.load(), keep, replace=False)

    def _check_keyring_if_used(self) -> bool:
        """Refuse a keyring that lacks the registry's keys. Returns whether it lists any."""
        with self.database.read() as connection:
            used = registered_keys(connection)
        if used:  # A fresh key beside old records would only hide that the real one is lost.
            require_keys(self.database, self.keys, used)
        return bool(used)

    def _upgrade(self) -> None:
        migrate.upgrade(self.database)
        self.database.missing_schema = frozenset()
        self._migrated = True

    def _warn_of_backup(self) -> None:
        """A copy that ``VACUUM INTO`` made has no write-ahead log until it is first written to."""
        database = self.database
        if not database.is_sqlite or database.pragma("journal_mode") == "wal":
            return
        with database.read() as connection:
            live = connection.scalar(sa.select(tables.tokens.c.id).filter_by(revoked_at=None))
        if live:
            _log.warning(
                "The registry at %s is a backup, so it may accept tokens that were revoked after "
                "it was made, until `bimark restored` has run.",
                database.name,
            )
