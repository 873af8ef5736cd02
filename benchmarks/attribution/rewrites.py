"""Replies of a 1.7B assistant that were polished, shortened, paraphrased or translated."""

import random
import statistics
from functools import cache

import sqlalchemy as sa

from benchmarks.attribution import assistant_registry
from benchmarks.harness.tables import count_of, figure, percent, table
from benchmarks.inputs.assistant import TURN_TOKENS
from benchmarks.inputs.assistant_replies import replies, shuffle_sentences
from benchmarks.inputs.cached_assist import CachedAssist
from bimark_provenance.evaluation.edits import replace_words
from bimark_provenance.passages import odds_bet
from bimark_provenance.passages.draws import Draws
from bimark_provenance.passages.features import feature_table
from bimark_provenance.passages.letters import Letters
from bimark_provenance.registry.database import Database
from bimark_provenance.registry.database.tables import records

KINDS = ("polished", "shortened", "paraphrased", "translated", "translated back")

_ASSISTED = KINDS[:3]


def scored():
    return replies("score")[: assistant_registry.SCORED]


def found_texts():
    """For each kind, the found text of each scored reply."""
    rng, rows = random.Random(0), scored()
    return {
        "As written": [row.text for row in rows],
        "30% of words replaced": [replace_words(row.text, rng, 0.3) for row in rows],
        "Sentences shuffled": [shuffle_sentences(row.text, rng) for row in rows],
        **{kind.capitalize(): [row.rewrites[kind] for row in rows] for kind in KINDS},
    }


def is_attributed(result, user_id):
    """Any other attribution stops the run."""
    users = {match.record.user_id for match in result.matches if match.attributed}
    assert users <= {user_id}
    return bool(users)


@cache
def _assist(options):
    return CachedAssist(options.assist, options.cache)


def attribution(options):
    rows, assist = scored(), _assist(options)
    provenance, url = assistant_registry.among_a_million(options.assist, rows)
    only_draws, _ = assistant_registry.among_a_million(options.assist, rows, keep="draws")

    def share(registry, texts, **settings):
        results = (registry.audit(text, **settings) for text in texts)
        return percent(map(is_attributed, results, (row.id for row in rows)))

    def bits(texts, helped):
        found = []
        for row, text in zip(rows, texts, strict=True):
            scores = assist.rewrite_scores(text, row.steps) if helped else None
            found.append(odds_bet.wealth(feature_table(row.steps, Letters(text)), scores).max())
        return figure(statistics.median(found))

    def line(kind, texts):
        alone = [share(only_draws, texts), share(provenance, texts), bits(texts, False)]
        if kind.lower() not in _ASSISTED:
            return [kind, *alone, "", ""]
        return [
            kind,
            *alone,
            share(provenance, texts, assist=assist),
            "" if kind == "Polished" else bits(texts, True),
        ]

    header = ["Found text", "Draws", "Odds", "Median bits", "With the assist", "Its median bits"]
    yield table("attribution", header, (line(*case) for case in found_texts().items()))

    with Database(url).read() as connection:
        size = sa.func.length(records.c.wording) + sa.func.length(records.c.wording_digest)
        stored = connection.scalar(sa.select(sa.func.sum(size)))
    surprisals = (Draws.of(row.draws).surprisals.sum() for row in rows)
    yield table(
        "replies",
        ["The replies", "Figure"],
        [
            ["Median tokens", figure(statistics.median(len(row.steps) for row in rows))],
            ["Median surprisal", figure(statistics.median(surprisals))],
            ["Bytes a token", figure(stored / sum(len(row.steps) for row in rows), "{:.1f}")],
        ],
    )


def conversations(options):
    rows = replies("conversations")[: 4 * assistant_registry.SCORED]
    talks = {row.id: [it.text for it in rows if it.id == row.id] for row in rows}

    def share(linked):
        def details(row):
            sampling = {"max_new_tokens": TURN_TOKENS}
            return {"sampling": sampling, "conversation_id": row.id if linked else None}

        provenance, _ = assistant_registry.among_a_million(options.assist, rows, details=details)
        results = (provenance.audit("\n\n".join(texts)) for texts in talks.values())
        return percent(map(is_attributed, results, talks), "{rate:.0%} of {total}")

    yield table(
        "conversations",
        ["Four short replies", "Attributed"],
        [["Without a conversation id", share(False)], ["With one", share(True)]],
    )


def outsiders(options):
    """The registry holds a second reply to each request, so the scored ones are outsiders'."""
    held = replies("outsiders")[: assistant_registry.SCORED]
    provenance, _ = assistant_registry.among_a_million(options.assist, held)
    asked = {row.request for row in held}
    rows = [row for row in scored() if row.request in asked]

    def line(label, texts, **settings):
        results = [provenance.audit(text, **settings) for text in texts]
        attributed = count_of(result.verdict == "attributed" for result in results)
        return [label, attributed, count_of(bool(result.matches) for result in results)]

    rewrites = [row.rewrites[kind] for row in rows for kind in KINDS]
    yield table(
        "outsiders",
        ["Found text", "Attributed", "Listed a user"],
        [
            line("An outsider's reply", [row.text for row in rows]),
            line("A rewrite of one", rewrites),
            line(
                "A polished one, with the assist", rewrites[:: len(KINDS)], assist=_assist(options)
            ),
        ],
    )


PARTS = [attribution, conversations, outsiders]
