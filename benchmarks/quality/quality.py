"""Marked text beside unmarked. Intervals are 95%, by bootstrap."""

import itertools
import statistics

from benchmarks.harness.tables import estimate, table
from benchmarks.inputs.corpus import LONG_TEXTS, REPEATS, corpus_for
from bimark_provenance.evaluation.statistics import mean, perplexity, repetition, word_runs

METHODS = {
    "plain": "Unmarked",
    "coded": "BiMark, `coded`",
    "paper": "BiMark, `paper`",
    "mpac1.0": "MPAC, δ = 1",
    "mpac1.5": "MPAC, δ = 1.5",
}


def news(options):
    corpus = corpus_for(options)

    def row(name):
        texts = corpus.texts(name, 200)[:LONG_TEXTS]
        losses = [
            -statistics.fmean(text["logprobs"][:200]) for text in corpus.rows(name)[:LONG_TEXTS]
        ]
        return [
            METHODS[name],
            estimate(perplexity(losses), ".1f"),
            estimate(mean([100 * repetition(text) for text, _ in texts]), ".2f"),
        ]

    yield table(
        "news",
        ["200 news tokens", "Perplexity", "Repeated four-word runs, %"],
        map(row, METHODS),
    )


def diversity(options):
    """Ten replies to each of ten prompts."""
    corpus = corpus_for(options)

    def row(name):
        texts, shares = iter(corpus.texts(f"{name}-repeat")), []
        while replies := list(itertools.islice(texts, REPEATS)):
            pairs = [pair for text, _ in replies for pair in word_runs(text, 2)]
            shares.append(100 * len(set(pairs)) / len(pairs))
        return [METHODS[name], estimate(mean(shares), ".1f")]

    yield table(
        "diversity",
        ["40 tokens", "Distinct word pairs across replies to a prompt, %"],
        map(row, ("plain", "coded", "paper")),
    )


PARTS = [news, diversity]
