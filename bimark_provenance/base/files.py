"""Read a secret's file, and change a file so that readers see all of the old or all of the new."""

import errno
import json
import os
import secrets
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock

from bimark_provenance.base.forks import block_fork

_LOCK_SECONDS = 60


def read_secret(path: str) -> str | None:
    """The text of a UTF-8 or UTF-16 file without final line breaks, or None if it is unreadable.

    It does not raise, because a decoding error would carry the secret.
    """
    with suppress(OSError, UnicodeDecodeError):
        contents = Path(path).read_bytes()
        return contents.decode(json.detect_encoding(contents)).rstrip("\r\n")
    return None


@contextmanager
def replacing(path: Path, *, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yield a new file that takes the place of ``path``, durably, if the block succeeds.

    It keeps the old file's owner and group, and those of its permissions that ``mode`` allows.
    A secret's group may go on reading it, since a service may depend on that.
    """
    if path.exists() and not path.is_file():  # A pipe or a device must not be replaced.
        with path.open("wb") as stream:
            yield stream
        return
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such folder", str(path.parent))
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            _copy_ownership(file.fileno(), path, mode)
            yield file
            file.flush()
            _sync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other processes from changing ``path``. The lock file goes to that file's owner."""
    lock = f"{path}.lock"
    with block_fork, FileLock(lock, timeout=_LOCK_SECONDS):
        if os.name == "posix":
            with suppress(OSError):  # Only root can give a file away, and only root needs to.
                owner, descriptor = path.stat(), os.open(lock, os.O_RDONLY | os.O_NOFOLLOW)
                try:
                    if os.fstat(descriptor).st_nlink == 1:  # A link could lead to any file.
                        os.fchown(descriptor, owner.st_uid, owner.st_gid)
                finally:
                    os.close(descriptor)
        yield


def _sync(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":  # Its fsync leaves the data in the drive's own cache.
        import fcntl

        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL):  # Network shares.
                raise


def _copy_ownership(descriptor: int, path: Path, mode: int) -> None:
    if os.name != "posix" or not path.exists():
        return
    old, new, allowed = path.stat(), os.fstat(descriptor), mode | stat.S_IRGRP
    if (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid):
        try:
            os.fchown(descriptor, old.st_uid, old.st_gid)
        except OSError:
            if not mode & stat.S_IROTH and old.st_uid != new.st_uid:
                reason = "It belongs to another user, who would lose it; run this as that user"
                raise PermissionError(errno.EPERM, reason, str(path)) from None
            allowed &= ~stat.S_IRWXG | new.st_mode  # The group is now a different one.
    with suppress(OSError):  # Some file systems have no permissions.
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode) & allowed)
