import itertools

import numpy as np
import pytest
import torch

from bimark_provenance.backends.step.logits import mark_logits
from bimark_provenance.backends.transformers.processor import BiMarkConfig
from bimark_provenance.watermark import Marker, Prf, Profile
from bimark_provenance.watermark.reweight import reweight, reweight_vocabulary
from tests.support.writer import marked_weights

KEY = bytes(range(32))
LAYERS = 6
RNG = np.random.default_rng(0)
CASES = {
    "random": (RNG.dirichlet(np.ones(9)), RNG.integers(0, 64, 9)),
    "tau is 0": ([0.2, 0.3, 0.5], [0, 0, 0]),
    "tau is 1": ([0.2, 0.3, 0.5], [63, 63, 63]),
    "tau is a half": ([0.5, 0.5], [21, 42]),
    "one token": ([1.0], [37]),
    "masked tokens": ([0.0, 0.6, 0.0, 0.4], [1, 2, 7, 61]),
    "nearly certain": ([1 - 1e-15, 1e-15, 1e-300], [63, 0, 9]),
}


@pytest.mark.parametrize("delta", [1.0, 0.7, 0.05])
@pytest.mark.parametrize("case", CASES)
def test_the_average_over_all_coins_is_the_input_distribution(case, delta):
    probabilities, sides = np.array(CASES[case][0]), np.array(CASES[case][1], dtype=np.uint64)
    coins = np.array(list(itertools.product([0, 1], repeat=LAYERS)), dtype=np.uint8)
    rows = np.tile(probabilities, (len(coins), 1))
    for marked in (
        reweight(rows, np.tile(sides, (len(coins), 1)), coins, delta),
        reweight_vocabulary(rows, sides, coins, delta),
    ):
        np.testing.assert_allclose(marked.mean(axis=0), probabilities, rtol=1e-12, atol=0)
        np.testing.assert_allclose(marked.sum(axis=1), 1, rtol=1e-12)
        assert (marked >= 0).all()


@pytest.mark.parametrize(
    ("tau", "delta", "expected"),
    [
        (0.2, 1.0, [0.0, 0.4]),
        (0.2, 0.5, [0.1, 0.3]),
        (0.8, 1.0, [0.6, 1.0]),
        (0.8, 0.1, [0.72, 0.88]),
    ],
)
def test_one_layer_follows_equations_1_to_3_of_the_paper(tau, delta, expected):
    rows, sides = np.array([[1 - tau, tau]] * 2), np.array([[0, 1]] * 2, dtype=np.uint64)
    marked = reweight(rows, sides, np.array([[0], [1]], dtype=np.uint8), delta)
    np.testing.assert_allclose(marked[:, 1], expected, atol=1e-12)


@pytest.mark.parametrize("layers", [1, 10, 16, 17, 50])
def test_grouping_the_vocabulary_changes_nothing(layers):
    rng = np.random.default_rng(layers)
    rows, coins = rng.dirichlet(np.ones(700), 3), rng.integers(0, 2, (3, layers), dtype=np.uint8)
    sides = rng.integers(0, 1 << layers, 700, dtype=np.uint64)
    direct = reweight(rows, np.tile(sides, (3, 1)), coins, 0.6)
    np.testing.assert_allclose(reweight_vocabulary(rows, sides, coins, 0.6), direct, atol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("survivors", [40, 5000])
def test_logits_of_any_precision_stay_unbiased_over_messages(dtype, survivors):
    # With one bit and one layer, the two messages are the two outcomes of the coin.
    prf = Prf(KEY, Profile.paper(1, layers=1))
    logits = (torch.randn(1, 5000, generator=torch.Generator().manual_seed(1)) * 3 + 20).to(dtype)
    logits[:, survivors:] = -torch.inf
    given = logits.repeat(2, 1)
    marked = mark_logits(given, [Marker(prf, 0), Marker(prf, 1)], [[5, 6]] * 2)
    assert marked.dtype == torch.float32
    assert torch.equal(given, logits.repeat(2, 1))
    assert not torch.equal(marked[0], marked[1])
    assert marked[:, survivors:].isneginf().all()
    mean, expected = marked.double().softmax(1).mean(0), logits[0].double().softmax(0)
    torch.testing.assert_close(mean, expected, rtol=2e-5, atol=0)


def test_each_row_of_a_batch_is_marked_as_it_would_be_alone():
    coded, paper = Prf(KEY, Profile.coded()), Prf(KEY, Profile.paper())
    logits = torch.randn(5, 3000, generator=torch.Generator().manual_seed(2))
    logits[0, 30:] = logits[1, :2950] = logits[4, 1:] = -torch.inf
    rows = [(coded, 2**64 - 1), (coded, 7), (paper, 9), None, (coded, 1)]
    completions = [[1, 2, 3], [], [4, 5], [6], [7]]
    markers = [row and Marker(*row) for row in rows]
    together = mark_logits(logits, markers, completions)
    for index, marker in enumerate(markers):
        alone = mark_logits(logits[index : index + 1], [marker], [completions[index]])
        torch.testing.assert_close(together[index].softmax(0), alone[0].softmax(0))
    assert torch.equal(together[3], logits[3])


@pytest.mark.slow
def test_generate_with_temperature_and_truncation_keeps_token_frequencies(tiny):
    draws, prompt = 6000, torch.tensor([[300, 301]])
    settings = {
        "do_sample": True,
        "temperature": 0.4,
        "top_k": 12,
        "top_p": 0.85,
        "max_new_tokens": 1,
    }
    plain = tiny["model"].generate(
        prompt, **settings, output_scores=True, return_dict_in_generate=True
    )
    expected = plain.scores[0][0].softmax(0).double() * draws

    prf, rng = Prf(KEY, Profile.coded()), np.random.default_rng(3)
    messages = rng.integers(2**64, size=draws, dtype=np.uint64).tolist()
    torch.manual_seed(3)

    def counts(messages):
        config = BiMarkConfig([Marker(prf, message) for message in messages])
        rows = prompt.repeat(len(messages), 1)
        tokens = tiny["model"].generate(rows, **settings, watermarking_config=config)[:, -1]
        return torch.bincount(tokens, minlength=len(expected))

    def chi_squared(observed):
        assert observed[expected == 0].sum() == 0
        return ((observed - expected) ** 2 / expected)[expected > 0].sum()

    assert 4 <= (expected > 0).sum() < 12
    assert chi_squared(counts(messages)) < 30  # Exceeded once in a thousand at 10 degrees.
    assert chi_squared(counts(messages[:1] * draws)) > 1000  # One message does shape the draw.


def test_the_watermark_config_prints_and_serialises_nothing():
    config = BiMarkConfig([Marker(Prf(KEY, Profile.coded()), 123456789)])
    assert config.to_dict() == {}
    assert "123456789" not in repr(config)


@pytest.mark.parametrize("profile", [Profile.coded(), Profile.paper(), Profile.coded(delta=0.5)])
def test_the_stand_in_writer_marks_as_the_package_does(profile):
    prf, ids = Prf(bytes(32), profile), [7, 8]
    for start in range(0, 400, 20):
        candidates, ids = list(range(start, start + 20)), [*ids, start]
        marker = Marker(prf, 12345)
        coins = prf.checks([marker.context_after(ids)]).coins(12345)
        [expected] = reweight(np.ones((1, 20)), prf.sides(candidates)[None], coins, profile.delta)
        assert marked_weights(marker, ids, candidates) == pytest.approx(expected, abs=1e-9)
