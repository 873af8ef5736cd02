"""Registries that hold the 1.7B assistant's replies, among many records that are like them."""

import random
import sqlite3
from contextlib import closing
from functools import cache
from unittest import mock

import numpy as np

from benchmarks.harness.sizes import sized
from benchmarks.inputs.assistant_replies import replies
from benchmarks.inputs.registries import RECORDS, fresh_registry
from bimark_provenance.backends.choose import choose_backend
from bimark_provenance.backends.embedding import load_embedder, sentences_of
from bimark_provenance.passages.odds import Step
from bimark_provenance.recording import Outcome
from tests.support import filler

CROWD = sized(10**5, smoke=300)
SCORED = sized(100, smoke=2)
SENTENCES_EACH = 12

_JUMBLES, _JUMBLED_WORDS = sized(1000, smoke=20), 14


@cache
def tokenizer(assist):
    """The writer's, which the assist shares. The replies' marks can only be read with it."""
    stored = choose_backend(assist, engine="llama.cpp").stored_tokenizer
    if stored.digest != replies("score")[0].tokenizer:
        raise SystemExit(f"{assist} has another tokenizer than the one that marked the replies.")
    return stored


def register(provenance, assist, reply, user_id=None, **details):
    """Record a reply as its engine did, for a user who is named after it."""
    with mock.patch(
        "bimark_provenance.registry.records.start.make_tag", return_value=reply.message
    ):
        recording = provenance.start(
            model_id="1.7B",
            user_id=user_id or reply.id,
            prompt=reply.request,
            tokenizer=tokenizer(assist),
            **details,
        )
    recording.follow(lambda: Outcome(text=reply.text, draws=reply.draws, odds=reply.steps))
    recording.end()
    return recording


def among_a_million(assist, rows, total=RECORDS, details=lambda row: {}, keep="wording"):
    """The other records count in every bound, and have no wording."""
    provenance, url = fresh_registry(keep)
    for row in rows:
        register(provenance, assist, row, **details(row))
    provenance.close()
    filler.grow(url, total)
    return provenance, url


@cache
def crowded(assist):
    """The scored replies, the second replies to their requests, and the crowd, among a million."""
    rows = replies("score")[:SCORED] + replies("outsiders")[:SCORED]
    provenance, url = among_a_million(assist, rows, RECORDS - CROWD)
    rng, pool = random.Random("crowd"), _sentences()
    # Working out how strong each would be takes most of the time, and nothing here reads that.
    with mock.patch(
        "bimark_provenance.registry.records.outputs._strength_of_odds", return_value=0.0
    ):
        for _ in range(CROWD):
            steps = [step for sentence in rng.sample(pool, SENTENCES_EACH) for step in sentence]
            outcome = Outcome(text="".join(step.text for step in steps), odds=steps)
            with provenance.start(model_id="crowd", user_id=None, prompt="") as recording:
                recording.follow(lambda outcome=outcome: outcome)
    provenance.update_indexes()
    return provenance, url


def _sentences():
    """Those of the replies that are not scored, and jumbles of the words of those that are.

    Without the jumbles, a scored reply's words would be rarer than in any real registry.
    """
    end, pool = Step("\n", ("\n",), bytes([255, 0]), 0), []
    for row in replies("fit") + replies("outsiders"):
        sentence = []
        for step in row.steps:
            sentence += [step] * ("\n" not in step.text)
            if step.text.endswith((".", "!", "?", "\n")):
                pool += [[*sentence, end]] * (len(sentence) > 5)
                sentence = []
    rng = random.Random("jumbles")
    words = [
        word for row in replies("score") for word in sorted(set(row.text.split())) if word.isalpha()
    ]
    for _ in range(_JUMBLES):
        jumble = (f" {word}" for word in rng.sample(words, _JUMBLED_WORDS))
        pool.append([*(Step(word, (word,), end.levels, 0) for word in jumble), end])
    return pool


def index_the_million(url):
    """Copy the word index until it has as many entries as a million records would give it."""
    with closing(sqlite3.connect(url.removeprefix("sqlite:///"))) as connection, connection:
        [(segments,)] = connection.execute("SELECT max(id) FROM bimark_word_segments")
        for copy in range(1, RECORDS // CROWD):
            values = {"segments": segments, "by": copy * segments, "back": copy * CROWD}
            connection.execute(
                "INSERT INTO bimark_word_segments SELECT id + :by, tenant, key_id, records "
                "FROM bimark_word_segments WHERE id <= :segments",
                values,
            )
            connection.execute(
                "INSERT INTO bimark_words SELECT segment + :by, hash, record_seq - :back "
                "FROM bimark_words WHERE segment <= :segments",
                values,
            )


class CachedEmbedder:
    """The product's model. The crowd says each sentence many times, and it is embedded once."""

    def __init__(self):
        self._model, self._known = load_embedder(), {}
        self.name = self._model.name

    def __call__(self, text):
        sentences = sentences_of(text)
        if new := sorted(set(sentences) - self._known.keys()):
            self._known |= dict(zip(new, self._model.embed(new), strict=True))
        return np.stack([self._known[it] for it in sentences]) if sentences else self._model(text)
