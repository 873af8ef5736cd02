"""Replies that end by themselves, with their draws."""

from __future__ import annotations

import random
from dataclasses import dataclass
from functools import cache

from benchmarks.generation.decoding import Job, Rules
from benchmarks.generation.samplers import ProductSampler
from benchmarks.harness.sizes import sized
from bimark_provenance.backends.step.shaping import Shaping
from bimark_provenance.evaluation.work_prompts import WORK_PROMPTS
from bimark_provenance.watermark import Prf, Profile

PROFILE = Profile.coded()
MAX_TOKENS = sized(200, smoke=60)
PROMPTS = sized(100, smoke=4)
REQUESTS = WORK_PROMPTS[:PROMPTS]
STRANGERS_EACH = sized(3, smoke=1)


@dataclass(frozen=True)
class Ask:
    """One reply to generate. Without a ``key``, it is under the benchmarks' own."""

    request: str
    message: int
    key: bytes | None = None


def shaping(temperature):
    return Shaping(temperature=temperature, top_k=50, top_p=0.9)


@cache
def work_replies(corpus, temperature):
    """One reply to each work prompt."""
    return _to_each_request(corpus, f"work-{temperature}", temperature, 1)


@cache
def strangers_replies(corpus, temperature, each=STRANGERS_EACH):
    """More replies to each work prompt in turn, which are never registered."""
    return _to_each_request(corpus, f"strangers-{temperature}", temperature, each)


def _to_each_request(corpus, name, temperature, each):
    rng = random.Random(name)
    asks = [Ask(request, rng.getrandbits(64)) for request in REQUESTS for _ in range(each)]
    return replies(corpus, name, asks, temperature)


def replies(corpus, name, asks, temperature=0.7, tokens=MAX_TOKENS):
    """Each reply's ``request``, ``message``, ``ids``, ``text``, ``draws`` and ``surprisal``."""
    rng, usual, tokenizer = (
        random.Random(f"seeds-{name}"),
        corpus.prf(PROFILE),
        corpus.stored_tokenizer,
    )

    def job(ask):
        prf = Prf(ask.key, PROFILE) if ask.key else usual
        sampler = ProductSampler(rng.getrandbits(128), prf, ask.message, tokenizer)
        return Job(corpus.chat_prompt(ask.request), sampler)

    rows = corpus.write(
        name, list(map(job, asks)), Rules(shaping(temperature), tokens, corpus.ends)
    )
    return [
        {
            "request": ask.request,
            "message": ask.message,
            "ids": row["ids"],
            "text": tokenizer.decode(row["ids"]),
            "draws": row["notes"],
            "surprisal": row["surprisal"],
        }
        for ask, row in zip(asks, rows, strict=True)
    ]
