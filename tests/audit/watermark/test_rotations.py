"""With many keys an audit screens schemes. It must save work, and find the same records."""

import random
from datetime import UTC, datetime

import numpy as np
import pytest

from bimark_provenance.audit.assist import Choices
from bimark_provenance.audit.passage import similar
from bimark_provenance.audit.watermark import screen
from bimark_provenance.audit.watermark import search as watermark_search
from bimark_provenance.audit.watermark.schemes import SchemeSearch
from bimark_provenance.audit.watermark.search import find_messages
from bimark_provenance.audit.watermark.windows import TokenizedText
from bimark_provenance.evaluation.simulated import SimulatedRecords
from bimark_provenance.registry.records import message_index
from bimark_provenance.registry.records.budget import record_costs
from bimark_provenance.text.mapped import MappedText
from bimark_provenance.watermark import Marker, MessageScores, Prf, Profile, ScoreTables, tables
from bimark_provenance.watermark.pool import Pool
from bimark_provenance.watermark.votes import Ballots
from tests.support.assistant import answer, answer_with_odds
from tests.support.messages import InMemoryMessages
from tests.support.writer import human_text, language, named, write

PROFILES = [Profile.coded(), Profile.coded(40, layers=5), Profile.paper()]


def rotate(provenance, times):
    for _ in range(times):
        provenance.rotate_key()
        write(provenance, "crowd", tokens=10)


def make_schemes(count, profile=PROFILES[0]):
    """Scheme ``n`` has the message ``n``, among others."""
    rng, tokenizer = random.Random(0), language().tokenizer
    return [
        SchemeSearch(
            Prf(rng.randbytes(32), profile),
            tokenizer,
            InMemoryMessages([number, *(rng.getrandbits(profile.message_bits) for _ in range(4))]),
        )
        for number in range(count)
    ]


def bounds(findings):
    return [(hit.scheme, hit.message, hit.bound) for hit in findings.hits]


@pytest.fixture
def calls(monkeypatch):
    """Returns how often a piece of work calls a function."""

    def count(owner, name, work):
        made, real = [], getattr(owner, name)
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, lambda *given: (made.append(None), real(*given))[1])
            work()
        return len(made)

    return count


@pytest.mark.parametrize("purged", [False, True])
def test_twenty_rotations_add_few_transforms_and_few_readings(provenance, calls, purged):
    def work():
        def audit():
            assert provenance.audit(human_text(250), alpha=1e-12).matches == []

        return np.array([calls(tables, "_walsh_hadamard", audit), calls(Ballots, "read", audit)])

    write(provenance)
    before = work()
    rotate(provenance, 20)
    if purged:
        provenance.purge(datetime.now(UTC))
    assert (work() < [3, 1.5] * before).all()


def test_a_whole_reply_is_looked_up_under_its_own_key_alone(registry, calls):
    _, text = write(registry)
    rotate(registry, 4)

    def audit():
        assert named(registry.audit(text)) == ["alice"]

    assert calls(message_index.MessageIndex, "_read", audit) == 1


@pytest.mark.parametrize("profile", PROFILES)
def test_a_pool_scores_each_window_as_its_tables_do(profile):
    rng, prf = np.random.default_rng(0), Prf(bytes(32), profile)
    tokens = TokenizedText(MappedText.of(human_text(60) * 3), language().tokenizer)
    windows = [tokens.whole(), *tokens.sliding_windows()]
    messages = rng.integers(1 << profile.message_bits, size=300, dtype=np.uint64)
    pooled = Pool([window.ballots(profile) for window in windows]).z_scores(prf, messages)
    for window, scores in zip(windows, pooled, strict=True):
        votes = window.votes(prf)
        exact = ScoreTables.of(votes).scores(messages) / np.sqrt(np.square(votes.weights).sum())
        assert scores == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("length", [4, 14, 100])
def test_the_lowest_score_that_passes_also_passes_the_screen(profile, length):
    rng, tongue, compared = random.Random(length), language(), 0
    for _ in range(10):
        prf = Prf(rng.randbytes(32), profile)
        ids = tongue.tokenizer.encode(tongue.sample(Marker(prf, 5), length, rng, choices=3)).ids
        ballots = Ballots.read(profile, ids)
        votes, tokens = ballots.votes(prf), Pool([ballots]).fewest_tokens
        columns = ScoreTables.of(votes)
        for p_value in (0.3, 1e-4, 1e-8, 1e-12, 1e-17):
            if (bar := MessageScores(columns).bar(p_value)) is not None:
                score = sum(column.lowest for column in columns.columns) + 2 * bar
                z = score / np.sqrt(np.square(votes.weights).sum())
                assert z > screen.lowest_passing_z(p_value, profile, tokens)
                compared += 1
    assert compared


@pytest.mark.parametrize("setting", ["alone", "damaged", "inside"])
def test_faint_text_gets_the_same_matches_and_bounds_as_without_a_screen(setting, monkeypatch):
    rng, schemes, outcomes = random.Random(setting), make_schemes(6), set()
    for length in range(8, 48, 8):
        text = language().sample(Marker(schemes[4].prf, 4), length, rng, choices=8)
        text = {
            "alone": text,
            "damaged": text.replace(" ", "&nbsp;"),
            "inside": f"{human_text(40)}{text} {human_text(40, 50)}",
        }[setting]
        screened = find_messages(text, schemes, 1e-6)
        with monkeypatch.context() as patch:
            patch.setattr(watermark_search, "UNSCREENED_SCHEMES", len(schemes))
            full = find_messages(text, schemes, 1e-6)
        assert (bounds(screened), screened.near_miss) == (bounds(full), full.near_miss)
        outcomes.add(bool(full.hits))
    assert outcomes == {False, True}


def test_a_scheme_that_cannot_be_scanned_is_searched_in_full():
    schemes = [
        SchemeSearch(own.prf, own.tokenizer, SimulatedRecords(own.prf.profile, [], 10))
        for own in make_schemes(4)
    ]
    assert find_messages(human_text(50), schemes, 1e-6).screened == 0
    assert find_messages(human_text(50), make_schemes(4), 1e-6).screened == 3


def test_other_keys_skip_the_windows_that_a_reply_fills_and_search_the_rest(calls):
    schemes = [
        SchemeSearch(own.prf, own.tokenizer, SimulatedRecords(own.prf.profile, [7], 10))
        for own in make_schemes(6)
    ]
    long, short = (
        language().sample(Marker(schemes[number].prf, 7), tokens, random.Random(0))
        for number, tokens in ((4, 900), (1, 40))
    )
    text = f"{long} {human_text(30)}{short}"

    def transforms(text):
        return calls(tables, "_walsh_hadamard", lambda: find_messages(text, schemes, 1e-6))

    assert transforms(text) < transforms(language().sample(None, 980, random.Random(0))) / 2
    hits = find_messages(text, schemes, 1e-6).hits
    assert [hit.scheme for hit in hits] == [schemes[4], schemes[1]]


def test_no_record_is_screened_by_other_weights_than_the_assists():
    class Assist:
        __call__ = knowing = NotImplemented

        def choices(self, tokenizer, ids):
            tokens = np.array([[token, token + 1] for token in ids])
            return Choices(tokens, np.zeros(tokens.shape, dtype=np.float32), asked=True)

    assert find_messages(human_text(50), make_schemes(4), 1e-6, Assist()).screened == 0


def test_replies_under_two_old_keys_are_both_found_when_their_words_alternate(provenance):
    first = write(provenance, "alice", tokens=305)[1].split()
    rotate(provenance, 2)
    second = write(provenance, "bob", tokens=300)[1].split()
    rotate(provenance, 2)
    pieces = [[*first[at : at + 5], *second[at : at + 5]] for at in range(0, 305, 5)]
    text = " ".join(word for piece in pieces for word in piece)
    assert set(named(provenance.audit(text, technique="watermark"))) == {"alice", "bob"}


@pytest.mark.parametrize("quoted", ["", "It is a far cry to go on as we do, and so on."])
def test_a_reply_that_quotes_its_prompt_leaves_other_keys_to_be_searched(provenance, calls, quoted):
    recording = provenance.start(
        model_id="m", user_id="bob", prompt=quoted, tokenizer=language().tokenizer
    )
    text = language().sample(recording.mark.marker(), 150, random.Random(0))
    text += f" {quoted}"
    recording.finish(text)
    rotate(provenance, 2)
    screens = calls(screen.RecordScreen, "may_pass", lambda: provenance.audit(text))
    assert bool(screens) == bool(quoted)


def test_wording_under_an_old_key_is_still_found(registry):
    _, text = answer(registry, marked=False)
    rotate(registry, 3)
    result = registry.audit(text)
    assert (result.verdict, result.technique, named(result)) == ("attributed", "passage", ["alice"])


def test_a_faint_mark_under_any_key_puts_its_record_up_for_a_bet():
    schemes = make_schemes(12)
    costs = dict(zip(schemes, record_costs([it.messages.count for it in schemes]), strict=True))
    for own in (0, 5, 11):
        text = language().sample(Marker(schemes[own].prf, own), 12, random.Random(own), choices=5)
        search = watermark_search.WatermarkSearch(text, costs, 1e-12, None)
        search.start()
        search.finish()
        found = search.findings(shortlist=True)
        assert not found.hits
        assert (schemes[own], own) in found.shortlist


def test_a_purged_reply_is_unregistered_as_it_was_or_damaged(provenance):
    _, text = write(provenance, tokens=200)
    rotate(provenance, 8)
    provenance.purge(datetime.now(UTC))
    for found in (text, text.replace(" ", "&nbsp;")):
        result = provenance.audit(found)
        assert (result.verdict, result.matches) == ("unregistered", [])
        assert not any("screened" in note for note in result.notes)


@pytest.mark.parametrize("before", [700, 740, 780, 820])
def test_a_reply_of_a_purged_scheme_is_noticed_wherever_it_lies_in_a_long_text(before):
    schemes = [
        SchemeSearch(own.prf, own.tokenizer, InMemoryMessages([])) for own in make_schemes(20)
    ]
    reply = language().sample(Marker(schemes[13].prf, 7), 200, random.Random(before))
    found = find_messages(f"{human_text(before)}{reply} {human_text(400, 900)}", schemes, 1e-6)
    assert (found.presence_bound < 1e-6, found.extracted) == (True, (7, 64))


def test_records_with_odds_are_left_to_the_index_only_if_it_covers_them(
    registry, calls, monkeypatch
):
    monkeypatch.setattr(message_index, "SCAN_LIMIT", 1)

    def fill(keys):
        for _ in range(keys):
            registry.rotate_key()
            for _ in range(2):
                answer_with_odds(registry, "crowd", tokens=10)

    def searches(**options):
        def audit():
            assert registry.audit(human_text(60), alpha=1e-12, **options).matches == []

        return calls(watermark_search.WatermarkSearch, "_search_windows", audit)

    _, text = answer_with_odds(registry, tokens=40, seed=0)
    fill(6)
    assert searches() <= 2
    assert named(registry.audit(f"{human_text(300)}{text} {human_text(300, 900)}")) == ["alice"]
    assert searches(technique="watermark") >= 6
    with monkeypatch.context() as patch:
        patch.setattr(similar, "MOST_TILES", 0)
        assert searches() >= 6
    registry.erase("crowd")
    assert searches() >= 6


def test_finding_nothing_says_what_was_only_screened(provenance):
    write(provenance, tokens=10)
    rotate(provenance, 1)
    assert not any("screened" in note for note in provenance.audit(human_text(60)).notes)
    rotate(provenance, 3)
    provenance.purge(datetime.now(UTC))
    assert provenance.audit(human_text(60)).notes[0].startswith("4 key and model combination(s)")


@pytest.mark.parametrize("text", ["", " \n", "Yes.", "\ud83d\x00", "a" * 200, "\u200b"])
def test_text_with_hardly_any_words_passes_through_the_screens(text):
    for profile in PROFILES:
        assert find_messages(text, make_schemes(3, profile), 1e-6).hits == []
