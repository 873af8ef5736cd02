"""What a step fetches from a GPU, for which CPU tensors stand in."""

import numpy as np
import pytest
import torch

from bimark_provenance.backends.step.logits import draw_tokens, mark_logits
from bimark_provenance.backends.transformers.processor import BiMarkConfig
from bimark_provenance.backends.vllm.rows import Row, Shaping, mark_rows
from bimark_provenance.watermark import Marker, Prf, Profile
from tests.support.transfers import TransferCounter, scattered
from tests.support.writer import language

SIZE = 20_001
CODES = np.arange(SIZE) % 256
PRF = Prf(bytes(32), Profile.coded())
# Without truncation: 256 sums for each eight layers, and as many for the draw.
SUMS = 3 * 256


@pytest.mark.parametrize("mode", ["plain", "seeded", "draws"])
@pytest.mark.parametrize(("survivors", "most"), [(50, 2 * 50), (SIZE // 2, SUMS), (SIZE, SUMS)])
def test_transformers_fetches_only_survivors_or_sums(mode, survivors, most):
    options = {"seeded": {"seed": 1}, "draws": {"draws_under": language().tokenizer}}.get(mode, {})
    processor = BiMarkConfig([Marker(PRF, 1), Marker(PRF, 2)], **options).processor
    logits = scattered(2, SIZE, survivors)
    with TransferCounter() as transfers:
        processor(torch.ones(2, 3, dtype=torch.long), logits)
    assert 0 < transfers.elements <= 2 * (most + 5)


@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize(
    ("shaping", "most"),
    [
        (Shaping(top_k=50), 3 * 50),
        (Shaping(top_p=0.5), 100),
        (Shaping(min_p=0.2), 100),
        (Shaping(), SUMS),
    ],
)
def test_vllm_fetches_only_survivors_or_sums(shaping, most, seed):
    rows = {index: (Row(Marker(PRF, index), shaping, seed), [4, 5]) for index in (0, 2)}
    logits = scattered(3, SIZE, SIZE)
    with TransferCounter() as transfers:
        mark_rows(logits, rows, CODES)
    assert 0 < transfers.elements <= 2 * (most + 5)


@pytest.mark.parametrize("profile", [Profile.coded(), Profile.paper(), Profile.coded(layers=21)])
def test_a_device_marks_and_draws_as_the_host_does(profile):
    counts = (1, 50, SIZE, 2048, 2049, 7, SIZE // 2, 9, SIZE, SIZE)
    logits = torch.cat([scattered(1, SIZE, count, seed) for seed, count in enumerate(counts)])
    prf, outputs = Prf(bytes(32), profile), [[4, row] for row in range(len(counts) - 1)] + [[]]
    markers = [None if row in (7, 8) else Marker(prf, row) for row in range(len(counts))]

    def step():
        drawn = draw_tokens(logits, markers, outputs, codes=CODES, seeds=range(len(counts)))
        return mark_logits(logits, markers, outputs), drawn

    on_host = step()
    with TransferCounter() as transfers:
        on_device = step()
    assert transfers.elements < SIZE
    assert on_device[1] == on_host[1]
    assert torch.equal(on_device[0][[0, 1, 3, 5, 7, 8]], on_host[0][[0, 1, 3, 5, 7, 8]])
    shares = [marked.double().softmax(1) for marked, _ in (on_device, on_host)]
    torch.testing.assert_close(*shares, rtol=1e-4, atol=1e-7)


def test_an_untruncated_row_stays_unbiased_on_a_device():
    # With one bit and one layer, the two messages are the two outcomes of the coin.
    prf, logits = Prf(bytes(32), Profile.paper(1, layers=1)), scattered(1, SIZE, SIZE)
    with TransferCounter():
        marked = mark_logits(logits.repeat(2, 1), [Marker(prf, 0), Marker(prf, 1)], [[5, 6]] * 2)
    assert not torch.equal(marked[0], marked[1])
    mean, expected = marked.double().softmax(1).mean(0), logits[0].double().softmax(0)
    torch.testing.assert_close(mean, expected, rtol=2e-6, atol=0)
