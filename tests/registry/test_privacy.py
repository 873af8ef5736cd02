from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from bimark_provenance import PolicyError, RegistryError
from bimark_provenance.registry.proofs import verify_proof
from tests.support.writer import language, named, write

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
        record = result.matches[0].record
        assert (result.verdict, record.user_state, record.user_id) == (verdict, "erased", None)
        assert (record.tags, record.run_id, record.group_id, record.prompt_digest) == (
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
