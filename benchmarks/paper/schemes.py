"""The unbiased schemes side by side, on the work prompts.

All have the same contexts, work on a step's candidates alone, weigh tokens alike, and are read from
decoded text by a detector with an exact tail. Recorded draws, which would serve any of them, are
left out.
"""

import random
import statistics
from functools import partial

import numpy as np

from benchmarks.baselines.bimark import BiMark, BiMarkPresence
from benchmarks.baselines.dipmark import Dipmark
from benchmarks.baselines.gamma_reweight import GammaReweight
from benchmarks.baselines.gumbel import Gumbel
from benchmarks.baselines.synthid import SynthId
from benchmarks.generation.decoding import Job, Rules
from benchmarks.generation.samplers import PlainSampler, SchemeSampler
from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import count_of, estimate, figure, percent, table
from benchmarks.inputs.corpus import corpus_for
from benchmarks.inputs.replies import REQUESTS, shaping, work_replies
from bimark_provenance.evaluation.edits import EDITS
from bimark_provenance.evaluation.statistics import mean, word_runs

TEMPERATURE = 0.7
TOKENS = sized(100, smoke=30)
#: Most whole replies are detected by every scheme, so their openings tell the schemes apart.
OPENING = 25
FALSE_POSITIVES = 0.01
KEYS_EACH = sized(10, smoke=2)
VARIETY_PROMPTS, VARIETY_REPLIES, VARIETY_TOKENS = sized((12, 5, 40), smoke=(1, 2, 20))
SCHEMES = {
    "BiMark": BiMark,
    "Gumbel sampling": Gumbel,
    "γ-reweight": GammaReweight,
    "DiPmark": Dipmark,
    "SynthID": SynthId,
}
_PRESENCE = "BiMark, not told the message"


def _keyed(kind, key, rng):
    """Only BiMark has a message, which is new for each reply."""
    return kind(key, message=rng.getrandbits(64)) if issubclass(kind, BiMark) else kind(key)


def _write(corpus, name, asks, tokens):
    """``asks`` pairs each request with its sampler."""
    jobs = [Job(corpus.chat_prompt(request), sampler) for request, sampler in asks]
    rows = corpus.write(name, jobs, Rules(shaping(TEMPERATURE), tokens, corpus.ends))
    return [row | {"text": corpus.stored_tokenizer.decode(row["ids"])} for row in rows]


def _marked(corpus):
    """For each detector, each reply with its scheme. Every reply has a key of its own."""
    rng = random.Random("schemes")
    asks = [
        (request, SchemeSampler(rng.getrandbits(64), _keyed(kind, rng.randbytes(32), rng)))
        for request in REQUESTS
        for kind in SCHEMES.values()
    ]
    rows = _write(corpus, "schemes", asks, TOKENS)
    pairs = [(sampler.scheme, row) for (_, sampler), row in zip(asks, rows, strict=True)]
    found = {label: pairs[place :: len(SCHEMES)] for place, label in enumerate(SCHEMES)}
    found[_PRESENCE] = [(BiMarkPresence(scheme.key), row) for scheme, row in found["BiMark"]]
    return found


def _evidence(corpus, pairs, edit=str, tokens=None):
    encode = corpus.stored_tokenizer.encode
    return np.array([it.evidence(encode(edit(row["text"])).ids[:tokens]) for it, row in pairs])


def evidence(options):
    corpus = corpus_for(options)
    marked = _marked(corpus)
    ours = _evidence(corpus, marked["BiMark"])

    def row(label, pairs):
        bits, tokens = _evidence(corpus, pairs), sum(len(row["ids"]) for _, row in pairs)
        informed = figure(sum(sum(row["notes"]) for _, row in pairs) / tokens, "{:.3f}")
        return [
            label,
            figure(bits.sum() / tokens, "{:.3f}"),
            estimate(mean(bits), ".1f"),
            "" if label == "BiMark" else estimate(mean(bits - ours), "+.1f"),
            "" if label == _PRESENCE else informed,
        ]

    header = ["Evidence", "Bits a token", "Bits a reply", "Lead over BiMark"]
    rows = (row(*item) for item in marked.items())
    yield table("evidence", [*header, "Bits a token, with the model"], rows)


def detection(options):
    corpus, bar = corpus_for(options), -np.log2(FALSE_POSITIVES)
    # These were marked under a key that has nothing to do with those that read them here.
    innocent = work_replies(corpus, TEMPERATURE) * KEYS_EACH

    def row(label, pairs):
        rng, kind = random.Random(0), type(pairs[0][0])
        replaced = partial(EDITS["10% of words replaced"], rng=rng)
        strangers = [(_keyed(kind, rng.randbytes(32), rng), row) for row in innocent]
        return [
            label,
            percent(_evidence(corpus, pairs) >= bar),
            percent(_evidence(corpus, pairs, tokens=OPENING) >= bar),
            percent(_evidence(corpus, pairs, replaced) >= bar),
            count_of(_evidence(corpus, strangers, tokens=TOKENS) >= bar),
        ]

    header = ["Detected", "As written", f"First {OPENING} tokens", "10% of words replaced"]
    rows = (row(*item) for item in _marked(corpus).items())
    yield table("detection", [*header, "False positives"], rows)


def variety(options):
    """Several replies to each request, under the one key that a deployment would have."""
    corpus, rng = corpus_for(options), random.Random("variety")
    key, kinds = rng.randbytes(32), {"Unmarked": None, **SCHEMES}

    def sampler(kind):
        seed = rng.getrandbits(64)
        return SchemeSampler(seed, _keyed(kind, key, rng)) if kind else PlainSampler(seed)

    asks = [
        (request, sampler(kind))
        for request in REQUESTS[:VARIETY_PROMPTS]
        for _ in range(VARIETY_REPLIES)
        for kind in kinds.values()
    ]
    written = [row["text"] for row in _write(corpus, "variety", asks, VARIETY_TOKENS)]

    def row(place, label):
        texts, different, distinct = written[place :: len(kinds)], [], []
        for start in range(0, len(texts), VARIETY_REPLIES):
            group = texts[start : start + VARIETY_REPLIES]
            different.append(len(set(group)))
            if pairs := [pair for text in group for pair in word_runs(text, 2)]:
                distinct.append(100 * len(set(pairs)) / len(pairs))
        return [
            label,
            figure(statistics.fmean(different), "{:.1f}"),
            estimate(mean(distinct), ".1f"),
        ]

    header = ["Variety", f"Different replies, of {VARIETY_REPLIES}", "Distinct word pairs, %"]
    yield table("variety", header, (row(*item) for item in enumerate(kinds)))


PARTS = [evidence, detection, variety]
