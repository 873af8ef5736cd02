"""Commands say what they did, on the hosts and with the slips that operators really have."""

import os
import subprocess

import pytest

from bimark_provenance import EmptyFilterWarning
from tests.support.processes import BIMARK, bimark
from tests.support.writer import record


def test_a_hold_says_how_many_records_it_covers(provenance):
    record(provenance, "mallory")
    placed = bimark("holds", "place", "Case 7", "--user", "mallory")
    assert (placed.stdout.strip(), "1 record(s)" in placed.stderr) == (
        provenance.holds()[0].id,
        True,
    )
    assert "0 record(s)" in bimark("holds", "place", "Case 7", "--tenant", "typo").stderr
    for slip in (["--user", "malory"], ["--period", "2019"]):
        with pytest.warns(EmptyFilterWarning, match="covers no record"):
            assert "0 record(s)" in bimark("holds", "place", "Case 7", *slip).stderr


def test_only_init_creates_a_named_keyring_and_only_for_a_new_registry(tmp_path, monkeypatch):
    monkeypatch.setenv("BIMARK_KEYRING_FILE", str(keyring := tmp_path / "secrets" / "keys.json"))
    refused = bimark("tokens", "create", "shop", "--role", "app")
    assert ("BIMARK_KEYRING_FILE" in refused.stderr, keyring.exists()) == (True, False)
    assert (bimark("init").returncode, keyring.stat().st_mode & 0o777) == (0, 0o600)
    keyring.unlink()
    refused = bimark("init")
    assert ("BIMARK_KEYRING_FILE" in refused.stderr, keyring.exists()) == (True, False)


@pytest.mark.parametrize("code_page", ["cp1252", "cp932"])
def test_redirected_output_is_utf_8_whatever_the_code_page(provenance, code_page):
    record(provenance, "Zoë Ёлкина 😀")
    environment = os.environ | {"PYTHONIOENCODING": code_page}
    assert (
        "Zoë Ёлкина 😀" in subprocess.check_output([*BIMARK, "records"], env=environment).decode()
    )
