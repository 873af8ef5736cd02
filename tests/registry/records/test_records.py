import json
import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from enum import Enum

import numpy as np
import pytest
import sqlalchemy as sa

from bimark_provenance import InputError, Provenance, RecordFilter
from bimark_provenance.audit.watermark.schemes import passing_messages
from bimark_provenance.registry.database import Database, tables
from bimark_provenance.registry.records import finder, message_index
from bimark_provenance.registry.records.statements import message_columns
from bimark_provenance.watermark import MessageScores, ScoreTables, Votes
from tests.support.writer import language, named, write

AWKWARD_IDS = ["Zoë 张", "'; DROP TABLE bimark_records; --", "a\x00b", "%", "\ud83d", " padded "]


def test_a_record_holds_what_the_call_said(registry):
    before = datetime.now(UTC)
    details = {
        "sampling": {"temperature": 0.8},
        "run_id": "run-1",
        "tags": {"team": "ä"},
        "prompt_tokens": 3,
    }
    record = registry.record(write(registry, "alice", tokens=90, **details)[0])
    assert {name: getattr(record, name) for name in details} == details
    assert before <= record.created_at <= record.finished_at <= datetime.now(UTC)
    assert (record.user_id, record.model_id, record.status) == ("alice", "stand-in", "completed")
    assert (record.completion_tokens, record.strength, record.watermarked) == (90, 64.0, True)
    assert (record.profile["name"], record.tokenizer) == ("coded", language().tokenizer.digest)
    assert json.loads(json.dumps(record.to_dict()))["created_at"].endswith("Z")


def test_the_database_holds_no_prompt_output_user_or_audited_text(registry, sql):
    _, text = write(registry, "alice@example.org", prompt="the secret prompt")
    registry.audit(f"a confidential preamble {text}")
    registry.log_access("records", user_id="alice@example.org")
    registry.seal()
    cells = [
        cell
        for name in tables.metadata.tables
        for row in sql(f"SELECT * FROM {name}")
        for cell in row
    ]
    dump = b" ".join(
        bytes(c) if isinstance(c, bytes | memoryview) else str(c).encode() for c in cells
    )
    for secret in ("alice@", "secret prompt", "confidential", text[:20], text[-20:]):
        assert secret.encode() not in dump


def test_any_user_id_is_kept_exactly(registry):
    for user_id in AWKWARD_IDS:
        write(registry, user_id, tokens=1)
    for user_id in AWKWARD_IDS:
        assert [record.user_id for record in registry.records(user_id=user_id)] == [user_id]
    assert registry.records(user_id="padded") == []


@pytest.mark.parametrize(
    "bad",
    [
        {"user_id": "x" * 2000},
        {"model_id": "a\x00"},
        {"tags": {"a": object()}},
        {"tags": {"a": "x" * 20000}},
    ],
)
def test_bad_metadata_is_refused_before_anything_is_recorded(provenance, bad):
    with pytest.raises(InputError):
        write(provenance, **bad)
    assert provenance.records() == []


def test_records_filter_by_user_model_and_time_across_pages(registry, monkeypatch):
    monkeypatch.setattr(finder, "PAGE", 2)
    ids = [write(registry, user, model_id=model, tokens=1)[0] for user in "ab" for model in "xyy"]
    every = registry.records()
    assert [record.id for record in every] == ids[::-1]
    assert [record.id for record in registry.records(user_id="a", model_id="y")] == ids[2:0:-1]
    assert registry.records(since=every[3].created_at, until=every[1].created_at) == every[2:4]
    assert list(registry.iter_records(limit=3, after=every[0].id)) == every[1:4]
    with pytest.raises(InputError, match="time zone"):
        RecordFilter(since=datetime.now(UTC).replace(tzinfo=None))


def test_one_tenant_never_sees_anothers_records(registry):
    acme, other = registry.for_tenant("acme"), registry.for_tenant("other")
    record_id, text = write(acme, "alice")
    write(other, "alice")
    assert named(acme.audit(text)) == ["alice"]
    assert other.audit(text).verdict == registry.audit(text).verdict == "no_evidence"
    assert other.lookup(acme.record(record_id).message) == []
    assert record_id not in {record.id for record in other.records(user_id="alice")}
    assert record_id not in json.dumps([event.to_dict() for event in other.events()])
    for peek in (other.record, other.prove):
        with pytest.raises(InputError, match="no record"):
            peek(record_id)
    assert other.erase("alice") == 1
    assert other.purge(datetime.now(UTC) + timedelta(1)).purged == 1
    assert named(acme.audit(text)) == ["alice"]


def test_lookup_tolerates_wrong_bits_and_states_the_bound(registry, monkeypatch):
    monkeypatch.setattr(message_index, "SCAN_LIMIT", 0)
    record_id = [write(registry, user, tokens=1)[0] for user in "abc"][1]
    damaged = f"{int(registry.record(record_id).message, 16) ^ 0x0003_0300_0010_8000:016x}"
    [match] = registry.lookup(damaged)
    assert (match.record.id, match.wrong_bits, match.within_alpha) == (record_id, 6, True)
    assert match.false_match_bound == pytest.approx(3 * 83_278_001 / 2**64, abs=0)
    assert registry.lookup(damaged, wrong_bits=5) == []
    with pytest.raises(InputError, match="leading zeros"):
        registry.lookup("abc")


@pytest.mark.parametrize("profile", ["coded", "paper"])
def test_indexed_search_returns_exactly_what_a_full_scan_does(database_url, profile):
    provenance, tongue, rng = Provenance.open(profile=profile), language(), random.Random(0)
    mark = provenance.start(model_id="m", user_id=None, prompt="", tokenizer=tongue.tokenizer).mark
    bits = mark.prf.profile.message_bits
    # Near misses of the true message, among enough others to take the indexed path.
    near = {mark.message ^ rng.getrandbits(16) << rng.randrange(bits - 15) for _ in range(300)}
    others = (near | {rng.getrandbits(bits) for _ in range(message_index.SCAN_LIMIT)}) - {
        mark.message
    }
    database = Database(database_url)
    with database.write() as connection:
        row = connection.execute(tables.records.select()).one()._asdict()
        del row["seq"]
        ids = (f"00000000-0000-0000-0000-{index:012x}" for index in range(len(others)))
        copies = [
            row | message_columns(m) | {"id": id_} for m, id_ in zip(others, ids, strict=True)
        ]
        connection.execute(sa.insert(tables.records), copies)
    every = np.array([mark.message, *others], dtype=np.uint64)

    with database.read() as connection:
        index = message_index.MessageIndex(connection, row["scheme_id"])
        assert index.count == len(every) > message_index.SCAN_LIMIT
        for marker, tokens, rank in [
            (mark.marker(), 60, 1),
            (mark.marker(), 20, 200),
            (None, 60, 20),
        ]:
            ids = tongue.tokenizer.encode(tongue.sample(marker, tokens, rng)).ids
            scores = MessageScores(ScoreTables.of(Votes.read(mark.prf, ids)))
            levels = scores.levels(every)
            bar = np.sort(levels)[-rank]
            scanned, p_value = set(every[levels >= bar].tolist()), scores.share_at_least(bar)
            assert set(passing_messages(scores, index, p_value)) == scanned
    provenance.close()


def counted(provenance, count):
    recording = provenance.start(model_id="m", user_id="u", prompt="", prompt_tokens=count)
    recording.finish("Text.", completion_tokens=count)
    record = provenance.record(recording.record_id)
    return record.prompt_tokens, record.completion_tokens, record.problems


def test_a_count_of_any_type_is_stored_as_it_is_stamped(registry):
    for count in (12.0, "12", " 12.0 ", np.int64(12), np.float32(12), Decimal(12)):
        assert counted(registry, count) == (12, 12, ())
    for count in (12.5, "many", -1, True, float("nan"), float("inf"), 2**31, 10**400, [12]):
        with pytest.warns(UserWarning, match="is not a count"):
            assert counted(registry, count) == (None, None, ())
    assert registry.verify().ok


def test_names_of_any_type_are_stored_as_they_are_stamped(registry):
    name = Enum("Name", {"MEMBER": "value"}, type=str).MEMBER
    tenant = registry.for_tenant(name)
    for given in ({"unmarked_reason": name, "run_id": name}, {"unmarked_reason": 1, "run_id": 0}):
        tenant.start(model_id=name, user_id=name, prompt="", **given).finish("", finish_reason=name)
    stored = [(r.tenant, r.model_id, r.finish_reason, r.user_id) for r in tenant.records()]
    assert (stored, registry.verify().ok) == ([("value",) * 4] * 2, True)


def test_an_empty_period_is_explained_in_the_time_zone_asked_for(provenance):
    created_at = provenance.record(write(provenance, tokens=1)[0]).created_at
    local = created_at + timedelta(hours=2)
    with pytest.raises(InputError, match=f"run from {local:%Y-%m-%d %H:%M} "):
        provenance.check_filter(RecordFilter(until=created_at), time_zone="+02:00")
