import csv
import io
import json

import pytest

from tests.support.writer import record

TAGS = {"email": "zoë@example.org", "odd": "\ud800\0"}


@pytest.mark.parametrize("user", ["zoë", None])
def test_tags_and_reasons_are_read_with_the_keys_and_not_from_a_dump(registry, sql, user):
    record_id = record(registry, user, tags=TAGS)
    registry.place_hold("The case of Zoë Marsh", user_id=user)
    registry.rotate_key()

    dump = repr([sql(f"SELECT * FROM bimark_{name}") for name in ("records", "holds", "events")])
    assert "example" not in dump
    assert "Marsh" not in dump
    assert registry.record(record_id).tags == TAGS
    assert [hold.reason for hold in registry.holds()] == ["The case of Zoë Marsh"]
    registry.report(show_users=True).write(file := io.BytesIO(), "csv")
    [row] = csv.DictReader(io.StringIO(file.getvalue().decode("utf-8-sig")))
    assert json.loads(row["tags"]) == TAGS
    assert registry.verify().ok


def test_tags_cannot_be_moved_to_another_record(registry, sql):
    first, second = (record(registry, "zoë", tags={"n": n}) for n in range(2))
    tags = "(SELECT tags FROM bimark_records WHERE id = :first)"
    sql(f"UPDATE bimark_records SET tags = {tags} WHERE id = :second", first=first, second=second)
    moved = registry.record(second)
    assert (moved.tags, moved.problem_codes) == ({}, ("details_altered",))


def test_the_size_of_stored_tags_does_not_give_a_names_length(provenance, sql):
    for name in ("Al", "Alexandra Marsh"):
        record(provenance, tags={"name": name})
    assert len(sql("SELECT DISTINCT length(tags) FROM bimark_records")) == 1
