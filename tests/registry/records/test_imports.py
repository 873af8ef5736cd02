import random
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from bimark_provenance import Provenance
from bimark_provenance.errors import PolicyError
from bimark_provenance.passages.terms import terms_of
from bimark_provenance.registry.indexes import words
from bimark_provenance.registry.records import message_index
from bimark_provenance.registry.records.import_duplicates import SkipReason
from bimark_provenance.text.words import Words
from tests.support.imported import LONG_AGO, import_replies, import_reply, old_reply
from tests.support.writer import write

DAY = timedelta(days=1)


def text(seed, length=60):
    chance = random.Random(seed)
    return " ".join("".join(chance.choices("abcdefghij", k=6)) for _ in range(length))


def record_live(provenance, reply, user_id="alice"):
    with provenance.start(model_id="live", user_id=user_id, prompt="") as recording:
        recording.add(reply)
    return recording.record_id


def test_an_imported_reply_is_a_lead_under_its_own_date(registry):
    before = datetime.now(UTC)
    record_id = import_reply(registry, text(1), source={"id": "m-17"})
    import_reply(registry, text(2), user_id=None)

    result = registry.audit(text(1))
    [match] = result.matches
    assert (result.verdict, match.false_match_bound) == ("passage_match", None)
    record = match.record
    assert (record.id, record.user_id, record.created_at) == (record_id, "alice", LONG_AGO)
    assert (record.unmarked_reason, record.status) == ("imported", "completed")
    assert record.tags == {"import": {"id": "m-17"}}
    assert before <= record.imported_at <= datetime.now(UTC)
    assert [row["wording"] for row in registry.export("alice")] == [text(1)]
    assert [event.details for event in registry.events("import")] == [{"records": 1}] * 2
    registry.seal()
    assert registry.verify().ok


@pytest.mark.parametrize(
    ("keep", "verdict", "has_wording"),
    [("draws", "passage_match", False), ("nothing", "no_evidence", False)],
)
def test_an_import_keeps_only_what_the_registry_is_set_to(provenance, keep, verdict, has_wording):
    provenance.initialize()
    provenance.set_keep(keep)
    assert provenance.record(import_reply(provenance, text(1))).has_wording == has_wording
    assert provenance.audit(text(1)).verdict == verdict
    assert import_reply(provenance, text(1)) is SkipReason.RECORDED
    assert provenance.verify().ok


def test_nothing_is_doubled_after_a_rotation_an_erasure_or_a_purge(registry):
    replies = [
        old_reply(text(1), "alice"),
        old_reply(text(2), "bob"),
        old_reply(text(3), "carol", LONG_AGO - 9 * DAY),
    ]
    import_replies(registry, replies)
    registry.rotate_key()
    assert registry.erase("bob") == 1
    assert registry.purge(LONG_AGO - DAY).purged == 1

    assert import_replies(registry, replies) == [
        SkipReason.RECORDED,
        SkipReason.REMOVED,
        SkipReason.REMOVED,
    ]
    assert {record.user_id for record in registry.records()} == {"alice", None}
    assert registry.count_records() == 2
    assert registry.verify().ok


def test_users_who_got_the_same_words_at_the_same_time_each_get_a_record(registry):
    replies = [old_reply(text(1), f"user {number}") for number in range(12)]
    import_replies(registry, replies[:7])
    again = import_replies(registry, [*replies[::-1], replies[-1]])
    assert [it is SkipReason.RECORDED for it in again] == [False] * 5 + [True] * 8
    assert sorted(it.user_id for it in registry.records()) == sorted(it.user_id for it in replies)


def test_an_id_does_not_depend_on_the_user_and_does_on_the_keys(provenance, home, tmp_path):
    ours = import_reply(provenance, text(1), user_id="alice")
    with Provenance.open(home, database_url=f"sqlite:///{tmp_path}/other.db") as same_keys:
        assert import_reply(same_keys, text(1), user_id="bob") == ours
    with Provenance.open(tmp_path / "other") as other_keys:
        assert import_reply(other_keys, text(1), user_id="alice") != ours
    assert import_reply(provenance.for_tenant("other"), text(1)) not in (ours, SkipReason.RECORDED)


def test_a_reply_that_was_recorded_live_is_not_recorded_again(registry):
    record_live(registry, text(1))
    record_live(registry, text(2), "bob")
    registry.erase("bob")
    registry.rotate_key()
    now = datetime.now(UTC)
    same, erased, of_another, earlier = import_replies(
        registry,
        [
            old_reply(text(1), "alice", now),
            old_reply(text(2), "bob", now),
            old_reply(text(1), "carol", now),
            old_reply(text(1), "alice", now - DAY),
        ],
    )
    assert (same, erased) == (SkipReason.RECORDED, SkipReason.REMOVED)
    assert registry.record(of_another).user_id == "carol"
    assert registry.record(earlier).created_at == now - DAY


def test_two_imports_at_once_record_each_reply_once(registry):
    registry.initialize()
    replies = [old_reply(text(number // 2, 20), f"user {number % 7}") for number in range(60)]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda some: import_replies(registry, some), [replies, replies[::-1]]))
    assert registry.count_records() == 60
    assert registry.verify().ok


def test_holds_and_retention_go_by_the_replys_date_whatever_the_order_of_rows(registry):
    live = record_live(registry, text(0))
    checkpoint = registry.seal()
    held, _ = import_replies(
        registry, [old_reply(text(1), "bob"), old_reply(text(2), "carol", LONG_AGO - 9 * DAY)]
    )
    assert registry.verify([checkpoint], only_new=True).records == 2
    registry.place_hold("a dispute", since=LONG_AGO - DAY, until=LONG_AGO + DAY)
    with pytest.raises(PolicyError, match="legal hold"):
        registry.erase("bob")

    result = registry.purge(LONG_AGO + 30 * DAY)
    assert (result.purged, result.held) == (1, 1)
    assert [record.id for record in registry.records()] == [live, held]
    assert registry.verify([checkpoint]).ok


def test_words_that_a_reply_repeats_from_its_prompt_lead_to_nobody(provenance):
    import_reply(provenance, f"{text(1)} {text(2)}", prompt=f"Continue this: {text(1)}")
    assert provenance.audit(text(1)).verdict == "no_evidence"
    assert provenance.audit(text(2)).verdict == "passage_match"


@pytest.mark.parametrize("shown", [True, False])
def test_imported_records_do_not_count_towards_any_bound(registry, monkeypatch, shown):
    def record_some():
        for _ in range(2):
            write(registry, tokens=20)
            with registry.start(model_id="m", user_id="bob", prompt="") as recording:
                recording.finish("Yes", odds=[("Yes", {"Yes": 0.5, "No": 0.5})])

    monkeypatch.setattr(message_index, "SCAN_LIMIT", 2)
    record_some()
    import_replies(registry, [old_reply(text(number, 10)) for number in range(50)])
    record_some()
    for _ in ("with them", "with the gap that they leave"):
        with registry._registry.read() as connection:
            assert message_index.message_counts(connection, registry._registry, shown) == [4, 4]
        registry.purge(LONG_AGO + DAY)


def test_imported_copies_do_not_crowd_a_live_record_out_of_the_word_index(registry, monkeypatch):
    monkeypatch.setattr(words, "_COMPARED", 4)
    record_live(registry, text(1).rsplit(" ", 10)[0])
    import_replies(registry, [old_reply(text(1), f"user {number}") for number in range(9)])
    import_replies(registry, [old_reply(text(number)) for number in range(2, 20)])
    registry.update_indexes()
    terms = set(terms_of(Words(text(1)).folded))
    with registry._registry.read() as connection:
        found = words.WordIndex(registry._registry).search(connection, terms, 2)
    assert (len(found), found[-1]) == (3, 1)


def test_the_doctor_does_not_take_an_old_date_for_a_seal_that_is_overdue(registry):
    registry.initialize()
    registry.seal()
    import_reply(registry, text(1))
    assert [it for it in registry.diagnose() if "have waited" in str(it)] == []
