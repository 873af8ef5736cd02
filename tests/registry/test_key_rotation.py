"""Keys change while other threads, processes and hosts are at work."""

import json
import os
import shutil
import stat
from datetime import UTC, datetime

import pytest

from bimark_provenance import KeyringError, Provenance
from bimark_provenance.registry.integrity import verify
from bimark_provenance.registry.ledger import tree
from tests.support.processes import bimark
from tests.support.writer import record

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="Only root can give a file away.")


def other_host(home, folder):
    folder.mkdir()
    shutil.copy(home / "keyring.json", folder)
    return Provenance.open(folder)


def test_a_revocation_reaches_a_host_whose_keyring_does_not_have_it(registry, home, tmp_path):
    registry.initialize()
    old, token = registry.keys()[0].id, registry.create_token("leaked", "auditor")
    new = registry.rotate_key()
    with other_host(home, tmp_path / "other") as other:
        assert other.authenticate(token)
        registry.revoke_key(old)
        assert other.authenticate(token) is None
        assert other.authenticate(registry.create_token("fresh", "auditor"))
        assert other.public_keys().jwks == registry.public_keys().jwks
    shutil.copy(tmp_path / "other" / "keyring.json", home)
    assert bimark("vllm", "model", "--keys", tmp_path / "vllm.json").returncode == 0
    assert list(json.loads((tmp_path / "vllm.json").read_text())["keys"]) == [new]


def test_only_a_revocation_stops_a_writer_that_lacks_the_new_key(registry, home, tmp_path):
    registry.initialize()
    old, token = registry.keys()[0].id, registry.create_token("shop", "app")
    with other_host(home, tmp_path / "other") as other:
        record(other, "alice")
        registry.rotate_key()
        record(registry, "bob")
        (tmp_path / "other" / "keyring.json").touch()  # As when a secret is mounted again.
        other.initialize()
        assert other.authenticate(token).name == "shop"
        ids = {record(other, "bob"), record(other, "alice")}
        with pytest.raises(KeyringError, match="does not have yet"):
            other.authenticate(registry.create_token("newer", "app"))
        with pytest.raises(KeyringError, match="not in the keyring"):
            other.audit("Any text.")
        with pytest.raises(KeyringError, match="not in the keyring"):
            Provenance.open(tmp_path / "other").initialize()

        registry.revoke_key(old)
        with pytest.raises(KeyringError, match="has been revoked"):
            other.initialize()
    assert registry.verify([registry.seal()]).ok
    assert ids < {own.id for own in registry.records()}
    assert registry.erase("bob") == 2


def test_a_seal_that_races_a_rotation_verifies(registry, monkeypatch):
    for _ in range(3):
        record(registry)
    extend, rotations = tree._extend, [Provenance.open().rotate_key]

    def rotate_first(*arguments):
        if rotations:
            rotations.pop()()
        extend(*arguments)

    monkeypatch.setattr(tree, "_extend", rotate_first)
    assert registry.verify([registry.seal()]).sealed == 8
    assert registry.verify().ok


def test_a_key_that_the_registry_has_not_heard_of_signs_no_checkpoint(registry, home, tmp_path):
    record(registry)
    with other_host(home, tmp_path / "other") as other:
        registry.keyring_store.update(lambda keyring: keyring.rotated(datetime.now(UTC)))
        registry.seal()
        assert (other.verify().ok, other.verify().sealed) == (True, 3)


def test_a_rotation_during_a_check_is_not_taken_for_tampering(registry, monkeypatch):
    record(registry)
    tree = verify._Verifier.tree
    monkeypatch.setattr(verify._Verifier, "tree", lambda *own: (registry.rotate_key(), tree(*own)))
    assert registry.verify().problems == []


@as_root
def test_a_rotation_by_root_leaves_the_keyring_with_its_owner(provenance, home):
    provenance.initialize()
    keyring = home / "keyring.json"
    (home / "keyring.json.lock").unlink(missing_ok=True)
    for path in (home, keyring):
        os.chown(path, 65534, 65534)
    keyring.chmod(0o644)
    with pytest.warns(UserWarning, match="Other users"):
        provenance.rotate_key()
    status = keyring.stat()
    assert (status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)) == (65534, 65534, 0o640)
    assert {path.stat().st_uid for path in home.glob("keyring.json*")} == {65534}


def test_a_report_that_replaces_a_private_one_is_private(provenance, tmp_path):
    provenance.initialize()
    (tmp_path / "report.html").touch(0o600)
    provenance.report().save(tmp_path / "report.html")
    assert stat.S_IMODE((tmp_path / "report.html").stat().st_mode) == 0o600


def test_public_keys_come_with_a_warning_if_the_registry_cannot_be_read(provenance, home):
    provenance.initialize()
    keys = provenance.public_keys()
    provenance.close()
    (home / "registry.db").write_bytes(b"not a database" * 100)
    with Provenance.open() as damaged, pytest.warns(match="not flagged") as caught:
        assert damaged.public_keys() == keys
    assert caught[0].filename == __file__
