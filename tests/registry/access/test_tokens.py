"""A restore revives no token."""

import json

import pytest

from bimark_provenance import InputError, Provenance
from tests.support.processes import bimark
from tests.support.stored_homes import copy_registry, restored_home
from tests.support.writer import codes, human_text, write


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
