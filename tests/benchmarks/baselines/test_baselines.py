import itertools
import math
import random

import numpy as np
import pytest

from benchmarks.baselines import tails
from benchmarks.baselines.bimark import BiMark, BiMarkPresence
from benchmarks.baselines.dipmark import Dipmark
from benchmarks.baselines.gamma_reweight import GammaReweight
from benchmarks.baselines.gumbel import Gumbel
from benchmarks.baselines.soft_red_list import SoftRedList
from benchmarks.baselines.synthid import SynthId
from benchmarks.generation.samplers import SchemeSampler
from bimark_provenance.backends.step.shaping import Shaping

KEY = bytes(32)
SHARES = np.array([0.58, 0.2, 0.12, 0.07, 0.03])
BASELINES = [Gumbel, GammaReweight, Dipmark, SynthId, SoftRedList]


def words_of(values):
    return np.array(values, dtype=np.uint64)


def written(scheme, length):
    rng, sampler, reply, notes = np.random.default_rng(0), SchemeSampler(0, scheme), [], []
    for _ in range(length):
        token, note = sampler(rng.normal(size=300).astype(np.float32), Shaping(top_k=20), reply)
        reply.append(token)
        notes.append(note)
    return reply, notes


@pytest.mark.parametrize("kind", [GammaReweight, Dipmark])
def test_the_mean_over_every_shuffle_is_the_models_distribution(kind):
    orders = itertools.permutations(range(len(SHARES)))
    marked = np.array([kind(KEY).reweight(SHARES, words_of(order)) for order in orders])
    assert marked.min() >= 0
    assert marked.sum(axis=1) == pytest.approx(1, abs=1e-12)
    assert marked.mean(axis=0) == pytest.approx(SHARES, abs=1e-12)


@pytest.mark.parametrize(
    ("kind", "expected"), [(GammaReweight, [0, 0, 0.4, 0.6]), (Dipmark, [0, 0.05, 0.35, 0.6])]
)
def test_probability_moves_to_the_end_of_the_shuffle(kind, expected):
    marked = kind(KEY).reweight(np.array([0.2, 0.3, 0.2, 0.3]), words_of(range(4)))
    assert marked == pytest.approx(expected)


def test_gumbel_sampling_is_unbiased_over_a_grid_of_its_random_numbers():
    grid = [(2 * step + 1) * 2**64 // 200 for step in range(100)]
    shares, pairs = np.array([0.8, 0.2]), itertools.product(grid, repeat=2)
    marked = [Gumbel(KEY).reweight(shares, words_of(pair)) for pair in pairs]
    assert np.mean(marked, axis=0) == pytest.approx(shares, abs=0.002)


def test_synthid_is_unbiased_over_every_value_of_two_layers():
    cases = itertools.product(range(4), repeat=3)
    shares = np.array([0.7, 0.2, 0.1])
    marked = [SynthId(KEY).reweight(shares, words_of(case)) for case in cases]
    assert np.mean(marked, axis=0) == pytest.approx(shares, abs=1e-9)


def test_soft_red_list_is_biased_against_a_likely_token():
    cases = itertools.product([0, 2**63], repeat=len(SHARES))
    marked = [SoftRedList(KEY).reweight(SHARES, words_of(case)) for case in cases]
    assert np.mean(marked, axis=0)[0] < SHARES[0] - 0.03


@pytest.mark.parametrize("kind", [Gumbel, GammaReweight, Dipmark])
def test_real_keys_leave_the_distribution_unchanged(kind):
    rng, keys, tokens = random.Random(0), 2000, np.arange(len(SHARES))
    marked = [kind(rng.randbytes(32)).distribution((7, 8), tokens, SHARES) for _ in range(keys)]
    errors = np.std(marked, axis=0) / math.sqrt(keys)
    assert (abs(np.mean(marked, axis=0) - SHARES) < 3.5 * errors).all()


@pytest.mark.parametrize("kind", [*BASELINES, BiMark, BiMarkPresence])
def test_a_detector_finds_its_own_mark_and_not_another_keys(kind):
    reply, _ = written(kind(KEY), 80)
    assert kind(KEY).evidence(reply) > 20
    assert kind(bytes([1] * 32)).evidence(reply) < 7
    assert kind(KEY).evidence([]) == 0


@pytest.mark.parametrize("kind", [*BASELINES, BiMark])
def test_a_detector_holds_its_false_positive_rate_on_repetitive_text(kind):
    rng, keys = random.Random(0), 400
    text = [1, 2, 3] * 5
    chances = np.array([2 ** -kind(rng.randbytes(32)).evidence(text) for _ in range(keys)])
    for level in (0.01, 0.1):
        assert (chances <= level).sum() <= keys * level + 3 * math.sqrt(keys * level)
    assert (chances <= 0.5).mean() > 0.3


def test_the_likelihood_ratio_of_gamma_reweight_gains_up_to_a_bit_a_token():
    _, notes = written(GammaReweight(KEY), 80)
    assert max(notes) == pytest.approx(1)
    assert np.mean(notes) > 0.8


def test_the_tails_are_exact():
    assert 2 ** -tails.exponentials_bits(3.0, 2) == pytest.approx(4 * math.exp(-3))
    assert 2 ** -tails.uniforms_bits(1.5, 2) == pytest.approx(1 / 8)
    assert tails.uniforms_bits(100, 200) == pytest.approx(1)
    weights, heads = [3, 1, 1], np.array([[1, 0, 1], [1, 0, 0]])
    totals = [np.dot(coins, weights * 2) for coins in itertools.product([0, 1], repeat=6)]
    assert 2 ** -tails.coins_bits(heads, weights) == pytest.approx(np.mean(np.array(totals) >= 7))
