"""A bet on odds is fair whatever the text, the bettor or the way that odds were listed."""

import random

import numpy as np
import pytest

from bimark_provenance import InputError
from bimark_provenance.keys import Secret
from bimark_provenance.passages import odds_bet
from bimark_provenance.passages.features import feature_table
from bimark_provenance.passages.given_odds import steps_from
from bimark_provenance.passages.kept import KeptReply
from bimark_provenance.passages.letters import Letters
from bimark_provenance.passages.odds import Step, encode_odds, level, limits
from bimark_provenance.passages.odds_bet import fitted, log_weights
from tests.support.odds import odds_for, rewritten_replies, steps_for


def outcomes(step, rng):
    """The step as it would be for each token that could have come."""
    texts = [*step.candidates, rng.choice([" the", " team", "\n", "ing", " zebra"])]
    return [step._replace(text=text, drawn=place) for place, text in enumerate(texts)]


def all_weights(steps, text, scores):
    table = feature_table(steps, text)
    rows = {"light": table.features, "rewrite": table.features}
    rows["assisted"] = table.assisted(scores[: len(table.low)])
    return np.stack([log_weights(fitted(name), own) for name, own in rows.items()])


@pytest.mark.parametrize("seed", range(6))
def test_no_weight_depends_on_the_token_that_it_is_about_or_on_a_later_one(seed):
    rng = random.Random(seed)
    reply, other = rng.sample(rewritten_replies(), 2)
    text = Letters(rng.choice([reply.text, *reply.rewrites.values()]))
    scores = -np.random.default_rng(seed).exponential(3, (2000, 2)).astype(np.float32)
    at = rng.choice([n for n, step in enumerate(reply.steps[:60]) if len(step.candidates) > 2])
    rows = sum(len(step.levels) for step in reply.steps[: at + 1])
    expected = all_weights(reply.steps[:80], text, scores)[:, :rows]
    assert np.ptp(expected, axis=1).min() > 1
    for outcome in outcomes(reply.steps[at], rng):
        steps = [*reply.steps[:at], outcome, *other.steps[: rng.randrange(20)]]
        np.testing.assert_allclose(all_weights(steps, text, scores)[:, :rows], expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_rounding_is_paid_for_whatever_the_weights(seed):
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.full(30, rng.choice([0.02, 0.2, 2])))
    odds = encode_odds(shares * 7, None)
    kept = shares[list(odds.tokens)]
    true, logs = np.append(kept, max(0, 1 - kept.sum())), rng.normal(0, 3, len(kept) + 1)
    low, high = limits(np.frombuffer(odds.levels, np.uint8))
    assert np.all((low <= true + 1e-12) & (true <= high))
    steps = outcomes(Step("", tuple(map(str, odds.tokens)), odds.levels, 0), random.Random(0))
    gains = [odds_bet.factors(feature_table([step], Letters("")), logs)[0] for step in steps]
    assert 0.8 < true @ gains <= 1 + 1e-12


def test_what_a_reply_hands_on_has_an_expectation_of_at_most_1_however_it_is_cut_short():
    """An adversary ends the reply just before any step that would lose."""
    shares = (0.5, 0.5)
    text, steps = steps_for("cut", 0, 7, shares)
    letters = Letters(text)

    def best(before):
        ending = 2 ** odds_bet.carried(before, letters, 7)
        if len(before) == 7:
            return ending
        return sum(
            max(ending, best([*before, it])) / 2 for it in outcomes(steps[len(before)], random)[:2]
        )

    assert 0.5 < best([]) <= 1
    assert odds_bet.carried(steps, letters, 7) > 2


def test_other_replies_to_the_same_request_win_no_more_often_than_the_bound_says():
    bits = np.array(
        [
            odds_bet.evidence(steps_for(n, "ours", 25)[1], Letters(odds_for(n, "theirs", 25)[0]))
            for n in range(300)
        ]
    )
    assert [(bits >= least).mean() <= 2**-least for least in (1, 2, 4)] == [True] * 3
    text, steps = steps_for(0, "ours", 25)
    assert odds_bet.evidence(steps, Letters(text)) > 30


def test_an_excerpt_from_late_in_a_very_long_reply_is_found():
    _, steps = steps_for("long", 0, 2600)
    excerpt = "".join(step.text for step in steps[2200:2300])
    assert odds_bet.evidence(steps, Letters(excerpt)) > 100


@pytest.mark.parametrize(
    "text", ["", " \n", "**", "é", "\ud800", "🔪", "ß İ ﬁ ½", "\x00\x1c a\u0085"]
)
def test_any_text_can_be_bet_against(text):
    assert odds_bet.evidence(steps_for("any", 0, 10)[1], Letters(text)) < 3


def test_a_kept_reply_comes_back_whole_and_only_under_its_secret():
    secret = Secret.generate()
    odd = [Step("\ud800", (), b"\xff", 0), Step("ÿ", ("", "ÿ", ""), bytes([0, 255, 3, 0]), 1)]
    cases = [KeptReply("only text"), KeptReply("other text", odd), KeptReply("\ud800ÿ", odd)]
    for kept in [*cases, *(KeptReply(row.text, row.steps) for row in rewritten_replies())]:
        stored = kept.encrypt(secret)
        assert KeptReply.decrypt(secret, stored) == kept
        assert KeptReply.decrypt(Secret.generate(), stored) is None
        assert kept.text not in repr([kept, kept.steps])


@pytest.mark.parametrize(
    "listed",
    [
        lambda rank, share, ahead: rank < 2,
        lambda rank, share, ahead: share > 0.12,
        lambda rank, share, ahead: ahead < 0.55,
    ],
    ids=["top k", "threshold", "top p"],
)
def test_a_token_that_is_listed_only_because_it_was_drawn_is_not_kept(listed):
    rng, odds, expected = random.Random(0), [], []
    for _ in range(300):
        shares = rng.choice(
            [(0.4, 0.3, 0.2, 0.1), (0.7, 0.15, 0.1, 0.05), (0.3, 0.2, 0.2, 0.15, 0.15)]
        )
        [drawn] = rng.choices(range(len(shares)), shares)
        always = [n for n, share in enumerate(shares) if listed(n, share, sum(shares[:n]))]
        odds.append((str(drawn), {str(n): shares[n] for n in {*always, drawn}}))
        expected.append(tuple(map(str, always)))
    steps = steps_from("".join(token for token, _ in odds), odds)
    assert [step.candidates for step in steps] == expected


def test_numpy_numbers_lists_and_a_generator_are_taken():
    odds = (pair for pair in [["a", {"a": np.float32(0.5), "b": 0.5}], [" b\n", {"a": 0.5}]])
    first, second = steps_from("a b", odds)
    assert (first.levels, first.drawn) == (bytes([level(0.5)] * 2 + [0]), 0)
    assert second.drawn == len(second.candidates)


@pytest.mark.parametrize(
    ("odds", "cause"),
    [
        ([("secret", {"secret": -0.1})], "log-probabilities"),
        ([("secret", {"secret": float("nan")})], "not a probability"),
        ([("secret", {"secret": "0.5"})], "not a probability"),
        ([("secret", {"secret": 0.7, "other": 0.7})], "sum to 1.4"),
        ([("secret", {"other": 1.0})], "no probability for the token"),
        ([("secret", {"secret": 0, "other": 0.5})], "no probability for the token"),
        ([("secret", {"secret": 0.2})], "only the tokens that were drawn"),
        ([("secrets", {"secrets": 0.5, "other": 0.5})], "do not spell the text.*character 7"),
        ([], "do not spell"),
        ([("secret", 0.5)], "Step 1"),
        ([(7, {7: 0.5})], "Step 1"),
        ({"secret": 0.5}, "list of pairs"),
        (3, "list of pairs"),
    ],
)
def test_bad_odds_are_refused_without_quoting_a_token(odds, cause):
    with pytest.raises(InputError, match=cause) as caught:
        steps_from("secret", odds)
    assert "secret" not in str(caught.value)
