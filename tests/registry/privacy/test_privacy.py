import io
import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from bimark_provenance import PolicyError, Provenance, RegistryError
from bimark_provenance.registry.database import Database
from bimark_provenance.registry.privacy import erasure, retention
from bimark_provenance.registry.records.proofs import verify_proof
from tests.support.writer import language, named, record, write

TOMORROW = datetime.now(UTC) + timedelta(1)


def test_erased_text_is_still_ours_and_names_nobody(registry, sql):
    record_id, marked = write(
        registry, "alice", tags={"email": "a@example.org"}, run_id="r", group_id="g"
    )
    registry.rotate_key()
    _, greedy = write(registry, "alice", unmarked_reason="greedy")
    _, other = write(registry, "bob")
    checkpoint = registry.seal()
    assert registry.erase("alice") == 2

    for text, verdict in ((marked, "attributed"), (greedy, "passage_match")):
        result = registry.audit(text)
        found = result.matches[0].record
        assert (result.verdict, found.user_state, found.user_id) == (verdict, "erased", None)
        assert (found.tags, found.run_id, found.group_id, found.prompt_digest) == (
            {},
            None,
            None,
            None,
        )
    assert named(registry.audit(other)) == ["bob"]
    assert registry.verify([checkpoint]).ok
    assert sql("SELECT count(*) FROM bimark_users") == [(1,)]
    assert verify_proof(registry.public_keys(), registry.prove(record_id))
    assert [event.details for event in registry.events("erasure")] == [{"records": 2}]


def test_even_the_key_holder_cannot_confirm_a_guess_after_erasure(registry, sql):
    record_id, _ = write(registry, "alice")
    [(old_number,)] = sql("SELECT number FROM bimark_users")
    registry.erase("alice")
    assert registry.records(user_id="alice") == []
    # The best attack: have the keys enrol the guessed user again, and point the record at them.
    write(registry, "alice")
    assert sql("SELECT number FROM bimark_users") != [(old_number,)]
    user = "(SELECT max(seq) FROM bimark_users)"
    sql(
        f"UPDATE bimark_records SET erasure_stamp = NULL, user_seq = {user} WHERE id = :id",
        id=record_id,
    )
    assert registry.record(record_id).problems[0].startswith("re-pointed")


def test_erasure_leaves_no_copy_in_the_sqlite_files(provenance, home, sql):
    write(provenance, "alice", tags={"email": "alice@example.org"})
    [(lookup, box)] = sql("SELECT lookup, box FROM bimark_users")
    provenance.erase("alice")
    on_disk = b"".join(path.read_bytes() for path in home.glob("registry.db*"))
    assert not any(trace in on_disk for trace in (lookup, box, b"alice@example.org"))


def test_erasing_while_the_user_is_generating_loses_no_record(registry):
    recording = registry.start(
        model_id="m", user_id="alice", prompt="", tokenizer=language().tokenizer
    )
    with ThreadPoolExecutor(3) as pool:
        writes = [pool.submit(write, registry, "alice", tokens=3) for _ in range(30)]
        for _ in range(5):
            registry.erase("alice")
    recording.finish("Done.")
    assert len(registry.records()) == len([job.result() for job in writes]) + 1
    assert registry.verify().ok


def test_purging_honours_the_cut_off_the_dry_run_and_holds(registry, sql):
    _, gone = write(registry, "alice")
    _, held = write(registry, "bob")
    write(registry, None)
    write(registry, "erased")
    registry.erase("erased")
    cut_off = datetime.now(UTC)
    _, recent = write(registry, "carol")
    hold = registry.place_hold("case 7", user_id="bob")

    assert vars(registry.purge(cut_off, dry_run=True)) == {
        "purged": 3,
        "held": 1,
        "damaged": 0,
        "dry_run": True,
    }
    assert len(registry.records()) == 5
    assert registry.purge(cut_off).purged == 3
    assert registry.audit(gone).verdict == "unregistered"
    assert named(registry.audit(held)) + named(registry.audit(recent)) == ["bob", "carol"]
    assert sql("SELECT count(*) FROM bimark_users") == [(2,)]
    assert registry.verify().ok

    with pytest.raises(PolicyError, match="legal hold"):
        registry.erase("bob")
    registry.release_hold(hold.id)
    assert registry.purge(cut_off).purged == 1
    assert registry.verify().ok


def test_a_hold_on_a_period_covers_everyone_in_it(registry):
    write(registry, "before")
    start = datetime.now(UTC)
    write(registry, None)
    write(registry, "during")
    registry.place_hold("inquiry", since=start, until=TOMORROW)
    assert (registry.purge(TOMORROW).purged, len(registry.records())) == (1, 2)
    with pytest.raises(PolicyError):
        registry.erase("during")


def test_an_administrator_cannot_get_a_record_purged(registry, sql):
    write(registry)
    sql("UPDATE bimark_records SET created_at = '2020-01-01T00:00:00.000000Z'")
    assert (registry.purge(datetime(2021, 1, 1, tzinfo=UTC)).damaged, len(registry.records())) == (
        1,
        1,
    )

    hold = registry.place_hold("case 7")
    sql("DELETE FROM bimark_holds")
    with pytest.raises(RegistryError, match=hold.id):
        registry.purge(TOMORROW)
    assert f"hold {hold.id}" in [problem.subject for problem in registry.verify().problems]


@pytest.mark.filterwarnings("ignore::bimark_provenance.EmptyFilterWarning")
@pytest.mark.slow
def test_a_thousand_holds_keep_just_their_own_users(provenance):
    for user in ("leaver", "other", "custodian-7"):
        record(provenance, user)
    for number in range(1001):
        provenance.place_hold("class action", user_id=f"custodian-{number}")
    assert provenance.erase("leaver") == 1
    with pytest.raises(PolicyError):
        provenance.erase("custodian-1000")
    result = provenance.purge(TOMORROW)
    assert (result.purged, result.held) == (2, 1)
    assert [own.user_id for own in provenance.records()] == ["custodian-7"]


@pytest.mark.slow
def test_an_erasure_does_not_keep_writers_waiting_for_a_reader(provenance, home):
    record(provenance, "leaver")
    url = f"sqlite:///{home / 'registry.db'}"
    with (
        ThreadPoolExecutor(1) as pool,
        Database(url).read(),
        warnings.catch_warnings(record=True) as seen,
    ):
        warnings.simplefilter("always")
        erasing = pool.submit(provenance.erase, "leaver")
        with Provenance.open(database_url=url + "?timeout=10") as impatient:
            while not erasing.done():
                record(impatient, "writer")
    assert erasing.result() == 1
    assert any("write-ahead log" in str(warning.message) for warning in seen)


@pytest.fixture
def between_pages(monkeypatch):
    """Give pages two records, and run some actions between one and the next."""
    actions = []
    for module in (erasure, retention):
        monkeypatch.setattr(module, "PAGE", 2)
    monkeypatch.setattr(Database, "yield_to_writers", lambda *_: actions and actions.pop(0)())
    return actions


def test_a_large_erasure_lets_others_write_and_stops_at_a_new_hold(registry, between_pages):
    for _ in range(5):
        record(registry, "alice")
    between_pages += [lambda: record(registry, "alice"), lambda: registry.place_hold("case")]
    with pytest.raises(PolicyError, match="stopped after 4 records"):
        registry.erase("alice")
    assert registry.verify().ok
    registry.release_hold(registry.holds()[0].id)
    assert registry.erase("alice") == 2
    assert {own.user_state for own in registry.records()} == {"erased"}
    registry.report().write(report := io.BytesIO(), "json")
    activity = json.loads(report.getvalue())["activity"]
    assert (activity["erasures"], activity["erased_records"], registry.verify().ok) == (1, 6, True)


def test_a_hold_on_a_later_page_stops_an_erasure_before_it_starts(registry, between_pages):
    for _ in range(4):
        record(registry, "alice")
    registry.place_hold("inquiry", since=registry.record(record(registry, "alice")).created_at)
    with pytest.raises(PolicyError, match="nothing was erased"):
        registry.erase("alice")
    assert len(registry.records(user_id="alice")) == 5


def test_a_hold_that_is_placed_during_a_purge_keeps_the_rest(registry, between_pages):
    for _ in range(5):
        record(registry, "alice")
    between_pages.append(lambda: registry.place_hold("case", user_id="alice"))
    result = registry.purge(TOMORROW)
    assert (result.purged, result.held, len(registry.records())) == (2, 3, 3)
