import pytest

from bimark_provenance import InputError
from tests.support.processes import bimark
from tests.support.writer import human_text, record

LAST = "(SELECT max(seq) FROM bimark_records)"


@pytest.fixture
def checkpoint(registry):
    """Twenty records come before it. After it come one's finish, and ten more with an erasure."""
    for _ in range(19):
        record(registry)
    still_open = registry.start(model_id="m", user_id="alice", prompt="")
    checkpoint = registry.seal()
    still_open.finish("Late.")
    for number in range(10):
        record(registry, f"user {number}")
    registry.erase("alice")
    registry.seal()
    return checkpoint


def test_it_reads_only_what_is_new_and_says_so(registry, checkpoint, tmp_path):
    record(registry)
    found = registry.verify([checkpoint], only_new=True)
    assert (found.problems, found.records, found.events, found.trusted) == ([], 12, 1, 40)
    (tmp_path / "kept").write_text(registry.seal())
    said = bimark("verify", "--checkpoint", tmp_path / "kept", "--only-new").stdout
    assert "OK. Checked 0 records" in said
    assert "were not read again" in said
    with pytest.raises(InputError, match="takes a checkpoint"):
        registry.verify(only_new=True)


@pytest.mark.parametrize(
    ("statement", "code"),
    [
        (f"UPDATE bimark_records SET model_id = 'x' WHERE seq = {LAST}", "contents_altered"),
        ("UPDATE bimark_records SET finish_reason = 'x' WHERE seq = 20", "contents_altered"),
        (f"DELETE FROM bimark_records WHERE seq = {LAST}", "row_deleted"),
        ("DELETE FROM bimark_events WHERE kind = 'erasure'", "row_deleted"),
        ("UPDATE bimark_leaves SET kind = 'event' WHERE position = 45", "entries_altered"),
        ("DELETE FROM bimark_nodes WHERE position = 2", "tree_altered"),
        ("DELETE FROM bimark_nodes WHERE position = 0", "ledger_rewritten"),
        ("DELETE FROM bimark_leaves WHERE position > 30", "ledger_truncated"),
    ],
)
def test_it_finds_what_was_done_since(registry, checkpoint, sql, statement, code):
    sql(statement)
    assert code in [it.code for it in registry.verify([checkpoint], only_new=True).problems]


def test_a_row_with_no_entry_is_found_though_the_ledger_has_not_grown(registry, checkpoint, sql):
    newest = registry.seal()
    record(registry)
    sql("DELETE FROM bimark_queue")
    assert [it.code for it in registry.verify([newest], only_new=True).problems] == [
        "not_in_ledger"
    ]


def test_the_derived_tables_are_compared_across_pages(registry, checkpoint, sql, monkeypatch):
    monkeypatch.setattr("bimark_provenance.registry.integrity.verify._ROWS_PER_FETCH", 2)
    record(registry, "bob", human_text(100))
    assert registry.verify().ok
    assert registry.verify([checkpoint], only_new=True).ok
    sql("DELETE FROM bimark_passages WHERE hash = (SELECT max(hash) FROM bimark_passages)")
    assert [it.code for it in registry.verify().problems] == ["index_altered"]
