"""Replies of 200 tokens with draws and odds, from the tests' stand-in, for timing a registry."""

import random

from benchmarks.harness.sizes import sized
from tests.support.assistant import marked_outcome
from tests.support.writer import language

TOKENS, CANDIDATES = 200, 4
USERS = sized(1000, smoke=10)


def outcomes(count, seed=0):
    """They are made before their records, and so carry no mark. Recording them costs the same."""
    rng = random.Random(seed)
    return [marked_outcome(None, rng, TOKENS, CANDIDATES) for _ in range(count)]


def record(provenance, number, outcome, *, marked=True):
    details = {"user_id": f"user-{number % USERS}", "prompt": outcome.text[::-1][:300]}
    tokenizer = language().tokenizer if marked else None
    with provenance.start(model_id="m", tokenizer=tokenizer, **details) as recording:
        recording.follow(lambda: outcome)
    return recording.summary()
