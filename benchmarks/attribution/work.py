"""Ordinary replies: who is traced, and who is not named, among a million records in SQLite."""

import random

import sqlalchemy as sa

from benchmarks.attribution.tracing import human_words
from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import figure, percent, table
from benchmarks.harness.timing import median_ms, seconds
from benchmarks.inputs.corpus import corpus_for
from benchmarks.inputs.damage import DAMAGE
from benchmarks.inputs.replies import MAX_TOKENS, STRANGERS_EACH, strangers_replies, work_replies
from benchmarks.inputs.work_registry import (
    TEMPERATURES,
    attribution_column,
    by_temperature,
    outcomes,
    registry_of,
    strangers_column,
)
from bimark_provenance.backends.transformers.assist import ModelAssist
from bimark_provenance.evaluation.edits import EDITS
from bimark_provenance.registry.database import Database
from bimark_provenance.registry.database.tables import records

DOCUMENT_WORDS = sized((5000, 50_000), smoke=(1000, 2000))


def _inside(words, count):
    def embed(text, rng):
        start, cut = rng.randrange(len(words) - count), rng.randrange(count)
        around = words[start : start + count]
        return " ".join([*around[:cut], text, *around[cut:]])

    return embed


def attribution(options):
    corpus = corpus_for(options)
    edits = EDITS | {"inside 2,000 human words": _inside(human_words(corpus), 2000)}
    columns = [attribution_column(corpus, temperature, edits) for temperature in TEMPERATURES]
    yield by_temperature("attribution", columns)


def damage(options):
    corpus = corpus_for(options)
    yield table(
        "damage",
        ["Damage", "Attributed at 0.7"],
        (
            [name, percent(outcomes(corpus, 0.7, lambda text, rng, harm=harm: harm(text)))]
            for name, harm in DAMAGE.items()
        ),
    )


def assist(options):
    corpus = corpus_for(options)
    helper = ModelAssist(corpus.model, corpus.tokenizer)
    cases = {
        "Assisted by one weight for each token": {"assist": helper.__call__},
        "Assisted by layer": {"assist": helper},
        "Assisted by layer and told the request": {"assist": helper, "asked": True},
    }
    yield table(
        "assist",
        ["By the watermark alone", "Attributed at 0.7"],
        (
            [name, percent(outcomes(corpus, 0.7, technique="watermark", **settings))]
            for name, settings in cases.items()
        ),
    )


def strangers(options):
    """Replies to the same requests, under the same key, that the registry does not hold."""
    corpus = corpus_for(options)
    columns = [
        strangers_column(corpus, temperature, STRANGERS_EACH) for temperature in TEMPERATURES
    ]
    yield by_temperature("strangers", columns)


def cost(options):
    corpus = corpus_for(options)
    (provenance, url, _), words = registry_of(corpus, 0.7, indexed=True), human_words(corpus)
    ours, theirs = (
        work_replies(corpus, 0.7),
        strangers_replies(corpus, 0.7, STRANGERS_EACH)[::STRANGERS_EACH],
    )
    with Database(url).read() as connection:
        size = sa.func.length(records.c.draws) + sa.func.length(records.c.draws_digest)
        stored = connection.scalar(sa.select(sa.func.sum(size)))
    size = figure(stored / sum(len(row["ids"]) for row in ours), "{:.2f}")
    yield table("storage", ["Draws", "Stored"], [["Bytes a token", size]])

    def longest(rows):
        return [row["text"] for row in rows if len(row["ids"]) == MAX_TOKENS]

    rng, replace = random.Random(0), EDITS["10% of words replaced"]
    provenance.audit("Load the tokenizer.")
    cases = {
        "Our reply": longest(ours),
        "With 10% replaced": [replace(text, rng) for text in longest(ours)],
        "A stranger's reply": longest(theirs),
        "Human text": [
            " ".join(words[start : start + 150]) for start in range(0, 150 * len(ours) // 2, 150)
        ],
    }
    yield table(
        "audit_times",
        ["200 tokens", "Texts", "Median audit, ms"],
        (
            [name, len(value), figure(median_ms(provenance.audit, value))]
            for name, value in cases.items()
        ),
    )

    def row(count):
        """One of our replies for every 1,000 human words."""
        parts = [
            f"{' '.join(words[1000 * n : 1000 * n + 1000])} {ours[n]['text']}"
            for n in range(count // 1000)
        ]
        return [f"{count:,}", f"{seconds(lambda: provenance.audit(' '.join(parts))):.1f}"]

    yield table(
        "documents",
        ["Human words, with our replies among them", "Seconds"],
        map(row, DOCUMENT_WORDS),
    )


PARTS = [attribution, damage, assist, strangers, cost]
