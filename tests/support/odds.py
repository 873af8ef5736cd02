"""Replies with odds: a real assistant's, from the benchmarks' data, and a stand-in's."""

import random
import zlib
from functools import cache

import numpy as np

from benchmarks.inputs.assistant_replies import replies
from bimark_provenance.passages.given_odds import steps_from
from bimark_provenance.recording import Outcome
from bimark_provenance.registry.records.reader import fetch
from tests.support.writer import human_text


@cache
def rewritten_replies():
    """Replies of SmolLM2-1.7B that no bettor was fitted on, each with its ``rewrites``."""
    return [row for row in replies("score") if row.rewrites][:10]


def store(provenance, reply, user_id="alice", **details):
    """Record one of those, unmarked, and return its recording."""
    with provenance.start(model_id="m", user_id=user_id, prompt=reply.request, **details) as it:
        it.follow(lambda: Outcome(text=reply.text, odds=reply.steps))
    return it


@cache
def vocabulary():
    return sorted(
        {word for word in human_text(30_000).split() if word.isalpha() and word.islower()}
    )


def odds_for(request, seed, tokens=60, shares=(0.4, 0.3, 0.2, 0.1)):
    """A text and its odds. Every reply to one request picks among the same words at each step."""
    script, rng, odds = random.Random(request), random.Random(f"{request} {seed}"), []
    for _ in range(tokens):
        words = [f" {word}" for word in script.sample(vocabulary(), len(shares))]
        odds.append((rng.choices(words, shares)[0], dict(zip(words, shares, strict=True))))
    return "".join(token for token, _ in odds), odds


def steps_for(*arguments, **options):
    text, odds = odds_for(*arguments, **options)
    return text, steps_from(text, odds)


def record_with_odds(provenance, user_id="alice", request="Write.", tokens=60, **details):
    """Record a stand-in's reply through ``finish(odds=...)``. Returns its recording and text."""
    text, odds = odds_for(request, user_id, tokens)
    recording = provenance.start(model_id="hosted", user_id=user_id, prompt=request, **details)
    recording.finish(text, odds=odds)
    return recording, text


def kept_replies(provenance):
    """Each record's kept reply and its draws."""
    registry = provenance._registry
    with registry.database.read() as connection:
        found = fetch(connection, registry)
    return [(stored.reply(registry.keyring), stored.draws(registry.keyring)) for stored in found]


def attributed(result):
    return [match.record.user_id for match in result.matches if match.attributed]


class LetterCounts:
    """A stand-in for an embedding model. To it, a text means the same with its words reversed."""

    name = "letter counts"

    def __call__(self, text):
        vector = np.zeros((1, 256), np.float32)
        for word in text.split():
            vector[0, zlib.crc32("".join(sorted(word)).encode()) % 256] += 1
        return (vector / max(1, np.linalg.norm(vector)))[: bool(text.split())]
