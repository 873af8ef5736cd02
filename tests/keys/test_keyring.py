import copy
import json
import logging
import pickle
import shutil
import traceback

import pytest

from bimark_provenance import KeyringError, Provenance, RegistryError
from bimark_provenance.base.canonical import from_base64
from tests.support.processes import bimark, eventually
from tests.support.writer import language, named, write


def test_the_first_generation_creates_a_private_home_and_says_so(provenance, home, caplog):
    with caplog.at_level(logging.WARNING):
        write(provenance)
    assert str(home) in caplog.text
    assert (home / "keyring.json").stat().st_mode & 0o777 == 0o600
    assert (home / "registry.db").stat().st_mode & 0o777 == 0o600


def test_auditing_a_home_that_does_not_exist_is_an_error_and_creates_nothing(provenance, home):
    with pytest.raises(RegistryError, match="no registry"):
        provenance.audit("Some text.")
    assert not home.exists()


@pytest.mark.parametrize("action", [write, lambda provenance: provenance.audit("Some text.")])
def test_a_registry_without_its_keyring_never_gets_a_fresh_key(registry, home, action):
    write(registry)
    registry.close()
    (home / "keyring.json").unlink()
    with pytest.raises(KeyringError, match="Restore the keyring"):
        action(Provenance.open())
    assert not (home / "keyring.json").exists()


@pytest.mark.parametrize("action", [write, lambda provenance: provenance.audit("Some text.")])
def test_another_keyring_is_named_as_the_wrong_one(registry, tmp_path, action):
    write(registry)
    Provenance.open(tmp_path / "other", database_url=f"sqlite:///{tmp_path}/other.db").initialize()
    with pytest.raises(KeyringError, match=registry.keys()[0].id):
        action(Provenance.open(tmp_path / "other"))


def test_a_running_process_picks_up_a_rotation_and_old_text_stays_attributable(registry):
    _, old = write(registry, "alice")
    new_key = Provenance.open().rotate_key()
    record_id, new = write(registry, "alice")
    assert registry.record(record_id).key_id == new_key
    assert named(registry.audit(old)) == named(registry.audit(new)) == ["alice"]
    assert len({record.pseudonym for record in registry.records(user_id="alice")}) == 1
    assert [key.state for key in registry.keys()] == ["retired", "active"]
    assert registry.verify().ok


def test_a_match_under_a_revoked_key_is_flagged(registry):
    _, old = write(registry)
    registry.revoke_key(registry.keys()[0].id)
    _, new = write(registry)
    assert registry.audit(old).matches[0].record.key_revoked
    assert "revoked" in registry.audit(old).notes[0]
    assert not registry.audit(new).matches[0].record.key_revoked


def test_a_host_with_an_outdated_keyring_stops_marking_with_a_revoked_key(registry, home, tmp_path):
    write(registry)
    shutil.copytree(home, tmp_path / "other host")
    other = Provenance.open(tmp_path / "other host")
    write(other)
    registry.revoke_key(registry.keys()[0].id)

    def refusal():
        try:
            write(other, tokens=1)
        except KeyringError as error:
            return str(error)

    assert "has been revoked" in eventually(refusal)


@pytest.mark.slow
def test_a_protected_keyring_opens_only_with_its_passphrase(provenance, home):
    _, text = write(provenance)
    secret = json.loads((home / "keyring.json").read_text())["keys"][0]["secret"]
    provenance.keyring_store.protect("caf\u00e9 noir")
    provenance.rotate_key()
    assert secret not in (home / "keyring.json").read_text()
    assert named(Provenance.open(passphrase="cafe\u0301 noir").audit(text)) == ["alice"]
    for passphrase, cause in ((None, "protected by a passphrase"), ("wrong", "does not open")):
        with pytest.raises(KeyringError, match=cause):
            Provenance.open(passphrase=passphrase).audit(text)


@pytest.mark.parametrize("variable", ["BIMARK_KEYRING", "BIMARK_KEYRING_FILE"])
def test_the_keyring_can_be_supplied_from_outside(
    provenance, home, tmp_path, monkeypatch, variable
):
    _, text = write(provenance)
    provenance.close()
    mounted = (home / "keyring.json").rename(tmp_path / "secret")
    monkeypatch.setenv(
        variable, mounted.read_text() if variable == "BIMARK_KEYRING" else str(mounted)
    )
    supplied = Provenance.open()
    write(supplied)
    assert named(supplied.audit(text)) == ["alice"]
    assert not (home / "keyring.json").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.slow
def test_a_passphrase_file_opens_as_any_editor_saves_it(tmp_path, monkeypatch, encoding):
    with Provenance.open(passphrase="café noir") as protected:
        _, text = write(protected)
    (tmp_path / "passphrase").write_bytes("café noir\r\n".encode(encoding))
    monkeypatch.setenv("BIMARK_PASSPHRASE_FILE", str(tmp_path / "passphrase"))
    assert named(Provenance.open().audit(text)) == ["alice"]


@pytest.mark.parametrize(
    ("version", "cause"),
    [(3, "newer"), (2, "damaged"), (0, "damaged"), (None, "damaged"), ("1", "damaged")],
)
def test_only_a_later_format_asks_for_an_upgrade(provenance, home, version, cause):
    write(provenance)
    provenance.close()
    path = home / "keyring.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"bimark_keyring": version}))
    with pytest.raises(KeyringError, match=cause):
        Provenance.open().audit("Some text.")


def test_a_failed_write_leaves_the_keyring_as_it_was(provenance, home, monkeypatch):
    write(provenance)
    before = (home / "keyring.json").read_bytes()

    def fail(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(KeyringError, match="No space left"):
        provenance.rotate_key()
    assert (home / "keyring.json").read_bytes() == before
    assert not list(home.glob("*.tmp"))


def test_backup_and_restore_as_documented(provenance, home, tmp_path, sql):
    import sqlite3

    _, text = write(provenance)
    assert bimark("keys", "backup", tmp_path / "keys.json").returncode == 0
    assert bimark("seal", "--out", tmp_path / "checkpoint.jws").returncode == 0
    sqlite3.connect(home / "registry.db").execute("VACUUM INTO ?", [str(tmp_path / "backup.db")])
    provenance.close()
    shutil.rmtree(home)

    home.mkdir()
    shutil.copy(tmp_path / "keys.json", home / "keyring.json")
    shutil.copy(tmp_path / "backup.db", home / "registry.db")
    assert bimark("verify", "--checkpoint", tmp_path / "checkpoint.jws").returncode == 0
    assert named(Provenance.open().audit(text)) == ["alice"]
    write(Provenance.open())
    assert sql("PRAGMA journal_mode") == [("wal",)]


def test_secrets_reach_no_repr_pickle_or_error(provenance, home):
    recording = provenance.start(
        model_id="m", user_id="u", prompt="p", tokenizer=language().tokenizer
    )
    keyring, path = provenance.keyring_store.load(), home / "keyring.json"
    encoded = json.loads(path.read_text())["keys"][0]["secret"]
    for holder in (keyring, keyring.active.secret, recording.mark, provenance):
        with pytest.raises(TypeError):
            pickle.dumps(holder)
    assert copy.deepcopy(provenance) is provenance
    provenance.close()

    path.write_text(path.read_text()[:-20])
    with pytest.raises(KeyringError, match="damaged") as caught:
        Provenance.open().audit("Some text.")
    assert caught.value.__context__ is None
    shown = repr([keyring, vars(recording), vars(recording.mark), provenance])
    shown += "".join(traceback.format_exception(caught.value))
    secret = from_base64(encoded)
    assert not any(form in shown for form in (encoded, secret.hex(), repr(secret)))
