"""sacrebleu's BLEU, with 95% intervals from a paired bootstrap over the sentences."""

import numpy as np
from sacrebleu.metrics import BLEU

RESAMPLES = 1000


def bleu_beside(texts, others, references):
    """The score of ``texts``, and its lead over ``others``. Each comes with its interval's ends."""
    count = len(references)
    resamples = [range(count), *np.random.default_rng(0).integers(count, size=(RESAMPLES, count))]
    ours, theirs = (
        np.array([_score(counts[rows].sum(axis=0).tolist()) for rows in resamples])
        for counts in (_counts(texts, references), _counts(others, references))
    )
    return [(it[0], *np.percentile(it[1:], [2.5, 97.5])) for it in (ours, ours - theirs)]


def _counts(texts, references):
    """For each sentence, the numbers whose sums over a corpus give its score."""
    metric, pairs = BLEU(), zip(texts, references, strict=True)
    found = (metric.corpus_score([text], [[reference]]) for text, reference in pairs)
    return np.array([[*it.counts, *it.totals, it.sys_len, it.ref_len] for it in found])


def _score(sums):
    return BLEU.compute_bleu(sums[:4], sums[4:8], *sums[8:], smooth_method="exp").score
