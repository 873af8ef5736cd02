"""Scenes that fork and die, each to be run in a process of its own.

A scene prints the id of each record once its commit has been acknowledged.
"""

import ctypes
import os
import random
import signal
import sys
import threading
import time
import traceback

from bimark_provenance import Provenance, RegistryError
from bimark_provenance.base import forks
from bimark_provenance.registry.ledger import sealer
from tests.support.writer import record

_HUNG_SECONDS = 90


def acknowledge(provenance, count=1, user="alice"):
    for _ in range(count):
        os.write(1, f"{record(provenance, user)}\n".encode())


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def child(work, fork=os.fork):
    """Run ``work`` in a child, which prints its traceback if it fails and is ended if it hangs."""
    if pid := fork():
        return pid
    try:
        signal.alarm(_HUNG_SECONDS)
        work()
    except BaseException:
        os.write(1, traceback.format_exc().encode())
    finally:
        os._exit(0)


def after_parent(work, fork=os.fork):
    """Fork a child that writes once, waits for its parent to end, and then does ``work``."""
    (ready, is_ready), (parent_ended, parent_lives) = os.pipe(), os.pipe()

    def run():
        os.close(parent_lives)
        own = Provenance.open()
        acknowledge(own)
        os.close(is_ready)
        os.read(parent_ended, 1)
        work(own)

    child(run, fork)
    os.close(is_ready)
    os.read(ready, 1)


def write_and_die(provenance):
    acknowledge(provenance, 10)
    die()


def parent_exits():
    acknowledge(provenance := Provenance.open())
    after_parent(lambda _: write_and_die(provenance))


def parent_is_killed():
    acknowledge(provenance := Provenance.open())
    after_parent(write_and_die)
    provenance.close()
    die()


def fork_from_c():
    acknowledge(provenance := Provenance.open())
    after_parent(write_and_die, ctypes.PyDLL(None).fork)
    provenance.close()


def fork_while_another_thread_reads():
    acknowledge(provenance := Provenance.open())
    reading, forked = threading.Event(), threading.Event()

    def read():
        assert provenance.verify(progress=lambda _: (reading.set(), forked.wait())).ok

    (reader := threading.Thread(target=read)).start()
    reading.wait()
    after_parent(write_and_die)
    forked.set()
    reader.join()


def fork_inside_a_read():
    acknowledge(provenance := Provenance.open())
    assert provenance.verify(progress=lambda _: after_parent(write_and_die)).ok


def child_outlives_the_log():
    """The child's exit must not remove a newer log, which holds a killed writer's records."""
    acknowledge(provenance := Provenance.open())
    go, signalled = os.pipe()
    if not (pid := ctypes.PyDLL(None).fork()):
        os.read(go, 1)
        sys.exit()
    provenance.close()
    os.waitpid(child(lambda: (acknowledge(provenance), write_and_die(provenance))), 0)
    os.write(signalled, b"!")
    os.waitpid(pid, 0)
    die()


def fork_in_mid_write():
    """Only a signal handler or a fork from C can do this. The child refuses, and harms nothing."""
    acknowledge(provenance := Provenance.open())
    with provenance._registry.database.write():
        if not (pid := os.fork()):
            try:
                acknowledge(Provenance.open())
            except RegistryError as error:
                print(error)
            os._exit(0)
        os.waitpid(pid, 0)
    acknowledge(provenance)


def fork_while_locks_are_held():
    acknowledge(provenance := Provenance.open())
    holding, forked = threading.Event(), threading.Event()

    class Slow:
        @forks.cached_property
        def value(self):
            if threading.current_thread() is not threading.main_thread():
                holding.set()
                forked.wait()

    def hold():
        with provenance.keyring_store._lock(), sealer._pending().lock:
            return Slow().value

    threading.Thread(target=hold).start()
    holding.wait()
    pid = child(lambda: (Slow().value, acknowledge(provenance, 11)))
    forked.set()
    os.waitpid(pid, 0)


def crashes(seed):
    """Fork writers from a busy parent, and stop them in every way, in an order set by the seed."""
    rng, provenance, stop = random.Random(seed), Provenance.open(), threading.Event()
    sealer.DELAY_SECONDS = 0.01
    acknowledge(provenance)

    def traffic(own, until):
        while not until():
            acknowledge(own, user=f"user-{time.monotonic_ns() % 7}")
            time.sleep(0.003)

    def work(plan, started):
        own = provenance if plan.random() < 0.5 else Provenance.open()
        acknowledge(own)
        os.write(started, b"!")
        if plan.random() < 0.3:
            child(lambda: (acknowledge(own, 5), plan.choice([die, own.close])()))
        if plan.random() < 0.3:
            own.close()
        deadline = time.monotonic() + plan.uniform(0, 0.2)
        traffic(own, lambda: time.monotonic() > deadline)

    (busy := threading.Thread(target=traffic, args=(provenance, stop.is_set))).start()
    running = []
    for _ in range(25):
        plan, (wait, started) = random.Random(rng.random()), os.pipe()
        running.append(child(lambda plan=plan, started=started: work(plan, started)))
        os.close(started)
        if not os.read(wait, 1):
            print("A child hung.")
        time.sleep(rng.uniform(0, 0.03))
        if rng.random() < 0.3:
            provenance.close()
        if len(running) > 2:
            victim = running.pop(rng.randrange(3))
            os.kill(victim, rng.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM]))
            os.waitpid(victim, 0)
    die() if rng.random() < 0.5 else (stop.set(), busy.join())
