"""Every Python and shell example in the README and the manual runs, and prints what is shown."""

import json
import random
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from bimark_provenance import Provenance
from bimark_provenance.keys import Secret
from bimark_provenance.registry.records import start
from tests.support.files import as_mail, as_pdf
from tests.support.gguf_files import require
from tests.support.hosted import Hosted
from tests.support.manual import SHELL, Example, Reader, examples_on, reads_the_same
from tests.support.models import tiny_model
from tests.support.processes import ROOT
from tests.support.servers import send_the_same_seeds
from tests.support.stored_homes import unpack_home
from tests.support.templates import real_templates, tokenizer_for
from tests.support.writer import write

# Their commands build environments and run for hours. They are for people who change the code.
FOR_CONTRIBUTORS = {"docs/development.md", "docs/reference/testing.md"}
ON_THE_REAL_MODEL = ["README.md", "docs/gateway.md", "docs/llama-cpp.md", "docs/replies.md"]
WITH_COMPOSE = "docs/deploy.md"  # test_deployment.py runs it.
PAGES = [path.relative_to(ROOT).as_posix() for path in sorted((ROOT / "docs").rglob("*.md"))]
OTHERS = [
    page
    for page in PAGES
    if examples_on(page) and page not in {*FOR_CONTRIBUTORS, *ON_THE_REAL_MODEL, WITH_COMPOSE}
]


def found_files():
    """What a reader is taken to have: a registry, and one of its replies in several files."""
    with Provenance.open() as provenance:
        _, text = write(provenance, "u-17", model_id="my-model", seed=0)
    Path("evidence").mkdir()
    for name in ("found.txt", "evidence/a.txt"):
        Path(name).write_text(text)
    Path("found.pdf").write_bytes(as_pdf(text))
    Path("replies.csv").write_text(f"id,body\n1,{text}\n")
    Path("inbox.mbox").write_bytes(b"From a Thu Jan  1 09:00:00 2026\n" + as_mail(text))
    rar = ("old.rar", b"Rar!\x1a\x07\x00" + bytes(64))
    Path("forwarded.eml").write_bytes(as_mail(text, attachment=rar))
    Path("prompts.txt").write_text("Write about tides.\nWrite about reefs.\n")


def format_1_home(home, monkeypatch):
    monkeypatch.setenv("BIMARK_PASSPHRASE", "test vector")
    stored = ROOT / "tests" / "vectors" / "home-1"
    unpack_home(stored, home)
    shutil.copyfile(stored / "checkpoint.jws", "kept.jws")
    [first, *_] = json.loads((stored / "expected.json").read_text())["texts"]
    Path("old-reply.txt").write_text(first["text"])


def reasoning_model(name):
    """A tiny random model with the family's real template, in a folder of the hub id's name."""
    tokenizer = tokenizer_for(real_templates()["qwen3"], "added")
    model = tiny_model(size=len(tokenizer) + 8)
    opening = tokenizer.convert_tokens_to_ids("<think>")
    model.generation_config.suppress_tokens.remove(opening)
    model.generation_config.sequence_bias = [
        [[opening], -100.0],
        [[*tokenizer.encode("assistant\n"), opening], 200.0],
    ]
    model.save_pretrained(name)
    tokenizer.save_pretrained(name)


def differences(examples, monkeypatch, replace=()):
    with Reader(monkeypatch, replace) as reader:
        printed = [reader.run(example) for example in examples]
    return [
        (example.where, text)
        for example, text in zip(examples, printed, strict=True)
        if example.shows is not None and not reads_the_same(example.shows, text)
    ]


def assert_reads_true(examples, prepare, folder, monkeypatch):
    """``prepare`` fills the current folder, and returns what to replace in the examples."""
    monkeypatch.chdir(folder)
    seed_keys_and_replies(monkeypatch)
    assert differences(examples, monkeypatch, prepare()) == []


def seed_keys_and_replies(monkeypatch):
    """A page then prints the same on every run, so a difference is never just bad luck."""
    keys, tags, sampling = (random.Random(name) for name in ("keys", "tags", "sampling"))
    monkeypatch.setattr(Secret, "generate", lambda: Secret(keys.randbytes(32)))
    monkeypatch.setattr(start, "make_tag", lambda _, bits, **__: tags.getrandbits(bits))
    for engine in ("transformers.processor", "llama_cpp.decoding"):
        seeded = SimpleNamespace(randbits=sampling.getrandbits)
        monkeypatch.setattr(f"bimark_provenance.backends.{engine}.secrets", seeded)
    send_the_same_seeds(monkeypatch)
    torch.manual_seed(0)


@pytest.mark.parametrize("page", ON_THE_REAL_MODEL)
@pytest.mark.filterwarnings("ignore::bimark_provenance.ShortenedReplyWarning")
def test_a_page_runs_on_the_real_model(real, page, tmp_path, monkeypatch):
    if page == "docs/llama-cpp.md":
        require("llama_cpp", "`make llama-cpp` compiles it.")

    def prepare():
        reasoning_model("Qwen/Qwen3-8B")
        return {
            "--temperature 1": "--temperature 1 --max-tokens 80",
            "max_tokens=120": "max_tokens=60",
            "--max-tokens 100": "--max-tokens 20",
            "max_tokens=100": "max_tokens=20",
            '"max_tokens": 60': '"max_tokens": 8',
        }

    assert_reads_true(examples_on(page), prepare, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", OTHERS)
def test_a_page_runs_on_a_tiny_model(page, tiny_folder, tmp_path, monkeypatch):
    monkeypatch.setattr("bimark_provenance.evaluation.measure.HUMAN_PASSAGES", 4)
    examples = examples_on(page)
    if page == "docs/vllm.md":  # Its Python needs a server, so tests/vllm runs that.
        examples = [example for example in examples if example.language in SHELL]

    def prepare():
        shutil.copytree(tiny_folder, "my/model")
        if page == "docs/upgrading.md":
            format_1_home(Path("home"), monkeypatch)
        else:
            found_files()
        return {
            "http://localhost:11434": ollama.root,
            'model="demo"': 'model="my/model"',
            "--samples 100": "--samples 2 --max-tokens 40 --records 1000",
        }

    with Hosted(ollama=True) as ollama:
        assert_reads_true(examples, prepare, tmp_path, monkeypatch)


def test_a_stale_example_is_noticed(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    stale = Example("page:1", "python", "print('u-18 at 9:30')", shows="u-17 at 10:15\n")
    assert differences([stale], monkeypatch) == [("page:1", "u-18 at 9:30\n")]
    assert differences([stale], monkeypatch, {"18": "17"}) == []
    for command in ("bimark audit --no-such-flag", "pip install '.[nothing]'"):
        with pytest.raises(AssertionError):
            differences([Example("page:1", "sh", command)], monkeypatch)
