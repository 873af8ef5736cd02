import random

import numpy as np
import pytest

from bimark_provenance import InputError
from bimark_provenance.watermark import (
    Marker,
    MessageScores,
    Prf,
    Profile,
    ScoreTables,
    Votes,
    presence_bound,
)
from bimark_provenance.watermark.contexts import ContextTracker
from tests.support.writer import human_text, language

KEY = bytes(range(32))


def marked_votes(profile, message, tokens=120, seed=0):
    prf, tongue = Prf(KEY, profile), language()
    text = tongue.sample(Marker(prf, message), tokens, random.Random(seed))
    return Votes.read(prf, tongue.tokenizer.encode(text).ids)


@pytest.mark.parametrize(
    "name", ["coded", "coded:32", "coded:20", "paper:1", "paper:8", "paper:16", "paper"]
)
def test_the_message_is_extracted_without_being_known(name):
    profile = Profile.named(name)
    message = random.Random(name).getrandbits(profile.message_bits)
    votes = marked_votes(profile, message, tokens=400)
    tables = ScoreTables.of(votes)
    assert tables.best_message() == message
    assert presence_bound(votes, tables) < 1e-20


def test_the_voting_matrix_is_the_papers_majority_vote():
    votes = marked_votes(Profile.paper(8), 0b10110010)
    matrix = votes.matrix()
    assert matrix.sum() == 10 * len(votes)
    assert matrix.argmax(axis=1).tolist() == [0, 1, 0, 0, 1, 1, 0, 1]
    assert ScoreTables.of(votes).scores([0b10110010])[0] == abs(np.diff(matrix)).sum()
    assert (votes.checks.shifts == votes.checks.shifts[:, :1]).all()


@pytest.mark.parametrize("name", ["coded:12", "coded:16", "paper:10", "coded:18", "paper:19"])
def test_the_p_value_equals_brute_force(name):
    profile = Profile.named(name)
    votes = marked_votes(profile, 1000, tokens=12)
    tables, every = ScoreTables.of(votes), np.arange(1 << profile.message_bits)
    all_scores, scores = tables.scores(every), MessageScores(tables)
    for message in [1000, tables.best_message(), *random.Random(0).sample(range(len(every)), 20)]:
        own = votes.token_scores(message).sum()
        assert all_scores[message] == own
        assert scores.p_value(message) == pytest.approx((all_scores >= own).mean(), rel=1e-9)


def test_the_far_tail_of_a_64_bit_message_is_exact():
    for tokens in (200, 3000):  # The longer text takes the coarser steps.
        scores = MessageScores(ScoreTables.of(marked_votes(Profile.coded(), 5, tokens)))
        assert scores.p_value(5) == pytest.approx(2.0**-64, rel=1e-9, abs=0)
        # A message that shares three blocks is as unlikely as sharing three blocks, and no more.
        assert 2.0**-64 < scores.p_value(6) <= 4 * 2.0**-48


@pytest.mark.parametrize("p_value", [1.0, 0.3, 1e-2, 1e-4, 4e-6])
@pytest.mark.parametrize("name", ["coded:18", "paper:18", "paper:8"])
def test_every_passing_message_is_on_a_shortlist(name, p_value):
    profile = Profile.named(name)
    scores = MessageScores(ScoreTables.of(marked_votes(profile, 77, tokens=40)))
    every, bar = np.arange(1 << profile.message_bits), scores.bar(p_value)
    if bar is None:
        assert scores.share_at_least(scores.levels(every).max()) > p_value
        return
    passing = every[scores.levels(every) >= bar]
    assert len(passing) / len(every) <= p_value
    lists = scores.shortlists(bar)
    listed = [
        np.isin(passing >> 16 * column & 0xFFFF, values) for column, values in enumerate(lists)
    ]
    assert np.any(listed, axis=0).all()


@pytest.mark.parametrize("name", ["coded", "paper", "paper:1"])
def test_presence_stays_within_its_bound_on_unmarked_text(name):
    # Repetition is what breaks a detector that counts a context twice.
    ids, rng = language().tokenizer.encode(human_text(40) * 3).ids, random.Random(0)
    votes = [Votes.read(Prf(rng.randbytes(32), Profile.named(name)), ids) for _ in range(200)]
    bounds = np.array([presence_bound(each, ScoreTables.of(each)) for each in votes])
    assert (bounds <= 0.1).mean() <= 0.1


def contexts(profile, tokens):
    tracker = ContextTracker(profile)
    return [tracker.take(tokens, position) for position in range(len(tokens))]


def test_the_paper_profile_skips_a_repeated_context():
    assert contexts(Profile.paper(), [1, 2, 3, 1, 2, 4]) == [
        None,
        None,
        (1, 2),
        (2, 3),
        (3, 1),
        None,
    ]


def test_the_coded_profile_extends_a_repeated_context_and_never_reuses_one():
    expected = [(), (1,), (1, 2), (2, 3), (3, 1), (3, 1, 2)]
    assert contexts(Profile.coded(), [1, 2, 3, 1, 2, 4]) == expected
    used = [context for context in contexts(Profile.coded(), [7] * 50) if context is not None]
    assert len(used) == len(set(used)) == 7


def test_a_marker_follows_an_engine_that_repeats_skips_and_rewinds():
    tokens = random.Random(0).choices(range(4), k=60)
    marker, expected = Marker(Prf(KEY, Profile.coded()), 1), contexts(Profile.coded(), tokens)
    for length in (0, 0, 1, 9, 9, 40, 3, 59, 20):
        assert marker.context_after(tokens[:length]) == expected[length]


@pytest.mark.parametrize(
    "make",
    [
        lambda: Profile.coded(65),
        lambda: Profile.paper(0),
        lambda: Profile.paper(delta=1.5),
        lambda: Profile.coded(layers=0),
        lambda: Profile.named("coded:many"),
        lambda: Profile.from_dict(Profile.coded().to_dict() | {"version": 2}),
    ],
)
def test_an_impossible_profile_is_refused(make):
    with pytest.raises(InputError):
        make()
