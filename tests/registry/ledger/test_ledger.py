import copy
import hashlib
import threading
import time

import pytest

from bimark_provenance import PublicKeys, RegistryError, SignatureError
from bimark_provenance.registry.database import Database, tables
from bimark_provenance.registry.ledger import merkle, sealer
from bimark_provenance.registry.records import statements
from bimark_provenance.registry.records.proofs import verify_proof
from tests.support.processes import eventually, python
from tests.support.writer import language, named, write

# The test vectors of Certificate Transparency's reference implementation.
CT_LEAVES = ["", "00", "10", "2021", "3031", "40414243", "5051525354555657"]
CT_LEAVES += ["606162636465666768696a6b6c6d6e6f"]
CT_ROOT = "5dc9da79a70659a9ad559cb701ded9a2ab9d823aad2f4960cfe370eff4604328"


def tree_hash(entries):
    """The recursive definition in RFC 9162, section 2.1.1."""
    if len(entries) == 1:
        return hashlib.sha256(b"\0" + entries[0]).digest()
    split = 1 << (len(entries) - 1).bit_length() - 1
    return hashlib.sha256(b"\1" + tree_hash(entries[:split]) + tree_hash(entries[split:])).digest()


def test_the_tree_and_its_paths_follow_rfc_9162():
    entries = [bytes.fromhex(leaf) for leaf in CT_LEAVES] + [bytes([n]) for n in range(30)]
    assert tree_hash(entries[:8]).hex() == CT_ROOT

    def subtrees(level, position):
        return tree_hash(entries[position << level : position + 1 << level])

    tree = merkle.Frontier()
    for size, entry in enumerate(entries, start=1):
        tree.append(merkle.leaf_hash(entry))
        assert tree.root() == tree_hash(entries[:size]) == merkle.frontier(subtrees, 0, size).root()
        for position in range(size):
            leaf, path = (
                merkle.leaf_hash(entries[position]),
                merkle.inclusion_path(subtrees, position, size),
            )
            assert merkle.root_from_path(leaf, position, size, path) == tree.root()
            assert merkle.root_from_path(leaf, position, size, [*path, leaf]) is None


@pytest.fixture
def sealed(registry):
    """Alice's record id and text, in a sealed registry that also holds Bob's."""
    record_id, text = write(registry, "alice", tags={"a": 1})
    for _ in range(9):
        write(registry, "bob", tokens=30)
    registry.seal()
    assert registry.verify().ok
    return record_id, text


BOB = "(SELECT max(seq) FROM bimark_users)"
LAST = "(SELECT max(seq) FROM bimark_records)"
FIRST_INDEXED = "(SELECT min(record_seq) FROM bimark_passages)"
EDITS = {
    "model_id = 'another'": "contents_altered",
    "created_at = '2026-01-01T00:00:00.000000Z'": "contents_altered",
    "strength = 1": "contents_altered",
    "tags = '{}'": "details_altered",
    "fingerprints = NULL": "contents_altered",
    f"user_seq = {BOB}": "user_repointed",
    "user_seq = NULL": "user_repointed",
    "user_seq = NULL, tags = NULL, prompt_digest = NULL, erasure_stamp = stamp": "user_repointed",
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_record_is_named_and_never_presented_as_sound(registry, sealed, sql, edit):
    record_id, text = sealed
    sql(f"UPDATE bimark_records SET {edit} WHERE id = :id", id=record_id)
    [problem] = registry.verify().problems
    assert (problem.code, problem.subject) == (EDITS[edit], f"record {record_id}")
    assert problem.kind == ("re-pointed" if edit.startswith("user_seq") else "altered")
    result = registry.audit(text)
    assert (result.verdict, result.matches) == ("inconclusive", [])
    assert result.damaged_records == {record_id: [f"{problem.kind}: {problem.detail}"]}
    assert result.to_dict()["damage_codes"] == {record_id: [EDITS[edit]]}
    assert result.to_dict()["note_codes"] == ["damaged_record", "restore_record"]
    assert registry.records()[-1].to_dict()["problem_codes"] == [EDITS[edit]]
    assert (registry.records()[-1].user_id, registry.records()[-1].user_state) == (None, "withheld")


@pytest.mark.parametrize(
    "column", ["created_at", "block_1", "stamp", "key_id", "sampling", "fingerprints"]
)
def test_nonsense_in_a_sqlite_column_is_named_too(provenance, sql, column):
    record_id, text = write(provenance, "alice")
    _, other = write(provenance, "bob")
    sql(f"UPDATE bimark_records SET {column} = 'nonsense' WHERE id = :id", id=record_id)
    assert [problem.subject for problem in provenance.verify().problems] == [f"record {record_id}"]
    assert named(provenance.audit(text)) == []
    assert named(provenance.audit(other)) == ["bob"]


def test_moving_a_message_or_a_user_row_blames_nobody(registry, sealed, sql):
    record_id, text = sealed
    sql(f"UPDATE bimark_users SET box = (SELECT box FROM bimark_users WHERE seq = {BOB})")
    assert named(registry.audit(text)) == []

    [blocks] = sql(
        "SELECT block_0, block_1, block_2, block_3 FROM bimark_records WHERE id = :id", id=record_id
    )
    sql("DELETE FROM bimark_records WHERE id = :id", id=record_id)
    moved = ", ".join(f"block_{index} = {value}" for index, value in enumerate(blocks))
    sql(f"UPDATE bimark_records SET {moved} WHERE seq = (SELECT min(seq) FROM bimark_records)")
    sql(f"UPDATE bimark_passages SET record_seq = {LAST} WHERE record_seq = {FIRST_INDEXED}")
    assert named(registry.audit(text)) == []


def test_deleted_and_inserted_records_are_named(registry, sealed, sql, database_url):
    forged = "00000000-0000-7000-8000-000000000000"
    with Database(database_url).write() as connection:
        row = connection.execute(tables.records.select().limit(1)).one()._asdict()
        connection.execute(
            tables.records.insert(), row | {"seq": 99, "id": forged, "exclusive": None}
        )
    sql("DELETE FROM bimark_records WHERE id = :id", id=sealed[0])
    found = {(problem.kind, problem.subject) for problem in registry.verify().problems}
    assert found == {("inserted", f"record {forged}"), ("deleted", f"record {sealed[0]}")}


@pytest.mark.parametrize(
    ("statement", "subject"),
    [
        ("DELETE FROM bimark_leaves WHERE position = 3", "ledger entry 3"),
        (
            "UPDATE bimark_nodes SET hash = (SELECT digest FROM bimark_leaves WHERE position = 0)",
            "ledger tree",
        ),
        ("DELETE FROM bimark_checkpoints", "ledger entries"),
        ("UPDATE bimark_checkpoints SET envelope = 'x' || envelope", "checkpoint"),
        ("UPDATE bimark_events SET actor = 'someone else'", "event"),
        ("DELETE FROM bimark_events", "event"),
        (f"DELETE FROM bimark_passages WHERE record_seq = {FIRST_INDEXED}", "passage index"),
        ("UPDATE bimark_schemes SET definition = replace(definition, 'coded', 'other')", "scheme"),
        ("DELETE FROM bimark_tokenizers", "tokenizer"),
    ],
)
def test_damage_to_any_other_table_is_named(registry, sealed, sql, statement, subject):
    sql(statement)
    assert any(subject in problem.subject for problem in registry.verify().problems)


def test_even_a_key_holder_cannot_edit_a_sealed_record(registry, sealed, database_url):
    record_id, text = sealed
    with Database(database_url).write() as connection:
        own = tables.records.c.id == record_id
        row = connection.execute(tables.records.select().where(own)).one()._asdict() | {
            "strength": 2.0
        }
        scheme = connection.execute(tables.schemes.select()).one().digest
        digest = statements.statements_of(row, scheme)[1]["finish"]
        stamp = registry.keyring_store.load().stamp("record", digest.hex())
        connection.execute(tables.records.update().where(own).values(strength=2.0, stamp=stamp))
        leaf = tables.leaves.update().filter_by(entry_id=record_id, kind="finish")
        connection.execute(leaf.values(digest=digest))
    assert not registry.verify().ok
    assert registry.audit(text).matches == []


def test_a_rollback_shows_against_an_exported_checkpoint(registry, sealed, sql):
    early = registry.seal()
    size = registry.verify().sealed
    record_id, _ = write(registry, "carol", text="")
    late = registry.seal()
    assert registry.verify([early, late]).ok

    sql("DELETE FROM bimark_records WHERE id = :id", id=record_id)
    sql(f"DELETE FROM bimark_leaves WHERE position >= {size}")
    sql(f"DELETE FROM bimark_checkpoints WHERE size > {size}")
    assert registry.verify([early]).ok
    assert [problem.kind for problem in registry.verify([late]).problems] == ["rolled back"]
    for _ in range(3):  # Growing past the checkpoint again does not hide it.
        write(registry)
    registry.seal()
    assert [problem.kind for problem in registry.verify([late]).problems] == ["rolled back"]


def test_sealing_refuses_to_sign_over_an_altered_tree(registry, sealed, sql):
    sql("UPDATE bimark_leaves SET kind = 'other' WHERE position = 20")
    write(registry)
    with pytest.raises(RegistryError, match="does not match"):
        registry.seal()
    assert len(registry.records()) == 11


def test_a_proof_verifies_with_only_the_public_key(registry, sealed):
    unfinished = registry.start(
        model_id="m", user_id=None, prompt="", tokenizer=language().tokenizer
    )
    keys = PublicKeys(copy.deepcopy(registry.public_keys().jwks))
    assert verify_proof(keys, registry.prove(unfinished.record_id)).size == 22

    proof = registry.prove(sealed[0])
    assert (verify_proof(keys, proof).size, proof["user"]["id"]) == (22, "alice")
    for part, name, value in [
        ("user", "id", "bob"),
        ("start", "model_id", "x"),
        ("finish", "strength", 1),
    ]:
        with pytest.raises(SignatureError):
            verify_proof(keys, proof | {part: proof[part] | {name: value}})


def test_records_are_sealed_with_no_one_asking(registry, monkeypatch):
    monkeypatch.setattr(sealer, "DELAY_SECONDS", 0.05)
    write(registry)
    assert eventually(lambda: registry.verify().sealed == 3)


def test_writes_during_a_slow_seal_start_no_more_seals_and_are_sealed_next(provenance, monkeypatch):
    """Each seal takes a connection, so a pile of them would leave none for the writers."""
    seal, started, may_end = sealer.seal, [], threading.Event()

    def slow_seal(*stores):
        started.append(seal(*stores))
        may_end.wait()

    monkeypatch.setattr(sealer, "DELAY_SECONDS", 0.001)
    monkeypatch.setattr(sealer, "seal", slow_seal)
    try:
        write(provenance, tokens=5)
        eventually(lambda: started)
        for _ in range(5):
            write(provenance, tokens=5)
            time.sleep(0.02)
        assert len(started) == 1
    finally:
        may_end.set()
    assert eventually(lambda: provenance.verify().sealed == 13)


def test_a_short_lived_process_seals_as_it_exits(provenance):
    script = "import bimark_provenance as b\n"
    script += "b.Provenance.open().start(model_id='m', user_id='u', prompt='')"
    assert python(script).wait() == 0
    assert (provenance.verify().sealed, provenance.verify().unsealed) == (2, 0)


def test_a_postgresql_writer_does_not_wait_for_a_sealer(postgres):
    from bimark_provenance import Provenance

    url = postgres.new_database()
    provenance = Provenance.open(database_url=url + "?options=-c%20lock_timeout%3D200")
    write(provenance)
    with Database(url).write() as sealing:
        sealing.exec_driver_sql("LOCK bimark_leaves, bimark_nodes, bimark_checkpoints")
        sealing.exec_driver_sql("DELETE FROM bimark_queue")
        write(provenance)
        sealing.rollback()
    assert provenance.verify().records == 2


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM bimark_checkpoints",
        "UPDATE bimark_checkpoints SET envelope = 'x' || envelope",
        "DELETE FROM bimark_leaves",
    ],
)
def test_an_intact_row_that_the_ledger_does_not_prove_is_not_traceable(registry, sql, statement):
    write(registry)
    registry.seal()
    records = registry.records()
    assert [it.traceable for it in registry.traceability(records)] == [True]
    sql(statement)
    assert [it.why_not for it in registry.traceability(records)] == ["damaged"]
