import json
import re
import shlex
from datetime import timedelta

import pytest

from bimark_provenance.recording.server_check import ServedModel
from bimark_provenance.registry.integrity import diagnosis
from tests.support.postgres import read_only_url
from tests.support.processes import ROOT, bimark, free_port
from tests.support.services import service_thread
from tests.support.stored_homes import unpack_home
from tests.support.writer import record, write


def findings(*states):
    done = bimark("doctor", "--json")
    said = json.loads(done.stdout)
    assert done.returncode == (not said["ok"])
    return [it for it in said["findings"] if it["state"] in states]


def test_a_sound_deployment_has_only_its_plain_keyring_pointed_out(registry, monkeypatch):
    write(registry)
    assert [it["found"] for it in findings("warning", "problem")] == ["It is not encrypted."]
    registry.keyring_store.protect("secret")
    monkeypatch.setenv("BIMARK_PASSPHRASE", "secret")
    parts = [it["part"] for it in findings("ok", "warning", "problem")]
    assert parts == ["keyring", "database", "sealing", "probes", "indexes"]


def test_it_neither_creates_nor_upgrades(home, sql):
    assert [it["part"] for it in findings("problem")] == ["keyring", "database"]
    assert (len(findings("skipped")), home.exists()) == (3, False)
    unpack_home(ROOT / "tests/vectors/home-3", home)
    assert "bimark init" in findings("problem")[-1]["remedy"]
    assert sql("SELECT version_num FROM bimark_alembic_version") == [("0003",)]


def test_a_database_that_is_read_only_or_down_and_a_wrong_keyring(
    registry, database_url, home, monkeypatch
):
    write(registry)
    for url in (read_only_url(database_url), f"postgresql://u:hunter2@127.0.0.1:{free_port()}/d"):
        monkeypatch.setenv("BIMARK_DATABASE_URL", url)
        [problem] = findings("problem")
        assert (problem["part"], "hunter2" in problem["found"]) == ("database", False)
    monkeypatch.setenv("BIMARK_DATABASE_URL", database_url)
    monkeypatch.setenv("BIMARK_KEYRING_FILE", str(home / "other.json"))
    type(registry.keyring_store)(home).create()
    assert "not in the keyring" in findings("problem")[0]["found"]


@pytest.mark.parametrize("part", ["sealing", "indexes", "probes"])
def test_the_remedy_that_it_gives_is_a_command_that_works(registry, monkeypatch, part):
    monkeypatch.setattr("bimark_provenance.registry.ledger.sealer.DELAY_SECONDS", 600)
    write(registry.for_tenant("a tenant"))
    if part == "sealing":
        monkeypatch.setattr(diagnosis, "_OVERDUE", timedelta(0))
    elif part == "indexes":
        monkeypatch.setattr(diagnosis, "_SMALL_BACKLOG", 0)
    else:
        passed = {ServedModel("http://s", "m", "chat"): {"failure": None, "behaviour": {}}}
        registry._registry.deployment.servers.log_probe(passed, "test")
        registry.set_keep("draws")

    def remedies():
        return [it["remedy"] for it in findings("warning", "problem") if it["part"] == part]

    [remedy] = remedies()
    assert bimark(*shlex.split(re.search("`bimark (.+?)`", remedy)[1])).returncode == 0
    assert remedies() == []


def test_a_missing_index_and_an_altered_tree_are_problems(registry, sql):
    write(registry)
    registry.seal()
    sql("DROP INDEX bimark_records_awaiting_indexing")
    [problem] = findings("problem")
    sql(problem["remedy"].removeprefix("Run: "))
    assert findings("problem") == []
    sql("UPDATE bimark_leaves SET kind = 'other'")
    assert [it["part"] for it in findings("problem")] == ["sealing"]


def test_a_model_that_gave_no_reply_needs_no_probe(provenance):
    provenance.start(model_id="mistyped", user_id="alice", prompt="").finish(
        "", finish_reason="error"
    )
    assert [it["state"] for it in findings("ok", "warning") if it["part"] == "probes"] == ["ok"]


def test_models_with_no_bound_are_named(provenance):
    record(provenance)
    assert "'hosted' can only be leads" in findings("warning")[-1]["found"]
    servers = provenance._registry.deployment.servers
    servers.log_probe(
        {ServedModel("http://s", "m", "chat"): {"failure": None, "behaviour": {}}}, "t"
    )
    servers.withdraw(provenance.server_checks()[0], "cached")
    assert "--upstream http://s --model m" in findings("problem")[0]["remedy"]


def test_on_a_writer_it_tries_each_server_and_each_token(provenance, monkeypatch):
    provenance.initialize()
    tokens = [provenance.create_token("app", role) for role in ("writer", "app")]
    monkeypatch.setattr("bimark_provenance.remote.client.PAUSES", (0,))
    with service_thread(provenance) as url:
        monkeypatch.setenv("BIMARK_SERVER_URL", f"{url},http://127.0.0.1:{free_port()}")
        monkeypatch.setenv("BIMARK_TOKEN", ",".join(tokens))
        found = [(it["part"], it["state"]) for it in findings("ok", "problem")]
    assert found == [("server", "ok"), ("token", "problem"), ("server", "problem")]
