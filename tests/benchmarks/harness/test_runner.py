import json
import subprocess
import sys
from types import ModuleType

import pytest

from benchmarks.harness import origin, results, runner
from benchmarks.harness.cache import code_digest
from benchmarks.harness.catalogue import BENCHMARKS, Benchmark
from benchmarks.harness.sizes import SMOKE_VARIABLE
from benchmarks.harness.tables import percent, table


class Bench:
    """A benchmark of two parts, in a checkout whose state the test sets."""

    def __init__(self, folder):
        self.folder, self.calls, self.interrupted = folder, [], False
        self.code, self.checkout = "code", {"commit": "a" * 40, "dirty": False}
        self.articles = folder / "articles.jsonl"
        self.articles.write_text("{}")

    def first(self, options):
        self.calls.append("first")
        yield table("shares", ["Case", "Found"], [["Clean", percent([True, True, False])]])

    def second(self, options):
        if self.interrupted:
            raise KeyboardInterrupt
        self.calls.append("second")
        yield table("counts", ["Case", "Texts"], [["Clean", 1200]])

    def run(self, model=None, **choices):
        options = runner.Options(self.folder / "cache", model, self.articles)
        return runner.run("toy", options, folder=self.folder / "results", **choices)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    made, module = Bench(tmp_path), ModuleType("benchmarks.toys.toy")
    module.PARTS = [made.first, made.second]
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(BENCHMARKS, "toy", Benchmark("toys", "A toy", ("articles",), "small"))
    monkeypatch.setattr(origin, "checkout", lambda: made.checkout)
    monkeypatch.setattr(origin, "machine", lambda: {"cores": 2})
    monkeypatch.setattr(runner, "code_digest", lambda *modules: made.code)
    return made


def test_a_result_keeps_its_origin_and_its_numbers(bench):
    result = results.load(bench.run().parent)["toy"]
    assert (result["commit"], result["dirty"], result["machine"]) == ("a" * 40, False, {"cores": 2})
    share = result["shares"].at("Clean")
    assert (share, share.value) == ("67%", pytest.approx(2 / 3))
    assert share.low < share.value < share.high
    assert str(result["counts"]) == "| Case | Texts |\n|---|---|\n| Clean | 1,200 |"


def test_an_interrupted_run_resumes_and_a_finished_one_is_skipped(bench):
    bench.interrupted = True
    with pytest.raises(KeyboardInterrupt):
        bench.run()
    assert not (bench.folder / "results").exists()
    bench.interrupted = False
    written = bench.run().read_bytes()
    bench.checkout = {"commit": "b" * 40, "dirty": False}
    assert bench.run().read_bytes() == written
    assert bench.calls == ["first", "second"]


def test_other_code_or_data_is_measured_again(bench):
    bench.run()
    bench.code = "edited"
    bench.run()
    bench.articles.write_text("{ }")
    bench.run()
    bench.run(again=True)
    assert bench.calls == ["first", "second"] * 4


def test_some_of_the_parts_make_no_result(bench):
    assert bench.run(only=["second"]) is None
    assert bench.calls == ["second"]
    with pytest.raises(SystemExit, match="no part 'third'"):
        bench.run(only=["third"])


@pytest.mark.parametrize("fault", ["smoke run", "not committed", "another model"])
def test_a_result_that_is_not_the_real_thing_cannot_be_published(bench, monkeypatch, fault):
    monkeypatch.setenv(SMOKE_VARIABLE, "1" if fault == "smoke run" else "")
    bench.checkout["dirty"] = fault == "not committed"
    path = bench.run(model="large" if fault == "another model" else None)
    assert not (bench.folder / "results").exists()
    with pytest.raises(results.UnpublishableError, match=fault):
        results.load(path.parent)

    monkeypatch.delenv(SMOKE_VARIABLE)
    bench.checkout["dirty"] = False
    assert results.why_unpublishable(json.loads(bench.run().read_bytes())) is None
    assert bench.calls == ["first", "second"] * 2


def test_the_digest_of_code_follows_its_imports(tmp_path):
    sources = {"a": "def run():\n    from kit import b", "b": "import kit.c", "c": "", "d": ""}
    (tmp_path / "kit").mkdir()

    def digest_with(**changes):
        for name, text in (sources | changes).items():
            (tmp_path / "kit" / f"{name}.py").write_text(text)
        return code_digest.__wrapped__("kit.a", root=tmp_path)

    assert digest_with() == digest_with(d="x = 1") != digest_with(c="x = 1")


def test_only_a_change_that_could_alter_a_measurement_makes_the_tree_dirty(tmp_path):
    identity = ["-c", "user.name=A", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=false"]
    for command in (
        ["init", "-q"],
        ["commit", "-q", "--allow-empty", "--no-verify", "-m", "Start"],
    ):
        subprocess.run(["git", *identity, *command], cwd=tmp_path, check=True)
    (tmp_path / "benchmarks/results").mkdir(parents=True)
    (tmp_path / "benchmarks/results/work.json").write_text("{}")
    (tmp_path / "benchmarks/speed").mkdir()
    for page in ("benchmarks/README.md", "benchmarks/speed/README.md"):
        (tmp_path / page).write_text("Published.")
    assert not origin.checkout(tmp_path)["dirty"]
    (tmp_path / "benchmarks/work.py").write_text("")
    assert origin.checkout(tmp_path)["dirty"]
