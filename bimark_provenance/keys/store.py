"""Find the keyring, follow changes to it, and change it safely."""

from __future__ import annotations

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from bimark_provenance.base.canonical import utf8
from bimark_provenance.base.files import locked, read_secret, replacing
from bimark_provenance.base.forks import PerProcess
from bimark_provenance.errors import KeyringError
from bimark_provenance.keys.keyring import Keyring
from bimark_provenance.keys.keyring_file import Protection, dump_keyring, load_keyring
from bimark_provenance.keys.services import KeyService

FILE_NAME = "keyring.json"
_OWNER_ONLY = 0o600


class KeyringPermissionsWarning(UserWarning):
    """Other users of this host can read the keyring's file."""


class KeyringStore:
    """A keyring that lives in ``BIMARK_KEYRING``, at ``BIMARK_KEYRING_FILE``, or in the home."""

    def __init__(self, home: Path, *, passphrase: str | None = None) -> None:
        self._inline = os.environ.get("BIMARK_KEYRING") or None
        mounted = os.environ.get("BIMARK_KEYRING_FILE")
        self.path = Path(mounted).expanduser().absolute() if mounted else home / FILE_NAME
        #: Whether someone else provides the keyring, so that only `bimark init` may create it.
        self.supplied = bool(self._inline or mounted)
        self.where = "in BIMARK_KEYRING" if self._inline else f"at {self.path}"
        name, target = ("BIMARK_KEYRING_FILE", "file") if mounted else ("BIMARK_HOME", "folder")
        #: What to do about a keyring that is missing, or is not the registry's.
        self.advice = f"Restore the keyring from a backup, or point {name} at the right {target}."
        if self._inline:
            self.advice = "Put the current keyring in BIMARK_KEYRING."
        self._passphrase = passphrase or _passphrase_from_environment()
        self._lock = PerProcess(threading.RLock)
        self._loaded: tuple[object, Keyring] | None = None
        self._protection: Protection = None

    def exists(self) -> bool:
        """Whether there is a keyring to load."""
        return self._inline is not None or os.path.lexists(self.path)

    def load(self) -> Keyring:
        """The keyring as it is now. The file is read again whenever it has been replaced."""
        with self._lock():
            try:
                version = self._version()
                if self._loaded is None or self._loaded[0] != version:
                    self._loaded = (version, self._read())
            except FileNotFoundError:
                raise KeyringError(
                    f"There is no keyring {self.where}. {self.advice} For a new deployment, "
                    "`bimark init` creates one."
                ) from None
            except OSError as error:
                raise KeyringError(
                    f"The keyring {self.where} cannot be read: {error.strerror}."
                ) from None
            return self._loaded[1]

    def create(self) -> bool:
        """Make a keyring unless one exists, and say whether this call made it."""
        with self._exclusive():
            if self.exists():
                return False
            uri = os.environ.get("BIMARK_KEY_SERVICE")
            protection = KeyService(uri) if uri else self._passphrase
            self._write(Keyring.generate(datetime.now(UTC)), protection)
            return True

    def update(self, change: Callable[[Keyring], Keyring]) -> Keyring:
        """Replace the keyring with ``change(keyring)``, keeping its protection."""
        with self._exclusive():
            keyring = change(self.load())
            self._write(keyring, self._protection)
            return keyring

    def protect(self, passphrase: str | None) -> None:
        """Encrypt the file under a new passphrase, or store it unencrypted with None."""
        with self._exclusive():
            self._write(self.load(), passphrase)
            self._passphrase = passphrase

    def wrap(self, key_service: str) -> None:
        """Encrypt the file under a key service's key. :meth:`protect` takes it out again."""
        service = KeyService(key_service)
        with self._exclusive():
            self._write(self.load(), service)

    @property
    def protection(self) -> str | None:
        """A key service's URI, or ``passphrase``, or None if the file is not encrypted."""
        self.load()
        found = self._protection
        return found.uri if isinstance(found, KeyService) else found and "passphrase"

    def backup(self, path: Path) -> None:
        """Write a copy, with the same protection."""
        contents = dump_keyring(self.load(), self._protection)
        with replacing(path, mode=_OWNER_ONLY) as file:
            file.write(contents)

    def _version(self) -> object:
        if self._inline is not None:
            return None
        status = self.path.stat()
        return status.st_ino, status.st_mtime_ns, status.st_size

    def _read(self) -> Keyring:
        contents = self.path.read_bytes() if self._inline is None else utf8(self._inline)
        keyring, self._protection = load_keyring(contents, self._passphrase, self.where)
        if os.name == "posix" and not self.supplied and self.path.stat().st_mode & 0o077:
            message = f"Other users can read {self.path}. Run chmod 600 on it."
            warnings.warn(message, KeyringPermissionsWarning, stacklevel=2)
        return keyring

    def _write(self, keyring: Keyring, protection: Protection) -> None:
        contents = dump_keyring(keyring, protection)
        with replacing(self.path, mode=_OWNER_ONLY) as file:
            file.write(contents)

    @contextmanager
    def _exclusive(self) -> Iterator[None]:
        if self._inline is not None:
            raise KeyringError(
                "The keyring comes from BIMARK_KEYRING, which cannot be rewritten. Save it to a "
                "file, run this with BIMARK_KEYRING_FILE instead, then update the variable."
            )
        try:
            with locked(self.path):
                yield
        except OSError as error:
            raise KeyringError(
                f"The keyring {self.where} cannot be written ({error.strerror or error}). "
                "It is unchanged."
            ) from None


def _passphrase_from_environment() -> str | None:
    path = os.environ.get("BIMARK_PASSPHRASE_FILE")
    if not path:
        return os.environ.get("BIMARK_PASSPHRASE") or None
    if (passphrase := read_secret(path)) is not None:
        return passphrase
    raise KeyringError(
        f"BIMARK_PASSPHRASE_FILE names {path}, which is not a readable UTF-8 or UTF-16 file."
    )
