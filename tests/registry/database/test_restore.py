"""A restore loses no record that is written after it, revives no token and hides no mark."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from bimark_provenance import InputError, Provenance, RegistryError
from bimark_provenance.registry import deployment
from tests.support.processes import bimark
from tests.support.writer import codes, human_text, record, write


def copy_registry(home, path):
    with closing(sqlite3.connect(home / "registry.db")) as database:
        database.execute("VACUUM INTO ?", [str(path)])
    return path


def restored_home(folder, registry, keyring):
    folder.mkdir()
    shutil.copy(registry, folder / "registry.db")
    shutil.copy(keyring, folder / "keyring.json")
    return folder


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


def test_a_revoked_token_stays_revoked_beside_the_newer_keyring(provenance, home, tmp_path):
    provenance.initialize()
    leaked, good = (provenance.create_token(name, "auditor") for name in ("leaked", "good"))
    backup = copy_registry(home, tmp_path / "backup.db")
    provenance.revoke_token(provenance.tokens()[0].id)
    provenance.revoke_key(provenance.rotate_key())
    with Provenance.open(restored_home(tmp_path / "new", backup, home / "keyring.json")) as after:
        assert (after.authenticate(leaked), after.authenticate(good).name) == (None, "good")
        assert [token.revoked_at is None for token in after.tokens()] == [False, True]


def test_the_procedure_revokes_what_the_backup_cannot_vouch_for(
    provenance, home, tmp_path, monkeypatch, caplog
):
    _, text = write(provenance)
    kept, leaked = (provenance.for_tenant(name).create_token(name, "app") for name in "ab")
    backup = restored_home(
        tmp_path / "new", copy_registry(home, tmp_path / "backup.db"), home / "keyring.json"
    )
    monkeypatch.setenv("BIMARK_HOME", str(backup))
    assert Provenance.open().authenticate(leaked)
    assert "until `bimark restored`" in caplog.text

    assert bimark("restored").returncode == 2
    with pytest.raises(InputError, match="no live token 'typo'"):
        Provenance.open().restored(["typo"])
    done = bimark("restored", "--yes", "--keep-token", kept.split("_")[1])
    assert (done.returncode, leaked.split("_")[1] in done.stdout) == (0, True)
    with Provenance.open() as after:
        assert (after.authenticate(leaked), after.authenticate(kept).tenant) == (None, "a")
        assert (codes(after.audit(text)), codes(after.audit(human_text(90)))) == ([], ["restored"])
        assert after.verify().ok


def test_a_token_is_revoked_although_the_keyring_cannot_be_written(
    provenance, home, monkeypatch, caplog
):
    provenance.initialize()
    token = provenance.create_token("leaked", "auditor")
    monkeypatch.setenv("BIMARK_KEYRING", (home / "keyring.json").read_text())
    Provenance.open().revoke_token(provenance.tokens()[0].id)
    assert (provenance.authenticate(token), "registry alone" in caplog.text) == (None, True)
    assert "revoked_tokens" not in json.loads((home / "keyring.json").read_text())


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
