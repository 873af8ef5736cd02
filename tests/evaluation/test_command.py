import json

import pytest

from bimark_provenance import Provenance
from tests.support.processes import bimark, ok
from tests.support.writer import write


def test_eval_measures_resumes_and_attaches_to_a_report(tiny_folder, tmp_path, home, monkeypatch):
    monkeypatch.setattr("bimark_provenance.evaluation.measure.HUMAN_PASSAGES", 10)
    (tmp_path / "prompts.txt").write_text("One\n\nTwo\n", encoding="utf-16")
    out = tmp_path / "eval"
    command = ["eval", "--model", tiny_folder, "--prompts", tmp_path / "prompts.txt", "--out", out]
    command += ["--max-tokens", "60", "--records", "1000"]
    ok(*command, "--samples", "3")
    first = json.loads((out / "marked.json").read_text())
    assert "at least 95% of replies were traced" in ok(*command, "--samples", "5")
    assert json.loads((out / "marked.json").read_text())[:3] == first
    assert "another model" in bimark(*command, "--temperature", "0.5").stderr
    assert not home.exists()

    result = json.loads((out / "evaluation.json").read_text())
    assert (result["attribution"]["60"]["count"], result["false_matches"]["count"]) == (5, 0)
    assert result["attribution"]["60"]["low"] == pytest.approx(0.5655, abs=1e-4)
    assert (result["whole_replies"]["as written"]["count"], result["strangers"]["count"]) == (5, 0)
    assert set(result["quality"]) == {"perplexity", "repetition", "words"}
    assert (out / "length.png").read_bytes().startswith(b"\x89PNG")
    write(Provenance.open(), model_id=str(tiny_folder))
    page = ok("report", "--evaluation", out / "evaluation.json")
    assert "Traced at 60 tokens" in page
    assert "No measured error rates" not in page
