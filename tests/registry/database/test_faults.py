"""Real faults. After each, delivered text has its record and the ledger verifies."""

import json
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from bimark_provenance import Provenance, RegistryError
from bimark_provenance.registry.database import Database
from tests.support.postgres import Postgres, read_only_url
from tests.support.processes import python
from tests.support.writer import named, write

# They are forked before anything is opened, which saves each of them the imports.
WRITERS = """
import json, multiprocessing
from bimark_provenance import Provenance
from bimark_provenance.registry.ledger import sealer
from tests.support.writer import language, write
sealer.DELAY_SECONDS = 0.02
language()
forking = multiprocessing.get_context("fork")
ready, delivered = forking.Barrier(8), forking.SimpleQueue()

def work():
    ready.wait()
    provenance = Provenance.open(profile="coded:8")
    delivered.put([write(provenance, f"user-{n % 3}", tokens=5)[0] for n in range(25)])

writers = [forking.Process(target=work) for _ in range(8)]
for writer in writers:
    writer.start()
for writer in writers:
    writer.join()
assert [writer.exitcode for writer in writers] == [0] * 8
print(json.dumps([record_id for _ in writers for record_id in delivered.get()]))
"""
STREAMER = """
import sys
from bimark_provenance import BiMarkLLM
llm = BiMarkLLM(model=sys.argv[1], max_tokens=500)
for chunk in llm.stream("Go", {"metadata": {"user_id": "alice"}}):
    print(chunk, flush=True)
    sys.stdin.readline()
"""
SEALER = """
import os, signal
import sqlalchemy as sa
from bimark_provenance import Provenance

@sa.event.listens_for(sa.Engine, "before_cursor_execute")
def die(connection, cursor, statement, *rest):
    if statement.startswith("DELETE FROM bimark_queue"):
        os.kill(os.getpid(), signal.SIGKILL)

Provenance.open().seal()
"""


def test_eight_processes_starting_at_once_share_one_key_and_never_a_message(database_url):
    # 200 records in 256 messages make collisions certain.
    writers = python(WRITERS)
    delivered = json.loads(writers.stdout.read())
    assert writers.wait() == 0

    provenance = Provenance.open()
    records, verification = provenance.records(), provenance.verify()
    assert sorted(record.id for record in records) == sorted(delivered)
    assert len({record.message for record in records}) == 200
    assert (len(provenance.keys()), len({record.pseudonym for record in records})) == (1, 3)
    assert (verification.ok, verification.sealed) == (True, 401)


def test_text_streamed_before_a_kill_is_attributed(provenance, tiny_folder):
    streamer = python(STREAMER, tiny_folder, stdin=subprocess.PIPE)
    streamer.stdin.write("\n" * 99)
    streamer.stdin.flush()
    text = "".join(streamer.stdout.readline().rstrip("\n") for _ in range(100))
    streamer.kill()
    streamer.wait()
    [match] = provenance.audit(text).matches
    assert (match.record.user_id, match.record.status, match.verbatim) == ("alice", "started", None)
    provenance.seal()
    assert provenance.verify().ok


def test_a_kill_in_mid_seal_loses_nothing(registry, monkeypatch):
    monkeypatch.setattr("bimark_provenance.registry.ledger.sealer.DELAY_SECONDS", 3600)
    for _ in range(10):
        write(registry, tokens=5)
    assert python(SEALER).wait() == -signal.SIGKILL
    assert (registry.verify().ok, registry.verify().unsealed) == (True, 21)
    registry.seal()
    assert (registry.verify().ok, registry.verify().sealed) == (True, 21)


def test_a_locked_database_fails_the_call_and_then_recovers(database_url):
    sqlite = database_url.startswith("sqlite")
    impatient = "?timeout=0.2" if sqlite else "?options=-c%20lock_timeout%3D200"
    provenance = Provenance.open(database_url=database_url + impatient)
    write(provenance)
    with Database(database_url).write() as connection:
        if not sqlite:
            connection.exec_driver_sql("LOCK bimark_records")
        with pytest.raises(RegistryError, match="lock"):
            write(provenance)
    write(provenance)
    assert (provenance.verify().ok, provenance.verify().records) == (True, 2)


def test_a_read_only_database_fails_generation_but_can_be_audited(registry, database_url):
    _, text = write(registry)
    registry.close()
    read_only = Provenance.open(database_url=read_only_url(database_url))
    with pytest.raises(RegistryError, match=r"read-?only"):
        write(read_only)
    result = read_only.audit(text)
    assert named(result) == ["alice"]
    assert "not logged" in result.notes[0]
    with pytest.raises(RegistryError):
        read_only.audit(text, must_log=True)
    assert read_only.verify().ok


def test_a_registry_file_that_vanishes_stops_generation(provenance, home):
    write(provenance)
    (home / "registry.db").unlink()
    with pytest.raises(RegistryError, match="removed"):
        write(provenance)


@contextmanager
def small_disk():
    with tempfile.TemporaryDirectory() as folder:
        mount = ["mount", "-t", "tmpfs", "-o", "size=24m", "tmpfs", folder]
        if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
            pytest.skip("Filling a real disk needs the right to mount a tmpfs.")
        try:
            yield Path(folder)
        finally:
            subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
def test_a_full_disk_fails_the_call_and_loses_nothing(kind, request):
    with small_disk() as disk:
        url = f"sqlite:///{disk}/registry.db"
        if kind == "postgresql":
            server = request.getfixturevalue("postgres")
            server.own(disk)
            server.execute(f"CREATE TABLESPACE small LOCATION '{disk}'")
            url = server.new_database("TABLESPACE small")
        provenance = Provenance.open(database_url=url)
        delivered = [write(provenance)]
        with pytest.raises(OSError, match="No space"):
            (disk / "ballast").write_bytes(bytes(25 * 2**20))
        with pytest.raises(RegistryError, match=r"full|No space|I/O"):
            delivered.extend(write(provenance) for _ in range(500))
        (disk / "ballast").unlink()

        delivered.append(write(provenance))
        assert {record_id for record_id, _ in delivered} <= {
            record.id for record in provenance.records()
        }
        provenance.close()
        assert provenance.verify().ok
        if kind == "postgresql":
            server.execute(f"DROP DATABASE {url.rpartition('/')[2]} WITH (FORCE)")
            server.execute("DROP TABLESPACE small")


def test_postgresql_can_crash_and_restart_under_a_running_process():
    with Postgres() as server, Provenance.open(database_url=server.new_database()) as provenance:
        _, before = write(provenance, "alice")
        underway = provenance.start(model_id="m", user_id="bob", prompt="")
        server.stop()
        with pytest.raises(RegistryError, match="cannot be used"):
            write(provenance)
        server.start()
        underway.finish("It survived.")
        server.stop()
        server.start()  # This time no call fails, though the pool holds a dead connection.
        _, after = write(provenance, "carol")
        assert named(provenance.audit(before + after)) in (["alice", "carol"], ["carol", "alice"])
        assert (provenance.verify().ok, provenance.verify().records) == (True, 3)
