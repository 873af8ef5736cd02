"""The main job on the real small model."""

import json
import re
import subprocess
import sys

import pytest

from bimark_provenance import BiMarkLLM, ChatBiMark, Provenance, verify_signed
from tests.support.models import as_user
from tests.support.processes import BIMARK, ROOT
from tests.support.writer import named


def test_a_reply_is_traced_from_its_decoded_text_in_a_second_process(real, tmp_path):
    llm = ChatBiMark(model="demo", temperature=1.2, min_tokens=70, max_tokens=70)
    reply = llm.invoke("Write a story about tides.", config=as_user("u-17"))
    (tmp_path / "reply.txt").write_text(reply.text, encoding="utf-8")
    result = json.loads(
        subprocess.check_output([*BIMARK, "audit", tmp_path / "reply.txt", "--json"])
    )
    [match] = result["matches"]
    assert (result["verdict"], match["record"]["user_id"]) == ("attributed", "u-17")
    assert match["record"]["id"] == reply.response_metadata["provenance"]["record_id"]
    assert match["record"]["model_id"] == "HuggingFaceTB/SmolLM2-135M-Instruct"
    assert match["false_match_bound"] < 1e-6


def test_a_prompt_is_continued_and_the_watermark_alone_traces_it(real, provenance):
    llm = BiMarkLLM(**real, temperature=1.2, min_tokens=70, max_tokens=70)
    output = llm.invoke("The old harbour town", as_user("alice"))
    assert not output.startswith("The old harbour town")
    assert named(provenance.audit(output, technique="watermark")) == ["alice"]


@pytest.mark.filterwarnings("ignore::bimark_provenance.UnmarkedOutputWarning")
def test_padding_does_not_change_a_reply(real):
    llm = ChatBiMark(**real, temperature=0, max_tokens=15, repetition_penalty=1.2)
    prompts = ["Say hi.", "Name the capital of France, and then tell me one thing about it."]
    assert [reply.text for reply in llm.batch(prompts)] == [llm.invoke(p).text for p in prompts]


def test_the_demo_fits_one_screen_and_traces_each_reply_and_nothing_else(real, tmp_path, home):
    # In a new process, as for a user. This one's transformers has already chosen to show its bars.
    shorter = "from bimark_provenance.cli import demo, main; demo._TOKENS = 90; main()"
    command = [sys.executable, "-c", shorter, "demo", "--home", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8", check=True)
    lines = done.stdout.splitlines()
    verdicts = re.findall(r" (attributed) +(\w+)| (nobody)$", done.stdout, re.MULTILINE)
    assert [user or nobody for _, user, nobody in verdicts] == [
        "alice",
        "bob",
        "carol",
        "dave",
        "nobody",
        "nobody",
    ]
    assert len([line for line in lines if "too predictable" not in line]) <= 23
    assert max(len(line) for line in lines if str(tmp_path) not in line) <= 80
    assert ("[[" in done.stdout, done.stderr.strip()) == (False, "")
    keys = Provenance.open(tmp_path).public_keys()
    assert verify_signed(tmp_path / "report.html", keys).statement["type"] == "bimark.report.v1"
    assert not home.exists()


@pytest.mark.parametrize("example", sorted(path.name for path in (ROOT / "examples").glob("*.py")))
def test_an_example_runs_and_names_its_user(real, tiny_folder, example, capsys):
    source = (ROOT / "examples" / example).read_text()
    if example != "chain.py":  # They all have the same settings, so one can stand for the rest.
        source = source.replace('"demo"', repr(str(tiny_folder)))
    exec(compile(source, example, "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out.splitlines()[-1].startswith("attributed: alice")
