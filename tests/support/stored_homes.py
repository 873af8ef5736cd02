"""The homes that earlier releases wrote, as ``tests/vectors`` keeps them."""

import shutil
import sqlite3
from contextlib import closing


def unpack_home(stored, home):
    """Make ``home`` as that release left it: its keyring, and its registry on SQLite."""
    home.mkdir()
    (home / "keyring.json").touch(0o600)
    shutil.copyfile(stored / "keyring.json", home / "keyring.json")
    with closing(sqlite3.connect(home / "registry.db")) as database:
        database.executescript((stored / "registry.sql").read_text())


def copy_registry(home, path):
    with closing(sqlite3.connect(home / "registry.db")) as database:
        database.execute("VACUUM INTO ?", [str(path)])
    return path


def restored_home(folder, registry, keyring):
    folder.mkdir()
    shutil.copy(registry, folder / "registry.db")
    shutil.copy(keyring, folder / "keyring.json")
    return folder
