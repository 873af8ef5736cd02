"""How often an innocent record passes, against the bound that it was held to."""

import random

import numpy as np

from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import figure, table
from benchmarks.inputs.corpus import TEXTS, corpus_for
from bimark_provenance.audit.watermark.schemes import SchemeSearch
from bimark_provenance.audit.watermark.search import find_messages
from bimark_provenance.evaluation.simulated import SimulatedRecords
from bimark_provenance.watermark import (
    MessageScores,
    Prf,
    Profile,
    ScoreTables,
    Votes,
    presence_bound,
)
from bimark_provenance.watermark.novelty import novelty_weights

TRIALS = sized(50_000, smoke=200)
SEARCHES = sized(600, smoke=5)
RECORDS = 1000
TOKENS = 60
ALPHAS = (1e-1, 1e-2, 1e-3, 1e-4)


def _bound(scores, rng):
    """The bound of the best among a fresh registry's records, for one window with all of alpha."""
    messages = rng.integers(2**64, size=RECORDS, dtype=np.uint64)
    return RECORDS * scores.share_at_least(int(scores.levels(messages).max()))


def one_look(options):
    corpus, rng = corpus_for(options), np.random.default_rng(0)
    encode, profile = corpus.stored_tokenizer.encode, Profile.coded()
    texts = [encode(article["article"]).ids[:TOKENS] for article in corpus.articles[:100]]
    weights = [novelty_weights(ids) for ids in texts]
    human, presence, absent = [], [], []
    for _ in range(TRIALS // len(texts)):
        prf = Prf(rng.bytes(32), profile)
        for ids, novelty in zip(texts, weights, strict=True):
            votes = Votes.read(prf, ids, novelty)
            tables = ScoreTables.of(votes)
            human.append(_bound(MessageScores(tables), rng))
            presence.append(presence_bound(votes, tables))
    for text, _ in corpus.texts("coded"):
        ids = encode(text).ids
        scores = MessageScores(
            ScoreTables.of(Votes.read(corpus.prf(profile), ids, novelty_weights(ids)))
        )
        absent += [_bound(scores, rng) for _ in range(TRIALS // TEXTS)]

    curves = {
        "Attribution, human text": np.array(human),
        "Attribution, marked text without its record": np.array(absent),
        "Presence, human text": np.array(presence),
    }
    rows = [
        [name, *(int((bounds <= alpha).sum()) for alpha in ALPHAS)]
        for name, bounds in curves.items()
    ]
    expected = ["Expected at the bound", *(figure(alpha * TRIALS) for alpha in ALPHAS)]
    header = [f"False matches in {TRIALS:,} trials, at α =", *ALPHAS]
    yield table("one_look", header, [expected, *rows])

    def point(alpha):
        rates = [alpha, *((bounds <= alpha).mean() for bounds in curves.values())]
        return [figure(rate, "{:.2g}") for rate in rates]

    yield table("curves", ["α", *curves], map(point, np.logspace(-5, -0.3, 48)))


def every_look(options):
    """The whole search, with its repairs and windows, on quoted 200-word passages."""
    from benchmarks.inputs.damage import DAMAGE

    corpus, rng = corpus_for(options), random.Random(0)
    crowd, bounds = SimulatedRecords(Profile.coded(), [], RECORDS), []
    for trial in range(SEARCHES):
        text = DAMAGE["quoting"](" ".join(corpus.articles[trial % 120]["article"].split()[:200]))
        target = SchemeSearch(
            Prf(rng.randbytes(32), Profile.coded()), corpus.stored_tokenizer, crowd
        )
        bounds.append(
            min((hit.bound for hit in find_messages(text, [target], 0.1).hits), default=1)
        )
    yield table(
        "every_look",
        [f"False matches in {SEARCHES} trials, at α =", *ALPHAS[:2]],
        [["The whole search", *(sum(b <= a for b in bounds) for a in ALPHAS[:2])]],
    )


PARTS = [one_look, every_look]
