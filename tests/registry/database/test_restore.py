"""A restore loses no record that is written after it, and hides no mark."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from bimark_provenance import Provenance, RegistryError
from bimark_provenance.registry import deployment
from tests.support.stored_homes import copy_registry, restored_home
from tests.support.writer import codes, human_text, record, write


def new_home(home, backup):
    keyring = shutil.copy(home / "keyring.json", backup.parent)
    shutil.rmtree(home)
    restored_home(home, backup, keyring)


def moved_aside(home, backup):
    restored_home(home, backup, home.rename(home.with_name("old")) / "keyring.json")


def checkpointed_then_copied(home, backup):
    with closing(sqlite3.connect(home / "registry.db")) as database:
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    record(Provenance.open())
    shutil.copyfile(backup, home / "registry.db")


REPLACEMENTS = {
    "a new home": new_home,
    "the home moved aside": moved_aside,
    "moved over the file": lambda home, backup: backup.replace(home / "registry.db"),
    "copied over the file": lambda home, backup: shutil.copyfile(backup, home / "registry.db"),
    "copied after a checkpoint": checkpointed_then_copied,
    "the log removed": lambda home, backup: (home / "registry.db-wal").unlink(),
}


@pytest.mark.parametrize("how", REPLACEMENTS)
def test_a_writer_whose_file_is_replaced_acknowledges_nothing_more(provenance, home, tmp_path, how):
    record(provenance)
    backup = copy_registry(home, tmp_path / "backup.db")
    underway = provenance.start(model_id="m", user_id="bob", prompt="")
    REPLACEMENTS[how](home, backup)
    for call in (lambda: record(provenance), lambda: underway.finish("Hi"), provenance.check):
        with pytest.raises(RegistryError, match="while this process had it open"):
            call()


def test_a_replacement_in_the_middle_of_a_write_fails_that_write(provenance, home, tmp_path):
    record(provenance)
    backup = copy_registry(home, tmp_path / "backup.db")
    with pytest.raises(RegistryError, match="replaced"), provenance._registry.database.write():
        backup.replace(home / "registry.db")


def test_checkpoints_and_maintenance_are_not_taken_for_a_replacement(provenance, home):
    for statement in ("PRAGMA wal_checkpoint(TRUNCATE)", "VACUUM", "ANALYZE") * 2:
        record(provenance)
        with closing(sqlite3.connect(home / "registry.db")) as database:
            database.execute(statement)
            database.execute("PRAGMA wal_checkpoint")
    provenance.close()  # The last connection takes the log with it.
    record(provenance)
    assert (provenance.verify().ok, provenance.verify().records) == (True, 7)


@pytest.mark.parametrize("form", ["tag", "packed"])
def test_a_newer_keys_mark_is_found_before_and_after_the_registry_hears_of_it(home, tmp_path, form):
    with Provenance.open(message_form=form) as live:
        write(live, "early")
        backup = copy_registry(home, tmp_path / "backup.db")
        live.rotate_key()
        _, text = write(live, "alice", tokens=200)
        live.rotate_key()
    with Provenance.open(restored_home(tmp_path / "new", backup, home / "keyring.json")) as after:
        assert after.audit(text).verdict == "unregistered"
        other = after.audit(human_text(90))
        assert (other.verdict, codes(other)[-1]) == ("inconclusive", "newer_key")
        write(after, "bob")
        assert after.audit(text).verdict == "unregistered"
        assert after.audit(human_text(90)).verdict == "no_evidence"


def test_a_running_writer_lists_its_key_again_after_a_restore(registry, sql, monkeypatch):
    monkeypatch.setattr(deployment, "_RECHECK_SECONDS", 0)
    record(registry)
    newer = registry.rotate_key()
    sql("DELETE FROM bimark_keys WHERE id = :id", id=newer)
    record(registry)
    assert len(sql("SELECT id FROM bimark_keys")) == 2
