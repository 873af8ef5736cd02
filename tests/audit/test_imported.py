"""An imported record is only ever a lead, says what it is, and costs no other its attribution."""

import random
from datetime import UTC, datetime, timedelta

import pytest

from bimark_provenance import Provenance
from bimark_provenance.audit.passage import similar
from bimark_provenance.cli.verdicts import one_line, show_result
from tests.support.imported import LONG_AGO, import_replies, import_reply, old_reply
from tests.support.odds import attributed, odds_for, record_with_odds
from tests.support.writer import codes, human_text, named, record, write

TEXT = human_text(90, 500)


def copies(provenance, text, count, **details):
    replies = [
        old_reply(text, f"old-{n}", LONG_AGO + timedelta(days=n), **details) for n in range(count)
    ]
    assert all(isinstance(it, str) for it in import_replies(provenance, replies))


def attributions(result):
    return [match.to_dict() for match in result.matches if match.attributed]


def scrambled(text):
    """No run of words is left for the passage index, so only the word index can propose it."""
    words = text.split()
    return " ".join(word if at % 5 else f"{word} indeed" for at, word in enumerate(words))


@pytest.mark.parametrize("alpha", [1e-6, 0.999])
@pytest.mark.parametrize("technique", ["all", "passage"])
def test_an_imported_record_is_a_lead_with_no_bound(provenance, alpha, technique):
    import_reply(provenance, TEXT)
    result = provenance.audit(TEXT, alpha=alpha, technique=technique, weak_leads=True)
    [match] = result.matches
    assert (result.verdict, match.standing) == ("passage_match", "unbounded_lead")
    assert (match.attributed, match.false_match_bound, match.differences) == (False, None, None)


def test_every_view_says_that_it_was_imported_and_when(provenance, capsys):
    import_reply(provenance, TEXT)
    result = provenance.audit(TEXT)
    imported_at = result.matches[0].record.imported_at
    assert datetime.now(UTC) - imported_at < timedelta(hours=1)
    day, spelled = str(imported_at.date()), f"{imported_at.day} {imported_at:%b %Y}"
    assert codes(result) == ["imported_record"]
    assert f"on {day}. Its user, model and date are only what that log said" in result.notes[0]
    assert f"imported from a log on {day}" in one_line(result)
    show_result(result, TEXT)
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert any(line.startswith(f"Imported {spelled}") for line in lines)
    assert f"From a log, on {spelled}" in provenance.exhibit(result, TEXT).decode()
    keys = provenance.public_keys()
    signed = keys.verify(provenance.sign_result(result)).statement["result"]
    assert signed["matches"][0]["record"]["imported_at"].startswith(day)
    told = keys.verify(provenance.sign_result(result, detection_only=True)).statement["result"]
    assert "imported from a log" in told["meaning"]


def test_one_that_only_resembles_the_text_says_so_too(provenance):
    text, _ = odds_for("Write.", 1, 80)
    import_reply(provenance, text)
    result = provenance.audit(scrambled(text), weak_leads=True)
    [match] = result.matches
    assert (match.only_similar, match.false_match_bound) == (True, None)
    assert "imported_record" in codes(result)


def test_a_text_of_many_imported_replies_is_only_leads(provenance):
    texts = [human_text(60, 700 * n) for n in range(1, 5)]
    replies = [
        old_reply(text, created_at=LONG_AGO + timedelta(minutes=n)) for n, text in enumerate(texts)
    ]
    import_replies(provenance, replies)
    result = provenance.audit("\n\n".join(texts), alpha=0.5)
    assert [(it.standing, it.conversation) for it in result.matches] == [
        ("unbounded_lead", None)
    ] * 4


def test_a_live_lead_comes_before_an_imported_one_with_the_same_text(provenance):
    import_reply(provenance, TEXT, user_id="old")
    record(provenance, "live", TEXT)
    assert named(provenance.audit(TEXT)) == ["live", "old"]


@pytest.mark.parametrize("count", [1, 40])
@pytest.mark.parametrize("source", [write, record_with_odds])
def test_importing_the_same_text_changes_no_attribution(provenance, source, count):
    _, text = source(provenance, "alice")
    found = [text, f"{TEXT} {text}", scrambled(text)]
    before = [attributions(provenance.audit(it)) for it in found]
    assert all(before[:2])
    copies(provenance, text, count)
    for it, expected in zip(found, before, strict=True):
        result = provenance.audit(it, weak_leads=True)
        assert attributions(result) == expected
        assert not expected or result.matches[0].record.user_id == "alice"


@pytest.mark.parametrize("indexed", [True, False])
@pytest.mark.parametrize("edit", [str, scrambled])
def test_copies_that_were_imported_first_do_not_hide_a_live_record(
    registry, edit, indexed, monkeypatch
):
    text, _ = odds_for("Write.", "alice", 90)
    alone = registry.for_tenant("alone")
    record_with_odds(alone, tokens=90)
    copies(registry, text, 20)
    record_with_odds(registry, tokens=90)
    more = [old_reply(text, f"later-{n}", LONG_AGO - timedelta(days=n + 1)) for n in range(20)]
    import_replies(registry, more)
    monkeypatch.setattr(similar, "MOST_UNINDEXED", 10)
    results = [
        it.audit(edit(text), index_seconds=None if indexed else 0) for it in (alone, registry)
    ]
    assert [attributed(result) for result in results] == [["alice"], ["alice"]]
    assert results[0].matches[0].false_match_bound == results[1].matches[0].false_match_bound


def test_the_passage_index_alone_finds_a_live_record_behind_imported_copies(database_url):
    with Provenance.open(keep="draws") as provenance:
        text, _ = odds_for("Write.", "alice", 90)
        copies(provenance, text, 40)
    with Provenance.open(keep="wording") as provenance, pytest.MonkeyPatch.context() as patch:
        record_with_odds(provenance, tokens=90)
        patch.setattr(similar, "_keeps_wording", lambda *_: False)
        assert attributed(provenance.audit(text)) == ["alice"]


def test_imports_between_its_replies_take_nothing_from_a_conversation(provenance):
    bounds = []
    for tenant, between in (("plain", 0), ("mixed", 15)):
        here, texts, rng = provenance.for_tenant(tenant), [], random.Random(0)
        for turn in range(6):
            texts.append(
                record_with_odds(here, request=f"Turn {turn}", tokens=9, conversation_id="c")[1]
            )
            moments = (LONG_AGO + timedelta(seconds=rng.randrange(10**7)) for _ in range(between))
            import_replies(here, [old_reply(texts[-1], created_at=it) for it in moments])
        named_together = [it for it in here.audit("".join(texts)).matches if it.conversation]
        assert all(it.attributed and not it.record.imported_at for it in named_together)
        bounds.append([it.false_match_bound for it in named_together])
    assert bounds[0] == bounds[1] != []
