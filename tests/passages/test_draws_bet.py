"""The bet, checked exactly: every reply of a tiny language is enumerated, with its probability."""

import itertools
import math

import numpy as np
import pytest

from bimark_provenance import Profile
from bimark_provenance.passages import bound, draws_bet
from bimark_provenance.passages.codes import BLANK, codes_of
from bimark_provenance.passages.draws import Draws, encode_draw
from bimark_provenance.passages.tracker import Tracker
from bimark_provenance.watermark.reweight import reweight
from tests.support.writer import language

# Two of the five tokens share a code, and one is blank.
CODES = np.array([1, 2, 2, 3, BLANK])
STEPS = 5


def tiny_model(seed):
    """The next token's distribution depends on the whole past: sure, flat or cut short."""

    def distribution(past):
        rng = np.random.default_rng([seed, *past, len(past)])
        weights = rng.dirichlet(np.full(len(CODES), rng.choice([0.1, 1.0, 10.0]))) + 1e-9
        weights[rng.integers(len(CODES))] *= rng.integers(2)
        return weights / weights.sum()

    return distribution


def wealth(tracker, noted):
    draws = Draws.of(noted)
    return 2 ** draws_bet.wealth(draws, list(tracker.follow(draws.codes)))[-1]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_the_wealth_is_a_supermartingale_whatever_the_text_and_the_model(seed):
    rng, model = np.random.default_rng(seed), tiny_model(seed)
    tracker = Tracker(rng.choice(CODES, size=rng.integers(1, 12)))
    highest = []

    def walk(past, noted, chance, peak):
        now = wealth(tracker, noted)
        if len(past) == STEPS:
            highest.append((max(peak, now), chance))
            return now
        weights, expected = model(past), 0.0
        for token in np.flatnonzero(weights).tolist():
            step = [*past, token], [*noted, encode_draw(weights, CODES, token)]
            expected += weights[token] * walk(*step, chance * weights[token], max(peak, now))
        assert expected <= now * (1 + 1e-9)
        return now

    assert walk([], [], 1.0, 0.0) == pytest.approx(1)
    assert max(peak for peak, _ in highest) > 2  # The text does win on some replies.
    for level in (1.5, 2, 4, 16, 64):
        assert sum(chance for peak, chance in highest if peak >= level) <= 1 / level


def test_a_stake_is_paid_at_fair_odds_when_many_unlikely_tokens_share_its_code():
    """Betting against a token's own probability, plus 2 ** -bits, would win 1.5 here."""
    codes = np.concatenate([[7], np.arange(255 * 40) % 255 + 1])
    weights = np.concatenate([[0.5], np.full(255 * 40, 0.5 / (255 * 40))])
    sevens = np.flatnonzero(codes == 7).tolist()
    draws = Draws.of([encode_draw(weights, codes, token) for token in sevens])
    assert 0.97 < weights[sevens] @ 2**draws.surprisals <= 1


def test_a_draw_never_overstates_its_surprisal_and_loses_little():
    for chance in np.geomspace(1e-6, 1, 200):
        weights = np.array([chance, 1 - chance, 5.0])
        draws = Draws.of([encode_draw(weights, np.array([255, 1, BLANK]), 0)])
        true = min(-math.log2(chance), 8.33)
        assert true - 0.14 <= draws.surprisals[0] <= -math.log2(chance) + 1e-12
        assert (draws.codes[0], draws.sure[0]) == (255, max(chance, 1 - chance) >= 0.9)


def test_words_that_the_model_was_sure_of_earn_nothing():
    text = np.random.default_rng(0).integers(1, 256, size=300)
    draws = Draws.of([encode_draw(np.ones(1), np.array([code]), 0) for code in text])
    assert draws_bet.evidence(draws, list(Tracker(text).follow(draws.codes))) == pytest.approx(0)


def coin_flips(record):
    return Draws.of(
        [encode_draw(np.ones(2), np.array([code, code % 255 + 1]), 0) for code in record]
    )


def test_a_word_that_is_split_differently_costs_a_few_bits():
    record = np.random.default_rng(0).integers(1, 256, size=80)
    draws = coin_flips(record)

    def bits(text):
        return draws_bet.evidence(draws, list(Tracker(np.array(text)).follow(draws.codes)))

    assert 76 < bits(record) <= 80
    assert bits([*record[:40], BLANK, BLANK, *record[40:]]) == bits(record)
    assert bits([*record[:40], 9, 8, *record[41:]]) > bits(record) - 12
    assert bits([*record[:40], 9, *record[42:]]) > bits(record) - 14


def test_an_excerpt_from_late_in_a_long_reply_is_found():
    record = np.random.default_rng(0).integers(1, 12, size=3000)  # Few codes, so many false starts.
    draws = coin_flips(record)
    assert draws_bet.evidence(draws, list(Tracker(record[2800:2900]).follow(draws.codes))) > 65


def test_codes_ignore_layout_and_tell_parts_of_characters_apart():
    tokenizer = language().tokenizer

    def codes(text):
        found = codes_of(tokenizer, tokenizer.encode(text).ids)
        return found[found != BLANK].tolist()

    assert codes("The\n\n  **if** `is`") == codes(" the if is")
    assert codes("潮") != codes("満")
    assert codes_of(tokenizer, [0, 10**6]).tolist() == [BLANK, BLANK]


@pytest.mark.parametrize("shared", [1, 2, 3])
def test_replies_with_blocks_in_common_agree_within_the_allowance(shared):
    """Exactly, over every pair of coin sequences, for one token through five layers."""
    rng, layers = np.random.default_rng(shared), 5
    weights, sides = rng.dirichlet(np.ones(12)), rng.integers(32, size=12).astype(np.uint64)
    coins = np.array(list(itertools.product((0, 1), repeat=layers)), dtype=np.uint8)
    marked = reweight(np.tile(weights, (32, 1)), np.tile(sides, (32, 1)), coins, 1.0)
    same = (1 + shared / 4) / 2
    pairs = np.where(coins[:, None] == coins[None], same, 1 - same).prod(axis=2) / 32
    agree = np.einsum("ab,at,bt->t", pairs, marked, marked) / weights
    allowed = [bound.allowance(-math.log2(weight), shared, 4) for weight in weights]
    assert (agree <= allowed).all()
    assert (agree > weights).all()  # Without the margin, the bound would fail.


def test_the_p_value_has_the_documented_margin():
    profile = Profile.coded()
    expected = 2**-45 + 4 * 2**-43 + 6 * 2**-47 + 4 * 2 ** (-48 - 45 / 7) + 2**-64
    assert bound.p_value(45, profile) == pytest.approx(expected, rel=1e-9, abs=0)
    assert (bound.p_value(0, profile), bound.p_value(10**4, profile)) == (1, 2**-64)
    named = ("coded", "coded:32", "coded:16", "coded:24", "paper", "paper:64")
    assert [bound.has_margin(Profile.named(name)) for name in named] == [True] * 2 + [False] * 4


@pytest.mark.parametrize("length", [0, 1, 40, 170, 180, 260, 2000])
@pytest.mark.parametrize("edited", [False, True])
def test_a_strength_that_stops_early_is_within_a_tenth_of_a_bit_and_never_higher(length, edited):
    record = np.random.default_rng(0).integers(1, 200, size=length)
    draws, text = coin_flips(record), record[150:] if edited else record
    won = draws_bet.evidence(draws, list(Tracker(text).follow(draws.codes)))
    whole = bound.in_bits(bound.p_value(won + math.log2(bound.SUBMITTED_SHARE), Profile.coded()))
    assert whole - 0.1 <= bound.strength(draws, text, Profile.coded()) <= whole + 1e-9
