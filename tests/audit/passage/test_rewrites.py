"""Replies that were edited or rewritten before they were found."""

import json
import random
from datetime import UTC, datetime, timedelta

import pytest

from benchmarks.inputs.assistant_replies import shuffle_sentences
from bimark_provenance import Provenance, verify_signed
from bimark_provenance.audit.passage import similar
from bimark_provenance.audit.signed import detection
from bimark_provenance.evaluation.edits import replace_words
from bimark_provenance.registry.indexes import words
from tests.support.assistant import answer
from tests.support.odds import (
    LetterCounts,
    attributed,
    odds_for,
    record_with_odds,
    rewritten_replies,
    store,
)
from tests.support.processes import bimark
from tests.support.writer import codes, human_text, named, record
from tests.test_formats import read_only_url


@pytest.fixture
def stored(provenance):
    for row in rewritten_replies():
        store(provenance, row, row.id)
    return rewritten_replies()


def scattered(text, seed=0):
    """No run of eight words is left."""
    rng = random.Random(seed)
    return " ".join(
        word if n % 5 else f"w{rng.random():.3f}" for n, word in enumerate(text.split())
    )


def test_replaced_words_and_shuffled_sentences_are_attributed(provenance, stored):
    rng = random.Random(0)
    for row in stored[:6]:
        for text in (replace_words(row.text, rng, 0.3), shuffle_sentences(row.text, rng)):
            assert attributed(provenance.audit(text, alpha=1e-9)) == [row.id]


@pytest.mark.parametrize("kind", ["polished", "shortened", "paraphrased"])
def test_a_real_rewrite_leads_to_its_record_first_and_to_nobody_elses(provenance, stored, kind):
    results = [provenance.audit(row.rewrites[kind], weak_leads=True) for row in stored]
    first = [named(result)[:1] == [row.id] for row, result in zip(stored, results, strict=True)]
    assert sum(first) >= 9
    assert all(attributed(result) in ([], named(result)[:1]) for result in results)
    if kind == "polished":
        assert sum(result.verdict == "attributed" for result in results) >= 4


def test_another_reply_to_the_same_request_names_nobody(provenance):
    record_with_odds(provenance)
    for seed in range(10):
        assert provenance.audit(odds_for("Write.", seed)[0]).matches == []


@pytest.mark.parametrize("tokens", [3, 10, 14, 18, 60, 900])
def test_attributable_means_attributed_for_a_callers_own_odds(provenance, tokens):
    recording, text = record_with_odds(provenance, tokens=tokens, conversation_id="chat")
    said, found = (
        recording.summary()["attributable"],
        provenance.audit(text).verdict == "attributed",
    )
    assert (tokens > 3) >= found >= said >= (tokens >= 60)
    assert provenance.attributable_by(provenance.records()) == [["passage"] * said]


def test_every_record_with_odds_is_counted_and_shares_alpha_with_the_marked(registry):
    _, text = record_with_odds(registry, tokens=25)
    alone = registry.audit(text).matches[0].false_match_bound
    for user in "bcd":
        record_with_odds(registry, user, user)
    record_with_odds(registry.for_tenant("other"))
    record(registry)  # It cannot be bet on.
    result = registry.audit(text)
    assert result.records_searched == 4
    assert result.matches[0].false_match_bound == pytest.approx(4 * alone, rel=1e-6, abs=0)
    _, marked = answer(registry, "eve")
    assert registry.audit(text).matches[0].false_match_bound > 5 * alone
    assert attributed(registry.audit(marked)) == ["eve"]


def test_a_narrowed_audit_rests_on_the_bound_over_the_whole_tenant(provenance):
    for user in "bcd":
        record_with_odds(provenance, user, user)
    since = datetime.now(UTC)
    _, text = record_with_odds(provenance, tokens=25)
    [whole] = provenance.audit(text).matches
    result = provenance.audit(text, since=since, until=since + timedelta(days=1))
    [match] = result.matches
    assert (whole.narrowed_bound, match.false_match_bound) == (None, whole.false_match_bound)
    assert match.narrowed_bound == pytest.approx(whole.false_match_bound / 4, rel=1e-6, abs=0)
    assert codes(result) == ["narrowed"]
    between = match.false_match_bound / 2
    assert provenance.audit(text, since=since, alpha=between).verdict == "passage_match"


def test_a_rewrite_is_found_inside_a_long_document_and_the_limit_is_said(provenance, monkeypatch):
    _, text = record_with_odds(provenance, tokens=120)
    document = f"{human_text(1500)} {scattered(text)} {human_text(900, 2000)}"
    [match] = provenance.audit(document).matches
    assert match.attributed
    assert all(document[start:end] in " ".join(text.split()) for start, end in match.spans)
    monkeypatch.setattr(similar, "MOST_TILES", 2)
    assert "rewrites_skipped" in codes(provenance.audit(document))


class TestTheIndexOfWords:
    def test_an_audit_fills_it_and_a_reply_does_not(self, registry, sql, monkeypatch):
        monkeypatch.setattr(words, "SEGMENT_RECORDS", 2)
        texts, told = {}, []
        for users in ("ab", "cd", "e"):
            texts |= {user: record_with_odds(registry, user, user)[1] for user in users}
            before = sql("SELECT COUNT(DISTINCT record_seq) FROM bimark_words")
            assert before == [(len(texts) - len(users),)]
            registry.audit("Anything.", progress=lambda *given: told.append(given))
            if users == "cd":
                registry.rotate_key()
        assert told == [("words", 2, 2), ("words", 2, 2), ("words", 1, 1)]
        assert len(sql("SELECT * FROM bimark_word_segments")) == 3
        for user, text in texts.items():
            assert attributed(registry.audit(scattered(text))) == [user]
        assert registry.for_tenant("other").audit(scattered(texts["a"])).matches == []

    def test_a_read_only_copy_reads_the_newest_and_says_what_it_left_out(
        self, registry, database_url, monkeypatch
    ):
        old, new = (record_with_odds(registry, user, user)[1] for user in "ab")
        registry.close()
        monkeypatch.setattr(similar, "MOST_UNINDEXED", 1)
        with Provenance.open(database_url=read_only_url(database_url)) as copy:
            assert attributed(copy.audit(scattered(new))) == ["b"]
            result = copy.audit(scattered(old))
        assert (result.verdict, codes(result)[0]) == ("inconclusive", "index_behind")
        assert "does not cover 1 record" in result.notes[0]

    def test_it_can_be_rebuilt(self, provenance, sql):
        _, text = record_with_odds(provenance)
        assert "Added 1 record(s) to the index of words" in bimark("index").stdout
        sql("DELETE FROM bimark_words")
        assert provenance.audit(scattered(text)).matches == []
        assert provenance.update_indexes(rebuild=True) == {"words": 1}
        assert attributed(provenance.audit(scattered(text))) == ["alice"]

    def test_a_document_does_not_lead_to_whoever_had_it_quoted(self, provenance):
        own = human_text(200)
        provenance.start(model_id="m", user_id="alice", prompt=own).finish(f"You wrote: {own}")
        for text in (own, scattered(own)):
            result = provenance.audit(text, weak_leads=True, by_meaning=LetterCounts())
            assert (result.verdict, result.withheld_leads) == ("no_evidence", 0)


class TestByMeaning:
    def test_closeness_is_only_a_weak_lead_and_listed_only_on_request(self, registry):
        texts = [record_with_odds(registry, user, user)[1] for user in "abc"]
        foreign, options = texts[1][::-1], {"by_meaning": LetterCounts()}
        assert registry.audit(foreign, weak_leads=True).verdict == "no_evidence"
        unasked = registry.audit(foreign, **options)
        assert (unasked.verdict, unasked.matches, unasked.withheld_leads) == ("inconclusive", [], 1)
        result = registry.audit(foreign, weak_leads=True, alpha=0.5, **options)
        [match] = result.matches
        assert (match.record.user_id, match.standing, match.spans) == ("b", "weak_lead", [])
        assert "any reply to a similar request would look like it" in match.explanation
        assert detection(result)["answer"] == "inconclusive"
        assert b"no evidence" in registry.exhibit(result, foreign)

    def test_it_says_when_there_is_nothing_to_search(self):
        provenance = Provenance.open(keep="draws")
        record(provenance)
        assert "no_wording_kept" in codes(provenance.audit("Some text.", by_meaning=LetterCounts()))


class TestWhatIsShown:
    @pytest.fixture
    def edited(self, provenance):
        """A text in which one word is cut and an emoji is inserted, and that word."""
        _, text = record_with_odds(provenance)
        kept = text.split()
        cut = max(kept[5:-5], key=len)
        kept.remove(cut)
        return " ".join([*kept[:2], "🔪", *kept[2:]]), cut

    def test_an_attribution_shows_it_in_the_result_the_terminal_and_the_exhibit(
        self, provenance, edited
    ):
        text, cut = edited
        result = provenance.audit(text)
        [match] = result.matches
        assert [(it.kind, it.recorded) for it in match.differences] == [
            ("inserted", ""),
            ("cut", cut),
        ]
        assert not any("🔪" in text[start:end] for start, end in match.spans)
        assert not match.rewritten
        page = provenance.exhibit(result, text).decode()
        assert f"<del>{cut}</del>" in page
        assert "<ins>🔪</ins>" in page
        shown = bimark("audit", "-", stdin=text.encode()).stdout
        assert f"[-{cut}-]" in shown
        assert "{+🔪+}" in shown

    def test_no_repr_log_or_signed_result_holds_recorded_words(self, provenance, edited, tmp_path):
        text, cut = edited
        result = provenance.audit(text)
        (tmp_path / "r.jws").write_text(provenance.sign_result(result))
        signed = verify_signed(tmp_path / "r.jws", provenance.public_keys())
        assert cut in json.dumps(result.to_dict())
        assert cut not in repr([result, signed, detection(result), *provenance.events()])

    def test_a_lead_shows_no_recorded_words_even_under_a_loose_alpha(self, provenance, edited):
        text, cut = edited
        result = provenance.audit(text, alpha=1e-60)
        assert (result.standing, result.matches[0].differences) == ("lead", None)
        assert cut.encode() not in provenance.exhibit(result, text)
        assert not any("🔪" in text[start:end] for start, end in result.matches[0].spans)
        _, short = record_with_odds(provenance, "bob", "Short.", tokens=7)
        [match] = provenance.audit(f"{short} more", alpha=0.9, weak_leads=True).matches
        assert (match.attributed, match.false_match_bound > 1e-3, match.differences) == (
            True,
            True,
            None,
        )

    def test_a_rewrite_is_called_one(self, provenance):
        text = scattered(record_with_odds(provenance, tokens=100)[1])
        result = provenance.audit(text)
        [match] = result.matches
        assert match.rewritten
        assert "attributed to nobody" in match.wording
        assert not any("w0." in text[start:end] for start, end in match.spans)
        assert b"Holds a rewrite of text generated" in provenance.exhibit(result, text)
