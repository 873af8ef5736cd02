import json
import re
import subprocess
import sys

import pytest
from typer.main import get_command

from bimark_provenance.cli.app import app
from tests.support.assistant import answer
from tests.support.files import SAVED
from tests.support.history import fill
from tests.support.processes import bimark, ok
from tests.support.writer import human_text, write


@pytest.mark.parametrize("name", SAVED)
def test_audit_traces_a_file_in_any_format(provenance, tmp_path, name):
    _, text = write(provenance)
    (tmp_path / name).write_bytes(SAVED[name](f"Zoë écrit: {text}"))
    result = json.loads(ok("audit", tmp_path / name, "--json", "--technique", "watermark"))
    [match] = result["matches"]
    assert (result["verdict"], match["record"]["user_id"]) == ("attributed", "alice")
    [(start, end)] = match["spans"]
    assert result.get("extracted_text", f"Zoë écrit: {text}")[start:end].split() == text.split()


def test_audit_highlights_and_lets_no_text_command_the_terminal(provenance):
    _, text = write(provenance, "[bold]\x1b[2Jmallory")
    shown = ok("audit", "-", stdin=f"\x1b]0;title\x07 [red]{text}".encode())
    assert "[bold]\\x1b[2Jmallory" in shown
    assert f"[red] [[{text.strip()}]]" in shown
    assert "\x1b" not in shown + ok("records")


def test_audit_tells_an_attribution_from_each_kind_of_lead(provenance, tmp_path):
    texts = [
        answer(provenance, marked=False)[1],
        write(provenance, "bob", unmarked_reason="greedy")[1],
        answer(provenance, "carol", "Recite.", choices=1)[1] + human_text(100),
    ]
    shown = ok("audit", "-", stdin=texts[1].encode())
    assert shown.startswith("passage_match: ")
    assert "a lead" in shown.splitlines()[0]
    assert "no bound" in shown
    (tmp_path / "b.jsonl").write_text("\n".join(json.dumps({"text": text}) for text in texts))
    traced, unbounded, withheld = ok("audit", tmp_path / "b.jsonl").splitlines()
    assert "attributed 'alice' (passage, bound " in traced
    assert "no bound: anyone who asked the same thing" in unbounded
    assert withheld.endswith("inconclusive [1 weak lead(s) withheld]")
    assert "'carol' (passage, bound 1.0e+00, a weak" in ok(
        "audit", tmp_path / "b.jsonl", "--weak-leads"
    )


def test_a_batch_gives_one_result_for_each_row(provenance, tmp_path):
    _, text = write(provenance)
    rows = [json.dumps({"id": "a", "text": text}), "{broken", json.dumps({"text": human_text(20)})]
    (tmp_path / "batch.jsonl").write_text("\n".join(rows))
    done = bimark("audit", tmp_path / "batch.jsonl", "--json")
    results = [json.loads(line) for line in done.stdout.splitlines()]
    expected = [(1, "a", "attributed"), (2, None, None), (3, None, "inconclusive")]
    assert [(result["row"], result["id"], result.get("verdict")) for result in results] == expected
    assert (done.returncode, "Audited 2 of 3" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["audit", "absent.txt"], "absent.txt: It cannot be read"),
        (["audit", "-"], "no text"),
        (["audit", "-", "--alpha", "3"], "alpha"),
        (["audit", "-", "--technique", "vibes"], "vibes"),
        (["audit", "-", "--request", "Hi"], "--assist"),
        (["evaluate", "--set", "work", "--prompts", "mine.txt"], "not both"),
        (["lookup", "xyz"], "not a message"),
        (["records", "--since", "03/04/2026"], "day first"),
        (["report", "--out", "absent/report.html"], "No such folder"),
        (["verify", "absent.jws"], "cannot be read"),
        (["erase", "--user", "alice"], "Not confirmed"),
        (["purge", "--yes"], "--older-than"),
        (["keys", "revoke", "abc", "--yes"], "no key 'abc'"),
        (["prove", "abc"], "not a record id"),
        (["generate", "Hi", "--profile", "best"], "Unknown profile"),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(provenance, arguments, cause):
    write(provenance)
    done = bimark(*arguments)
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr
    assert provenance.records()[0].user_id == "alice"


@pytest.mark.parametrize(
    "command", ["audit -", "records", "lookup 00", "verify", "report", "keys rotate", "serve"]
)
def test_only_init_and_generation_create_a_home(home, command):
    done = bimark(*command.split(), stdin=b"Some text.")
    assert (done.returncode, "no registry" in done.stderr, home.exists()) == (2, True, False)


def test_an_operators_day(provenance, tmp_path, sql):
    assert "Active key" in ok("init")
    fill(provenance)
    [newer, older] = json.loads(ok("records", "--user", "alice", "--since", "yesterday", "--json"))
    assert older["id"] in ok("lookup", older["message"])
    exported = json.loads(ok("export", "--user", "alice"))
    assert [{name: row[name] for name in older} for row in exported] == [newer, older]
    ok("seal", "--out", tmp_path / "checkpoint.jws")

    hold = ok("holds", "place", "case 7", "--user", "alice").strip()
    assert "case 7" in ok("holds", "list")
    assert "legal hold" in bimark("erase", "--user", "alice", "--yes").stderr
    assert "Would purge 5" in ok("purge", "--before", "2100", "--dry-run")
    ok("holds", "release", hold, "--yes")
    assert "2 record(s)" in ok("erase", "--user", "alice", stdin=b"y\n")
    assert "Purged 0" in ok("purge", "--older-than", "90d", "--yes")

    ok("keys", "rotate")
    ok("keys", "revoke", older["key_id"], "--yes")
    assert [key["state"] for key in json.loads(ok("keys", "list", "--json"))] == [
        "revoked",
        "retired",
        "active",
    ]
    token = ok("tokens", "create", "Legal", "--role", "auditor").strip()
    ok("tokens", "revoke", token.split("_")[1])
    assert token not in ok("tokens", "list") + ok("events")
    assert "OK" in ok("verify", tmp_path / "checkpoint.jws")

    sql("DELETE FROM bimark_records WHERE id = :id", id=older["id"])
    failed = bimark("verify")
    assert (failed.returncode, f"deleted: record {older['id']}" in failed.stdout) == (1, True)


def test_signed_files_verify_on_a_machine_with_only_the_public_key(
    provenance, tmp_path, monkeypatch
):
    record_id, text = write(provenance)
    monkeypatch.chdir(tmp_path)
    ok("audit", "-", "--sign", "result.jws", stdin=text.encode())
    ok("prove", record_id, "--out", "proof.json")
    ok("seal", "--out", "checkpoint.jws")
    for name in ("report.html", "report.json", "report.csv"):
        ok("report", "--period", "this year", "--out", name)
    ok("keys", "public", "--out", "keys.json")
    provenance.revoke_key(provenance.keys()[0].id)
    assert "was revoked" in bimark("verify", "result.jws").stdout

    monkeypatch.setenv("BIMARK_HOME", str(tmp_path / "nowhere"))
    assert "--public-key" in bimark("verify", "result.jws").stderr
    assert "user alice" in ok("verify", "result.jws", "--public-key", "keys.json")
    for name in (
        "result.jws",
        "proof.json",
        "checkpoint.jws",
        "report.html",
        "report.json",
        "report.csv",
    ):
        assert ok("verify", name, "--public-key", "keys.json").startswith("OK")
        data = bytearray((tmp_path / name).read_bytes())
        data[len(data) // 3] ^= 1
        (tmp_path / name).write_bytes(data)
        assert bimark("verify", name, "--public-key", "keys.json").returncode == 1


def test_generate_then_audit_with_an_assist(tiny_folder):
    text = ok("generate", "Hi", "--model", tiny_folder, "--user", "alice", "--max-tokens", "60")
    result = json.loads(ok("audit", "--json", "--assist", tiny_folder, stdin=text.encode()))
    assert (result["matches"][0]["record"]["user_id"], result["matches"][0]["verbatim"]) == (
        "alice",
        True,
    )


def test_help_starts_with_the_demo_and_gives_each_command_one_line(monkeypatch):
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", 80)
    listed = ok("--help").partition("Start here")[2]
    commands = [name for name, command in get_command(app).commands.items() if not command.hidden]
    first_words = re.findall(r"^│ (\S*)", listed, re.MULTILINE)
    assert (first_words[0], sorted(first_words)) == ("demo", sorted(commands))


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"numpy", "sqlalchemy", "cryptography"}),
        (["audit", "-"], {"torch", "transformers", "langchain_core"}),
    ],
)
def test_a_command_loads_only_what_it_needs(provenance, arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "bimark_provenance.cli", *arguments]
    done = subprocess.run(
        command, input=write(provenance)[1], capture_output=True, text=True, check=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & unwanted
