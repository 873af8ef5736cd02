import subprocess
import sys

import pytest

from benchmarks import __main__ as command
from benchmarks.harness.cache import ROOT
from benchmarks.harness.catalogue import BENCHMARKS

INPUTS = ("articles", "translations", "wordnet", "gemma", "assist", "writer", "vllm-python")


@pytest.fixture
def run_all(tmp_path, monkeypatch):
    """Runs ``all`` with children that do nothing, of which ``tracing`` fails."""
    started = []

    def child(arguments, **options):
        started.append(arguments)
        return subprocess.CompletedProcess(arguments, returncode=int("tracing" in arguments))

    def run(*extra, dirty=False):
        monkeypatch.setattr(command.origin, "checkout", lambda: {"dirty": dirty})
        given = [f"--{name}={tmp_path}" for name in (*INPUTS, "cache")]
        monkeypatch.setattr(sys, "argv", ["benchmarks", "all", *given, *extra])
        with pytest.raises(SystemExit) as stopped:
            command.main()
        return stopped.value.code, started

    monkeypatch.setattr(command.subprocess, "run", child)
    monkeypatch.setattr(command, "_publish", lambda: started.append("publish"))
    return run


def test_all_goes_on_after_a_failure_and_then_names_it(run_all, tmp_path):
    message, (*children, last) = run_all()
    assert "These failed: tracing." in message
    assert [arguments[3] for arguments in children] == list(BENCHMARKS)
    assert [it[3] for it in children if it[0] == tmp_path] == ["serving", "gateway"]
    assert last == "publish"


@pytest.mark.parametrize(
    ("extra", "dirty", "reason"),
    [
        (["--gemma=missing.gguf"], False, "there is no missing.gguf"),
        ([f"--cache={ROOT / 'cache'}"], False, "outside the repository"),
        ([], True, "commit your changes"),
    ],
)
def test_all_refuses_to_start_a_run_that_would_be_wasted(run_all, capsys, extra, dirty, reason):
    assert run_all(*extra, dirty=dirty) == (2, [])
    assert reason in capsys.readouterr().err
