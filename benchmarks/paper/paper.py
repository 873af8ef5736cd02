"""The paper's experiments with the ``paper`` profile, always from decoded text."""

import operator
import random
import statistics
from functools import cache, partial

import numpy as np

from benchmarks.baselines import mpac
from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import percent, table
from benchmarks.inputs.corpus import ABLATION, CELLS, ZERO_BIT_PEERS, corpus_for
from benchmarks.paper.synonyms import Thesaurus
from bimark_provenance.evaluation.edits import EDITS
from bimark_provenance.watermark import Profile, ScoreTables, Votes
from bimark_provenance.watermark.presence import presence_evidence

METHODS = {"BiMark": "paper", "MPAC (1)": "mpac1.0", "MPAC (1.5)": "mpac1.5"}
LENGTHS = (50, 100, 200, 300)
SYNONYM_SHARES = (0.1, 0.2, 0.3)
NEGATIVES = sized(2000, smoke=50)


def _accuracy(corpus, cell, bits, texts):
    """Bit accuracy and whole-message rate. A tie counts as a coin toss."""
    prf, rng, shares = corpus.prf(Profile.paper(bits)), np.random.default_rng(0), []
    for text, message in texts:
        ids = corpus.stored_tokenizer.encode(text).ids
        if cell == "paper":
            matrix = Votes.read(prf, ids).matrix()
        else:
            matrix = mpac.voting_matrix(ids, bits, corpus.model.config.vocab_size)
        extracted = (matrix + rng.random(matrix.shape)).argmax(axis=1)
        shares.append(np.mean(extracted == [message >> bit % 8 & 1 for bit in range(bits)]))
    whole = statistics.fmean(share == 1 for share in shares)
    return f"{100 * statistics.fmean(shares):.1f} / {100 * whole:.0f}"


def extraction(options):
    corpus = corpus_for(options)
    rows = (
        [bits, method, *(_accuracy(corpus, cell, bits, corpus.texts(cell, n)) for n in LENGTHS)]
        for bits in (8, 16, 32)
        for method, cell in METHODS.items()
    )
    yield table("extraction", ["Bits", "Method", *LENGTHS], rows)


def robustness(options):
    corpus, rng = corpus_for(options), random.Random(0)

    def edited(cell, tokens, edit):
        return _accuracy(
            corpus, cell, 8, [(edit(text, rng), m) for text, m in corpus.texts(cell, tokens)]
        )

    rows = (
        [name.capitalize(), method, *(edited(cell, tokens, edit) for tokens in LENGTHS)]
        for name, edit in list(EDITS.items())[:5]
        for method, cell in METHODS.items()
    )
    pairs = zip(corpus.texts("paper-rewrite"), corpus.texts("paper"), strict=False)
    rewritten = [(text, message) for (text, _), (_, message) in pairs]
    label = f"Rewritten by the model, of {len(rewritten)} texts"
    last = [label, "BiMark", "", _accuracy(corpus, "paper", 8, rewritten), "", ""]
    yield table("robustness", ["Edit", "Method", *LENGTHS], [*rows, last])


def synonyms(options):
    corpus, thesaurus, rng = corpus_for(options), Thesaurus(options.wordnet), random.Random(0)

    def row(share, method, cell):
        accuracies, changed = [], []
        for tokens in LENGTHS:
            texts = corpus.texts(cell, tokens)
            edited = [(thesaurus.substitute(text, rng, share), message) for text, message in texts]
            accuracies.append(_accuracy(corpus, cell, 8, edited))
            for (old, _), (new, _) in zip(texts, edited, strict=True):
                changed += map(operator.ne, old.split(), new.split())
        return [f"{share:.0%}", method, *accuracies, percent(changed)]

    rows = (row(share, *method) for share in SYNONYM_SHARES for method in METHODS.items())
    yield table("synonyms", ["Synonyms", "Method", *LENGTHS, "Words changed"], rows)


@cache
def _human(corpus, tokens):
    ids = corpus.stored_tokenizer.encode(" ".join(a["article"] for a in corpus.articles)).ids
    return [ids[start : start + tokens] for start in range(0, NEGATIVES * 40, 40)]


def _detected(corpus, cell, score, tokens, edit=lambda text, rng: text):
    """The share of marked texts above the score that 1% of human passages exceed."""
    rng, encode = random.Random(0), corpus.stored_tokenizer.encode
    bar = np.quantile([score(ids) for ids in _human(corpus, tokens)], 0.99, method="higher")
    return percent(
        score(encode(edit(text, rng)).ids) > bar for text, _ in corpus.texts(cell, tokens)
    )


def _bimark(prf, ids):
    votes = Votes.read(prf, ids)
    return presence_evidence(votes, ScoreTables.of(votes))


def zero_bit(options):
    corpus = corpus_for(options)

    def peer(name):
        return name, ZERO_BIT_PEERS[name].evidence

    scores = {
        "BiMark, 1 bit": ("paper1", partial(_bimark, corpus.prf(Profile.paper(1)))),
        "Soft Red List (half green, bias 2)": peer("soft-red-list"),
        "SynthID (30 layers, weighted mean)": peer("synthid"),
    }
    lengths = (8, 15, 25)
    rows = (
        [name, *(_detected(corpus, *pair, n) for n in lengths)] for name, pair in scores.items()
    )
    yield table("zero_bit", ["Detected at 1% false positives", *lengths], rows)


def ablation(options):
    corpus = corpus_for(options)

    def row(name):
        profile = CELLS[name].profile
        detected = partial(_detected, corpus, name, partial(_bimark, corpus.prf(profile)))
        return [
            profile.layers,
            f"{profile.delta:g}",
            detected(10),
            detected(25),
            detected(25, EDITS["10% of words replaced"]),
        ]

    names = sorted([*ABLATION, "paper1"], key=lambda name: CELLS[name].profile.layers)
    yield table(
        "ablation", ["Layers", "δ̃", "10 tokens", "25 tokens", "25, 10% replaced"], map(row, names)
    )


PARTS = [extraction, robustness, synonyms, zero_bit, ablation]
