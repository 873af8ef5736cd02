import pytest
import sacrebleu

from benchmarks.quality import bleu

REFERENCES = ["The train left at nine today.", "She sold the old house by the sea.", "It rains."]
CLOSE = ["The train left at nine.", "She sold the house by the sea.", "It rains."]
LOOSE = ["A train went at nine.", "She has sold a house at the sea.", ""]


def test_the_scores_are_sacrebleus_and_their_difference_is_paired(monkeypatch):
    monkeypatch.setattr(bleu, "RESAMPLES", 100)
    close, loose = (sacrebleu.corpus_bleu(texts, [REFERENCES]).score for texts in (CLOSE, LOOSE))
    (score, low, high), (lead, least, _) = bleu.bleu_beside(CLOSE, LOOSE, REFERENCES)
    assert (score, lead) == pytest.approx((close, close - loose))
    assert low < score < high
    assert least >= 0
    assert bleu.bleu_beside(CLOSE, CLOSE, REFERENCES)[1] == (0, 0, 0)
