"""The host's fast paths give what the plain definitions give."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from bimark_provenance.backends.step.candidates import Candidates
from bimark_provenance.backends.step.host import draw_rows, mark_candidates, toss_coins
from bimark_provenance.backends.step.logits import draw_tokens, mark_logits
from bimark_provenance.backends.step.shaping import Shaping
from bimark_provenance.backends.transformers.processor import BiMarkConfig
from bimark_provenance.passages.draws import encode_draw, encode_vocabulary_draw
from bimark_provenance.passages.odds import Likely
from bimark_provenance.watermark import Marker, Prf, Profile
from bimark_provenance.watermark.vocabulary import Groups, pick
from tests.support.transfers import TransferCounter, scattered
from tests.support.writer import language

SIZE = 5003
CODES = np.random.default_rng(0).integers(256, size=SIZE)
PROFILES = [
    Profile.coded(),
    Profile.paper(),
    Profile.paper(1, layers=1),
    Profile.coded(24, layers=8, delta=0.6),
    Profile.coded(7, layers=21),
    Profile.coded(layers=64, delta=0.3),
]
SHAPINGS = [
    Shaping(),
    Shaping(0.05),
    Shaping(top_k=50),
    Shaping(top_k=700),
    Shaping(1.3, top_k=3000),
    Shaping(top_k=2 * SIZE),
    Shaping(top_p=0.8),
    Shaping(4.0, top_p=0.95),
    Shaping(top_p=1e-50),
    Shaping(min_p=0.05),
    Shaping(min_p=0.001, top_p=0.9),
    Shaping(0.7, 0.01, 20, 0.9),
]


def name(profile):
    return f"{profile.name}-{profile.layers}"


def plainly_marked(weights, prf, message, context):
    """One layer at a time over every token, as the paper has it."""
    sides, weights = prf.sides(np.arange(len(weights))), weights / weights.sum()
    for layer, coin in enumerate(prf.checks([context]).coins(message)[0]):
        on_one = sides >> np.uint64(layer) & np.uint64(1) == 1
        moved = min(prf.profile.delta * weights[on_one].sum(), weights[~on_one].sum())
        favoured = on_one if coin else ~on_one
        if moved:
            weights[favoured] *= 1 + moved / weights[favoured].sum()
            weights[~favoured] *= 1 - moved / weights[~favoured].sum()
    return weights


def test_the_host_needs_no_torch():
    program = "import sys, bimark_provenance.backends.step.host; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.parametrize("profile", PROFILES, ids=name)
def test_the_coins_of_one_context_are_those_that_an_auditor_derives(profile):
    prf, rng = Prf(bytes(32), profile), np.random.default_rng(1)
    contexts = [tuple(rng.integers(2**32, size=size % 7).tolist()) for size in range(200)]
    messages = rng.integers(2**profile.message_bits, size=(200, 1), dtype=np.uint64)
    with ThreadPoolExecutor(4) as pool:
        coins = list(pool.map(prf.coins, contexts, messages.ravel().tolist()))
    assert coins == prf.checks(contexts).coins(messages).tolist()


@pytest.mark.parametrize("profile", PROFILES, ids=name)
@pytest.mark.parametrize("survivors", [[2, 50, 129, 2048, 2049, SIZE], [2, 7, 50, 50, 128]])
def test_every_way_of_marking_gives_the_papers_distribution(profile, survivors):
    logits = torch.cat([scattered(1, SIZE, count, count) for count in survivors])
    prf = Prf(bytes(32), profile)
    markers = [Marker(prf, row % 2) for row in range(len(logits))]
    marked = mark_logits(logits, markers, [[row, 9] for row in range(len(logits))])
    for row, own in enumerate(logits.double().softmax(1).numpy()):
        expected = plainly_marked(own, prf, row % 2, (row, 9))
        np.testing.assert_allclose(marked[row].double().softmax(0), expected, 1e-4, 1e-9)


@pytest.mark.parametrize("profile", PROFILES, ids=name)
def test_the_tokens_that_a_vocabulary_drops_early_are_those_that_end_with_nothing(profile):
    prf, rng, sizes = Prf(bytes(32), profile), np.random.default_rng(2), []
    for context in range(12):
        weights = np.exp(rng.normal(size=SIZE) * context) * (rng.random(SIZE) < 0.9)
        coins, marked = prf.coins((context,), 1), np.zeros(SIZE)
        left, after = Groups.of(prf, SIZE).reweight(weights / weights.sum(), coins, profile.delta)
        marked[left] = after
        assert (np.diff(left) > 0).all()
        expected = plainly_marked(weights, prf, 1, (context,))
        np.testing.assert_allclose(marked, expected, rtol=1e-7, atol=1e-13)
        sizes.append(len(left))
    assert profile.delta < 1 or min(sizes) < 0.6 * SIZE


@pytest.mark.parametrize("size", [1, 2048, 2049, SIZE])
def test_picking_by_blocks_is_picking_by_running_sums(size):
    rng = np.random.default_rng(size)
    weights = rng.random(size) * (np.arange(size) // 1100 % 2 == 0)
    totals = weights.cumsum()
    for uniform in (2**-53, *rng.random(100), 1.0):
        assert pick(weights, uniform) == totals.searchsorted(uniform * totals[-1])


def test_the_shortcuts_to_a_draw_give_what_summing_every_code_does():
    rng, kinds = np.random.default_rng(3), set()
    for trial in range(300):
        codes = rng.integers(256, size=2000)  # A new array often has the id of the last one.
        weights = np.exp(rng.normal(size=2000) * rng.choice([0, 1, 3, 10]))
        heavy = codes == (trial % 3 and codes[0])
        share = rng.choice([0.05, 0.1, 0.5, 0.89, 0.899, 0.901, 0.99, 1 - 1e-15])
        weights[heavy] *= share / (1 - share) * weights[~heavy].sum() / weights[heavy].sum()
        for chosen in (0, weights.argmax(), *rng.integers(2000, size=3)):
            draw = encode_draw(weights, codes, chosen)
            assert encode_vocabulary_draw(weights, codes, chosen, Likely.among(weights)) == draw
            kinds.add(draw and (draw & 128 > 0, draw & 127 < 20))
        del codes
    assert kinds == {0, (True, True), (True, False), (False, True), (False, False)}


@pytest.mark.parametrize("step", [1e-6, 0.5, 100])
@pytest.mark.parametrize("shaping", SHAPINGS, ids=str)
def test_the_host_keeps_the_tokens_that_a_full_sort_does_even_with_ties(shaping, step):
    logits = torch.cat([scattered(1, SIZE, count, count) for count in (1, 30, 3000, SIZE)])
    logits = (torch.cat([logits, logits[-1:].sort().values]) / step).round() * step
    given = logits.numpy().copy()
    for own, expected in zip(given, shaping.apply(logits).numpy(), strict=True):
        np.testing.assert_array_equal(shaping.cut(own), expected)
    np.testing.assert_array_equal(given, logits)


@pytest.mark.parametrize("shaping", SHAPINGS, ids=str)
def test_arrays_and_tensors_anywhere_give_one_token_and_its_draw_before_the_mark(shaping):
    logits, prf = scattered(6, SIZE, SIZE), Prf(bytes(32), Profile.paper())
    # The first row lacks a context, so it is sampled without a mark.
    step = [*(Marker(prf, row) for row in range(5)), None], [[]] + [[4, 5]] * 5
    options = {"codes": CODES, "seeds": range(6)}
    drawn = draw_rows(logits.numpy(), *step, shapings=[shaping] * 6, **options)
    assert drawn == draw_tokens(shaping.apply(logits), *step, **options)
    with TransferCounter():
        assert drawn == draw_tokens(logits, *step, shaping=shaping, **options)
    shares = shaping.apply(logits).double().softmax(1).numpy()
    assert {row: own.draw for row, own in drawn.items()} == {
        row: encode_draw(shares[row], CODES, drawn[row].token) for row in range(5)
    }


@pytest.mark.parametrize("shaping", SHAPINGS, ids=str)
def test_a_device_shapes_and_marks_as_the_host_does(shaping):
    logits, prf = scattered(3, SIZE, SIZE), Prf(bytes(32), Profile.paper())
    step = [Marker(prf, 0), None, Marker(prf, 1)], [[4, 5], [], []]
    on_host = mark_logits(logits, *step, shaping=shaping)
    with TransferCounter():
        on_device = mark_logits(logits, *step, shaping=shaping)
    expected = mark_logits(shaping.apply(logits), *step)
    expected[1] = logits[1]
    for marked in (on_host, on_device):
        torch.testing.assert_close(marked.softmax(1), expected.softmax(1), rtol=1e-4, atol=1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shaping", SHAPINGS, ids=str)
def test_rows_without_a_distribution_are_named_and_the_rest_are_drawn(shaping):
    logits, failed = scattered(7, SIZE, SIZE).numpy(), []
    logits[0, -1], logits[1, 7], logits[2], logits[3] = np.nan, np.inf, -np.inf, np.nan
    logits[4, :-1], logits[4, -1] = -np.inf, np.nan
    logits[5, 1:] = np.finfo(np.float32).min
    prf = Prf(bytes(32), Profile.coded())
    step = [Marker(prf, row) for row in range(7)], [[4]] * 7
    options = {"shapings": [shaping] * 7, "codes": CODES, "seeds": range(7)}
    drawn = draw_rows(logits, *step, **options, on_unmarkable=failed.append)
    assert (failed, sorted(drawn)) == ([0, 1, 2, 3, 4], [5, 6])
    assert drawn[5].token == 0


@pytest.mark.parametrize("unmarked", [0, 1])
def test_transformers_is_left_the_drawn_tokens_and_the_whole_of_any_other_row(unmarked):
    prf, logits = Prf(bytes(32), Profile.coded()), scattered(2 + unmarked, SIZE, 50)
    markers = [Marker(prf, 0), Marker(prf, 1), None][: len(logits)]
    processor = BiMarkConfig(markers, draws_under=language().tokenizer).processor
    forced = processor(torch.ones(len(logits), 3, dtype=torch.long), logits)
    tokens = [processor.drawn[0][row].token for row in (0, 1)]
    assert forced[:2].isfinite().nonzero().tolist() == [[0, tokens[0]], [1, tokens[1]]]
    assert forced.shape[1] == (SIZE if unmarked else max(tokens) + 1)
    assert not unmarked or torch.equal(forced[2], logits[2])


def test_the_mark_is_unbiased_to_the_last_bits_before_it_is_rounded_to_logits():
    # With one bit and one layer, the two messages are the two outcomes of the coin.
    prf, logits = Prf(bytes(32), Profile.paper(1, layers=1)), scattered(1, SIZE, 900)[0].numpy()
    row_coins = toss_coins([Marker(prf, 0), Marker(prf, 1)], [[5, 6]] * 2)
    rows = enumerate([Candidates.among(logits)] * 2)
    (_, heads), (_, tails) = mark_candidates(rows, row_coins, pytest.fail)
    assert not np.array_equal(heads.after, tails.after)
    np.testing.assert_allclose((heads.after + tails.after) / 2, heads.before, rtol=1e-14)
