"""However processes fork and end, each acknowledged record is there afterwards."""

import os
import signal
import subprocess

import pytest

from bimark_provenance import Provenance
from bimark_provenance.registry.ledger import sealer
from tests.support.processes import eventually, python
from tests.support.writer import record

OPENING = """
import atexit, multiprocessing, os, signal, sys, threading, time
from bimark_provenance import Provenance
from bimark_provenance.registry import sealer
from tests.support.writer import record
sealer.DELAY_SECONDS = 3600
sealer.TERMINATION_SECONDS = 60
"""


def play(scene):
    """The lines that a scene and all its descendants print."""
    with python(f"from tests.support import forking; forking.{scene}") as process:
        lines = process.stdout.read().splitlines()
    assert process.returncode in (0, -signal.SIGKILL)
    return lines


@pytest.mark.parametrize(
    "scene",
    [
        "parent_exits",
        "parent_is_killed",
        "fork_from_c",
        "fork_while_another_thread_reads",
        "fork_inside_a_read",
        "child_outlives_the_log",
        "fork_while_locks_are_held",
    ],
)
def test_no_order_of_fork_close_and_kill_loses_a_sqlite_record(provenance, scene):
    acknowledged = play(f"{scene}()")
    assert sorted(record.id for record in provenance.records()) == sorted(acknowledged)
    assert (len(acknowledged), provenance.verify().ok) == (12, True)


def test_a_child_forked_in_mid_write_refuses_and_the_parent_goes_on(provenance):
    first, refusal, last = play("fork_in_mid_write()")
    assert "forked in the middle of a write" in refusal
    assert [record.id for record in provenance.records()] == [last, first]


def test_writers_that_are_forked_and_killed_at_random_lose_nothing(registry):
    acknowledged = play(f"crashes({os.environ.get('CRASH_SEED', '1')!r})")
    completed = {record.id for record in registry.records() if record.status == "completed"}
    assert [line for line in acknowledged if line not in completed] == []
    assert len(acknowledged) > 25
    record(registry)
    registry.close()
    found = registry.verify()
    assert (found.problems, found.unsealed) == ([], 0)


ENDINGS = {
    "multiprocessing": (
        "worker = multiprocessing.get_context('fork').Process("
        "target=lambda: record(Provenance.open())); worker.start(); worker.join(); os._exit(0)",
        0,
    ),
    "SIGTERM": ("record(Provenance.open()); signal.raise_signal(15); os._exit(1)", -15),
    "SIGTERM after a thread wrote": (
        "thread = threading.Thread(target=record, args=[Provenance.open()])\n"
        "thread.start(); thread.join(); signal.raise_signal(15); os._exit(1)",
        -15,
    ),
    "SIGTERM in mid-write": (
        "record(own := Provenance.open())\n"
        "with own._registry.database.write(): signal.raise_signal(15)\n"
        "os._exit(1)",
        -15,
    ),
    "the application's own handler": (
        "record(Provenance.open())\n"
        "before = signal.signal(15, lambda *given: (before(*given), sys.exit(7)))\n"
        "signal.raise_signal(15)",
        7,
    ),
    "a write in the last exit handler": (
        "atexit._clear(); atexit.register(record, Provenance.open()); "
        "atexit.register(sealer._seal_at_exit)",
        0,
    ),
    "no thread can start": (
        "def refuse(_): raise RuntimeError('no new thread at interpreter shutdown')\n"
        "threading.Thread.start = refuse; record(Provenance.open()); os._exit(0)",
        0,
    ),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_process_seals_on_its_way_out(provenance, ending):
    provenance.initialize()
    provenance.close()
    script, exit_code = ENDINGS[ending]
    assert python(OPENING + script).wait() == exit_code
    assert (provenance.verify().sealed, provenance.verify().unsealed) == (3, 0)


def test_a_seal_that_cannot_finish_does_not_keep_a_process_from_ending(provenance):
    script = "sealer.TERMINATION_SECONDS = 0.1; record(Provenance.open()); print(flush=True)\n"
    with python(OPENING + script + "sys.stdin.read()", stdin=subprocess.PIPE) as process:
        process.stdout.readline()
        with provenance._registry.database.write():
            process.terminate()
            assert process.wait(25) == -signal.SIGTERM  # Its own wait for the lock is longer.
    assert provenance.verify().unsealed == 3


@pytest.mark.parametrize("action", [Provenance.initialize, Provenance.check])
def test_the_next_process_seals_what_a_killed_one_left(provenance, action):
    python(OPENING + "record(Provenance.open()); os.kill(os.getpid(), 9)").wait()
    assert provenance.verify().unsealed == 3
    action(provenance)
    provenance.close()
    assert provenance.verify().unsealed == 0


def test_a_seal_that_failed_is_tried_again(provenance, break_on, sql, monkeypatch, caplog):
    record(provenance)
    break_on("INSERT ON bimark_checkpoints")
    monkeypatch.setattr(sealer, "DELAY_SECONDS", 0.2)
    provenance.close()
    assert "Sealing is postponed" in caplog.text
    sql("DROP TRIGGER t")
    assert eventually(lambda: provenance.verify().sealed == 3)
