"""How often an innocent record's draws pass, against the bound that they were held to.

Every trial bets one text against one record's draws. No margin is allowed for, except between
records that are made to share blocks.
"""

import itertools
import random

import numpy as np
import torch

from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import count_of, table
from benchmarks.inputs.corpus import corpus_for
from benchmarks.inputs.replies import (
    PROFILE,
    REQUESTS,
    STRANGERS_EACH,
    Ask,
    replies,
    shaping,
    strangers_replies,
    work_replies,
)
from bimark_provenance.backends.step.logits import draw_tokens
from bimark_provenance.passages.bound import allowance
from bimark_provenance.passages.codes import codes_of, vocabulary_codes
from bimark_provenance.passages.draws import Draws
from bimark_provenance.passages.draws_bet import evidence
from bimark_provenance.passages.tracker import Tracker
from bimark_provenance.watermark import Marker, Prf

ALPHAS = (1e-1, 1e-2, 1e-3, 1e-4)
TRIALS = sized(30_000, smoke=200)
TEXTS = sized(100, smoke=2)
OPENINGS_EACH = sized(90, smoke=3)
SHARING_GROUPS = sized(12, smoke=1)
BLOCKS = 4
SHORT = 32
GROUP = 8


def _bits(tracker, noted):
    draws = Draws.of(noted)
    return evidence(draws, list(tracker.follow(draws.codes)))


def _tracker(corpus, text):
    tokenizer = corpus.stored_tokenizer
    return Tracker(codes_of(tokenizer, tokenizer.encode(text).ids))


def _each_pair(corpus, group):
    """Each reply as the found text, against every other reply's draws."""
    trackers = [Tracker(codes_of(corpus.stored_tokenizer, row["ids"])) for row in group]
    pairs = itertools.permutations(range(len(group)), 2)
    return [_bits(trackers[found], group[record]["draws"]) for found, record in pairs]


def _groups(rows, size):
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _table(name, cases):
    """``cases`` gives a name, the evidence of each trial, and how many blocks were shared."""

    def row(label, bits, shared=0):
        chances = np.array([allowance(bit, shared, BLOCKS) for bit in bits])
        counts = (int((chances <= alpha).sum()) for alpha in ALPHAS)
        return [label, len(bits), *counts]

    return table(name, ["False matches at α =", "Trials", *ALPHAS], (row(*case) for case in cases))


def _sharing(rng, shared):
    """The messages of a group, which have ``shared`` blocks in common and no more."""
    common = rng.getrandbits(16 * shared)
    distinct = [rng.sample(range(1 << 16), GROUP) for _ in range(shared, BLOCKS)]
    return [
        common + sum(value << 16 * block for block, value in enumerate(values, start=shared))
        for values in zip(*distinct, strict=True)
    ]


def _distributions(corpus, request, ids):
    """``[steps, 50]`` shaped logits and their tokens, as the model had them along one reply."""
    with torch.inference_mode():
        sequence = torch.tensor([corpus.chat_prompt(request) + ids[:-1]])
        best, tokens = corpus.model(sequence, logits_to_keep=len(ids)).logits[0].topk(50)
    return shaping(0.7).apply(best), tokens


def _replay(corpus, distributions, messages, rng):
    """Mark and sample a group under a fresh key, from stored distributions.

    Each step's distribution stays the same whatever came before. The replies therefore never drift
    apart, which gives them more chances to agree than real ones have.
    """
    prf, count = Prf(rng.randbytes(32), PROFILE), len(messages)
    markers, seeds = (
        [Marker(prf, message) for message in messages],
        [rng.getrandbits(64) for _ in messages],
    )
    codes = vocabulary_codes(corpus.stored_tokenizer, corpus.model.config.vocab_size)
    group = [{"ids": [], "draws": []} for _ in messages]
    for logits, tokens in zip(*distributions, strict=True):
        step = logits.expand(count, -1), markers, [row["ids"] for row in group]
        for row, drawn in draw_tokens(
            *step, tokens.expand(count, -1), codes=codes, seeds=seeds
        ).items():
            group[row]["ids"].append(drawn.token)
            group[row]["draws"].append(drawn.draw)
    return group


def human(options):
    corpus = corpus_for(options)
    rows = work_replies(corpus, 0.7) + work_replies(corpus, 0.3)
    texts = [" ".join(article["article"].split()[:150]) for article in corpus.articles[:TEXTS]]
    trackers = [_tracker(corpus, text) for text in texts]
    yield _table(
        "human",
        [("Human text", [_bits(tracker, row["draws"]) for tracker in trackers for row in rows])],
    )


def same_request(options):
    corpus = corpus_for(options)

    def whole(temperature):
        others = _groups(strangers_replies(corpus, temperature, STRANGERS_EACH), STRANGERS_EACH)
        pairs = zip(work_replies(corpus, temperature), others, strict=True)
        groups = ([first, *rest] for first, rest in pairs)
        bits = [item for group in groups for item in _each_pair(corpus, group)]
        return f"Whole replies to the same request, at {temperature}", bits

    rng, each = random.Random("same-request"), OPENINGS_EACH
    asks = [Ask(request, rng.getrandbits(64)) for request in REQUESTS[:4] for _ in range(each)]
    groups = _groups(replies(corpus, "same-request", asks, tokens=SHORT), each)
    openings = [item for group in groups for item in _each_pair(corpus, group)]
    label = f"{SHORT}-token openings of replies to the same request"
    yield _table("same_request", [whole(0.7), whole(0.3), (label, openings)])


def copied(options):
    corpus, rng = corpus_for(options), random.Random("copied")
    encode, decode = corpus.stored_tokenizer.encode, corpus.stored_tokenizer.decode
    texts = [
        decode(encode(article["highlights"]).ids[:SHORT]) for article in corpus.articles[:TEXTS]
    ]
    requests = [f"Repeat this text exactly.\n\n{text}" for text in texts]
    trackers = [_tracker(corpus, text) for text in texts]
    asks = [Ask(request, rng.getrandbits(64)) for request in requests]
    rows = replies(corpus, "copied", asks, tokens=SHORT + 8)
    real = [_bits(item, row["draws"]) for item, row in zip(trackers, rows, strict=True)]
    copies = count_of(text[:60] in row["text"] for text, row in zip(texts, rows, strict=True))
    yield table("copies", ["Real replies", "Count"], [["Copied the opening", copies]])

    replayed = []
    for request, text, tracker in zip(requests, texts, trackers, strict=True):
        messages = [rng.getrandbits(64) for _ in range(TRIALS // len(texts))]
        group = _replay(corpus, _distributions(corpus, request, encode(text).ids), messages, rng)
        replayed += [_bits(tracker, row["draws"]) for row in group]
    cases = [("Text that the prompt asked to have copied", real), ("The same, replayed", replayed)]
    yield _table("copied", cases)


def shared_blocks(options):
    corpus = corpus_for(options)
    stored = [
        _distributions(corpus, row["request"], row["ids"][:SHORT])
        for row in work_replies(corpus, 0.7)
    ]
    unguarded = []

    def cases(shared):
        rng, asks = random.Random(f"shared-{shared}"), []
        for request in REQUESTS[:SHARING_GROUPS]:
            key = rng.randbytes(32)
            asks += [Ask(request, message, key) for message in _sharing(rng, shared)]
        groups = _groups(replies(corpus, f"shared-{shared}", asks, tokens=SHORT), GROUP)
        label = f"{shared} of {BLOCKS} blocks in common"
        yield label, [b for group in groups for b in _each_pair(corpus, group)], shared

        count = -(-TRIALS // (GROUP * (GROUP - 1)))
        groups = (
            _replay(corpus, stored[n % len(stored)], _sharing(rng, shared), rng)
            for n in range(count)
        )
        replayed = [bits for group in groups for bits in _each_pair(corpus, group)]
        yield f"{label}, replayed", replayed, shared
        unguarded.append((f"{label}, replayed, without the margin", replayed))

    yield _table("shared_blocks", (case for shared in (1, 2, 3) for case in cases(shared)))
    yield _table("no_margin", unguarded)


PARTS = [human, same_request, copied, shared_blocks]
