"""The default profile beside its neighbours.

Generating anew for each would take hours. The mark is unbiased, so the distributions behind one
set of texts serve for all: each is reweighted and sampled again, and the votes are counted. The
figures are Gaussian estimates of evidence in bits, good for comparing settings with each other.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import table
from benchmarks.inputs.corpus import corpus_for
from bimark_provenance.watermark import Profile
from bimark_provenance.watermark.contexts import ContextTracker
from bimark_provenance.watermark.novelty import novelty_weights
from bimark_provenance.watermark.prf import layer_bits
from bimark_provenance.watermark.reweight import reweight

DRAWS = 4
TEXTS = sized(40, smoke=2)
COLUMNS = {"News, 200 tokens": "coded", "Chat, 200 tokens": "coded-chat"}
CONTEXTS = {
    "Context of 2, repeats skipped (as in the paper)": (2, 0, False),
    "2, first tokens marked": (2, 0, True),
    "2, repeats extended (the default)": (2, 4, True),
    "1, repeats extended": (1, 5, True),
    "3, repeats extended": (3, 3, True),
}


@cache
def _choices(corpus, name):
    return corpus.choices(name, TEXTS)


def _agreement(choices, layers, delta):
    """``[texts, tokens, layers]``: how far each vote agrees with its coin, from -1 to 1."""
    rng, total = np.random.default_rng(0), np.zeros((*choices.shape[:2], layers))
    for _ in range(DRAWS):
        for rows, sums in zip(choices, total, strict=True):
            sides = rng.integers(1 << layers, size=rows.shape, dtype=np.uint64)
            coins = rng.integers(2, size=(len(rows), layers), dtype=np.uint8)
            signs = np.where(layer_bits(sides, layers) == coins[:, None], 1.0, -1.0)
            sums += np.einsum("tk,tkl->tl", reweight(rows, sides, coins, delta), signs)
    return total / DRAWS


def _bits(score, variance):
    return score**2 / variance / (2 * math.log(2))


def layers_table(corpus, columns):
    def row(count, delta):
        cells, default = [], np.array(Profile.coded(layers=count).weights)
        for name in columns.values():
            means = _agreement(_choices(corpus, name), count, delta).mean(axis=(0, 1))
            kinds = (np.ones(count), default, means)
            cells.append(" / ".join(f"{_bits(means @ w, w @ w):.2f}" for w in kinds))
        return [f"{count} layers, δ̃ = {delta:g}", *cells]

    settings = [(8, 1.0), (12, 1.0), (16, 1.0), (24, 1.0), (32, 0.7)]
    header = ["Bits per token, with equal / default / best layer weights", *columns]
    return table("layers", header, (row(*setting) for setting in settings))


def contexts_table(corpus, columns):
    weights = np.array(Profile.coded().weights)

    def column(name):
        scores = _agreement(_choices(corpus, name), 16, 1.0) @ weights
        texts, length = [row["ids"] for row in corpus.rows(name)], scores.shape[1]
        cases = [(0, 0.0, False), (0, 0.0, True), (0, 0.1, False), (length - 50, 0.0, False)]
        return [
            " / ".join(_evidence(setting, texts, scores, *case) for case in cases)
            for setting in CONTEXTS.values()
        ]

    label = "Bits per text: whole / with lighter repeats / 10% of tokens replaced / last 50 tokens"
    rows = zip(CONTEXTS, *map(column, columns.values()), strict=True)
    return table("contexts", [label, *columns], rows)


def layers(options):
    yield layers_table(corpus_for(options), COLUMNS)


def contexts(options):
    yield contexts_table(corpus_for(options), COLUMNS)


def _evidence(setting, texts, scores, start, share, novelty):
    fields = dict(
        zip(("context_tokens", "extra_context_tokens", "mark_start"), setting, strict=True)
    )
    profile, rng, bits = replace(Profile.coded(), **fields), np.random.default_rng(0), []

    def taken(tokens):
        tracker = ContextTracker(profile)
        return [tracker.take(tokens, position) for position in range(len(tokens))]

    for ids, votes in zip(texts, scores, strict=False):
        found = [-int(rng.integers(1, 2**30)) if rng.random() < share else t for t in ids[start:]]
        written, read = taken(ids)[start:], taken(found)
        token_weights = (novelty_weights(found) if novelty else 1.0) * np.array(
            [c is not None for c in read]
        )
        intact = np.array(
            [a == b and token >= 0 for a, b, token in zip(written, read, found, strict=True)]
        )
        bits.append(
            _bits(
                token_weights * intact @ votes[start:],
                token_weights @ token_weights * np.square(profile.weights).sum(),
            )
        )
    return f"{np.mean(bits):.0f}"


PARTS = [layers, contexts]
