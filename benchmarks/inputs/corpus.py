"""The texts of forced length that the benchmarks of the watermark read.

The keys here are public constants, so that cached text stays readable.
"""

from __future__ import annotations

import random
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import torch

from benchmarks.baselines.soft_red_list import SoftRedList
from benchmarks.baselines.synthid import SynthId
from benchmarks.generation.decoding import Job, Rules
from benchmarks.generation.model import Model
from benchmarks.generation.samplers import MpacSampler, PlainSampler, ProductSampler, SchemeSampler
from benchmarks.harness.cache import read_rows
from benchmarks.harness.sizes import sized
from bimark_provenance.backends.step.shaping import Shaping
from bimark_provenance.evaluation.inputs import DEFAULT_PROMPTS
from bimark_provenance.keys import Key, Scheme, Secret
from bimark_provenance.watermark import Prf, Profile

KEY = Key(secret=Secret(bytes(range(32))), created_at=datetime(2026, 1, 1, tzinfo=UTC))
PAPER_KEY = bytes(range(32, 64))
#: These have the contexts of the ``paper`` profile, which they are compared with.
ZERO_BIT_PEERS = {
    "soft-red-list": SoftRedList(PAPER_KEY, Profile.paper(1)),
    "synthid": SynthId(PAPER_KEY, Profile.paper(1)),
}
TEXTS = sized(100, smoke=2)
#: Each of these texts gives a figure for every bit or token, so fewer of them are enough.
LONG_TEXTS = sized(50, smoke=2)
REPEATS = sized(10, smoke=2)
_SHORT = 40


@dataclass(frozen=True)
class Cell:
    """One set of texts: a marking method, a task and a forced length."""

    method: str
    task: str
    tokens: int
    profile: Profile | None = None
    delta: float = 0.0
    texts: int = TEXTS

    @property
    def temperature(self) -> float:
        return 1.0 if self.task in ("news", "repeat") else 0.7


ABLATION = {
    f"layers{layers}-delta{delta}": Cell(
        "paper", "news", 25, Profile.paper(1, layers=layers, delta=delta)
    )
    for layers, delta in [(1, 1.0), (5, 1.0), (20, 1.0), (50, 0.2), (50, 0.5), (50, 1.0)]
}
CELLS = {
    "coded": Cell("coded", "news", 200, Profile.coded()),
    "coded-chat": Cell("coded", "chat", 200, Profile.coded()),
    "coded-short": Cell("coded", "news", 100, Profile.coded()),
    "coded32": Cell("coded", "news", 100, Profile.coded(32), texts=LONG_TEXTS),
    # A position drawn among 32 bits is also one among 16 or 8, so text that carries an 8-bit
    # message is exactly the text that carries it repeated to 16 or 32 bits.
    "paper": Cell("paper", "news", 300, Profile.paper(8), texts=LONG_TEXTS),
    "plain": Cell("plain", "news", 200, texts=LONG_TEXTS),
    "mpac1.0": Cell("mpac", "news", 300, Profile.paper(8), delta=1.0, texts=LONG_TEXTS),
    "mpac1.5": Cell("mpac", "news", 300, Profile.paper(8), delta=1.5, texts=LONG_TEXTS),
    "paper1": Cell("paper", "news", 25, Profile.paper(1)),
    "soft-red-list": Cell("soft-red-list", "news", 25),
    "synthid": Cell("synthid", "news", 25),
    **ABLATION,
    "plain-repeat": Cell("plain", "repeat", 40),
    "coded-repeat": Cell("coded", "repeat", 40, Profile.coded()),
    "paper-repeat": Cell("paper", "repeat", 40, Profile.paper(8)),
    "coded-rewrite": Cell("plain", "rewrite:coded", 100, texts=sized(25, smoke=2)),
    "paper-rewrite": Cell("plain", "rewrite:paper", 100, texts=sized(25, smoke=2)),
}


@dataclass(eq=False)
class Corpus(Model):
    """The texts of one model, generated on first use."""

    articles_path: Path | None = None
    _cells: dict[str, list[dict]] = field(default_factory=dict)

    @cached_property
    def articles(self) -> list[dict[str, str]]:
        return read_rows(self.articles_path)

    @property
    def ends(self) -> tuple[int, ...]:
        """The tokens that end a reply to :meth:`chat_prompt`."""
        return (self.tokenizer.eos_token_id,)

    def chat_prompt(self, request: str) -> list[int]:
        turns = [{"role": "user", "content": request}]
        return self.tokenizer.apply_chat_template(turns, add_generation_prompt=True)["input_ids"]

    def opening(self, article: dict[str, str], tokens: int) -> list[int]:
        return list(self.tokenizer(article["article"]).input_ids[:tokens])

    def scheme(self, profile: Profile) -> Scheme:
        digest = self.stored_tokenizer.digest
        return Scheme(tenant="default", key_id=KEY.id, profile=profile, tokenizer=digest)

    def prf(self, profile: Profile) -> Prf:
        if profile.name == "paper":
            return Prf(PAPER_KEY, profile)
        return self.scheme(profile).prf(KEY.subkey("watermark"))

    def texts(self, name: str, tokens: int | None = None) -> list[tuple[str, int]]:
        """Each text of a cell, cut to its first ``tokens`` and decoded, with its message."""
        return [
            (self.tokenizer.decode(row["ids"][:tokens], skip_special_tokens=True), row["message"])
            for row in self.rows(name)
        ]

    def rows(self, name: str) -> list[dict]:
        """Each text of a cell as its token ids, their log-probabilities and its message."""
        if name not in self._cells:
            self._generate(_written_with(name))
        return self._cells[name]

    def choices(self, name: str, texts: int) -> np.ndarray:
        """``[texts, tokens, 50]``: the distribution that each token of a cell was drawn from."""
        cell, found = CELLS[name], []
        for prompt, row in zip(self.prompts(cell.task)[:texts], self.rows(name), strict=False):
            with torch.inference_mode():
                ids = torch.tensor([prompt + row["ids"][:-1]])
                logits = self.model(ids, logits_to_keep=cell.tokens).logits[0]
                logits[:, self.tokenizer.all_special_ids] = -torch.inf
            found.append((logits.topk(50).values / cell.temperature).softmax(-1).numpy())
        return np.stack(found).astype(np.float64)

    def prompts(self, task: str) -> list[list[int]]:
        if task == "news":
            return [self.opening(article, 40) for article in self.articles[:TEXTS]]
        if task == "repeat":
            return [self.opening(self.articles[n // REPEATS], 40) for n in range(TEXTS)]
        if task == "chat":
            return [self.chat_prompt(request) for request in DEFAULT_PROMPTS[:TEXTS]]
        return [
            self.chat_prompt(f"Rewrite this text in your own words.\n\n{text}")
            for text, _ in self.texts(task.removeprefix("rewrite:"), 100)
        ]

    def _generate(self, names: list[str]) -> None:
        first, jobs, messages = CELLS[names[0]], [], []
        for number, prompt in enumerate(self.prompts(first.task)[: first.texts]):
            for name in names:
                cell, rng = CELLS[name], random.Random(f"{name}-{number}")
                messages.append(rng.getrandbits(cell.profile.message_bits if cell.profile else 1))
                sampler = self._sampler(cell, prompt, messages[-1], rng.getrandbits(64))
                jobs.append(Job(prompt, sampler))
        shaping = Shaping(temperature=first.temperature, top_k=50)
        rules = Rules(shaping, first.tokens, banned=tuple(sorted(self.tokenizer.all_special_ids)))
        written = zip(self.write(names[0], jobs, rules), messages, strict=True)
        rows = [row | {"message": message} for row, message in written]
        self._cells |= {name: rows[place :: len(names)] for place, name in enumerate(names)}

    def _sampler(self, cell: Cell, prompt: list[int], message: int, seed: int):
        if cell.method == "mpac":
            return MpacSampler(seed, prompt, message, cell.profile.message_bits, cell.delta)
        if cell.method in ZERO_BIT_PEERS:
            return SchemeSampler(seed, ZERO_BIT_PEERS[cell.method])
        if cell.profile is not None:
            return ProductSampler(seed, self.prf(cell.profile), message, self.stored_tokenizer)
        return PlainSampler(seed)


def _written_with(name: str) -> list[str]:
    """Short texts cost less than their prompts, so cells that share those are written together."""
    cell = CELLS[name]
    if cell.tokens > _SHORT:
        return [name]
    return [key for key, it in CELLS.items() if (it.task, it.tokens) == (cell.task, cell.tokens)]


def corpus_for(options) -> Corpus:
    """The corpus that the command line names."""
    return _corpus(options.model, options.cache, options.articles)


_corpus = cache(Corpus)
