"""Servers and writers are killed at random, in an order that ``CRASH_SEED`` chooses."""

import os
import random
import threading
from contextlib import ExitStack

from bimark_provenance import Provenance
from tests.support.processes import eventually, free_port, python
from tests.support.services import service_process

KILLS = 6
# Each reply is printed once its call has returned, which is when a user would see it.
WRITER = """
import itertools, os, threading, time
from bimark_provenance import Provenance, RegistryError
from tests.support.writer import language, write

provenance, _ = Provenance.open(), language()

def work(thread):
    for number in itertools.count():
        time.sleep(0.02)
        user = f"{os.getpid()}-{thread}-{number % 3}"
        try:
            record_id, text = write(provenance, user, tokens=20)
        except RegistryError:
            continue
        os.write(1, f"{record_id}|{user}|{text}\\n".encode())

for thread in range(3):
    threading.Thread(target=work, args=[thread]).start()
"""


def test_every_reply_that_was_delivered_has_its_record(postgres, monkeypatch):
    rng, delivered = random.Random(os.environ.get("CRASH_SEED", "0")), []
    monkeypatch.setenv("BIMARK_DATABASE_URL", postgres.new_database())
    provenance, ports = Provenance.open(), [free_port(), free_port()]
    provenance.initialize()

    def started(process):
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    def server(index):
        return started(service_process(port=ports[index]))

    def writer(index):
        urls = ",".join(f"http://127.0.0.1:{port}" for port in ports[:: 1 - 2 * index])
        own = {"BIMARK_SERVER_URL": urls, "BIMARK_TOKEN": provenance.create_token("w", "writer")}
        environment = {k: v for k, v in os.environ.items() if not k.startswith("BIMARK_")} | own
        process = started(python(WRITER, env=environment))
        readers.append(threading.Thread(target=delivered.extend, args=[process.stdout]))
        readers[-1].start()
        return process

    def go_on():
        wanted = len(delivered) + rng.randint(10, 60)
        eventually(lambda: len(delivered) >= wanted, seconds=180)

    readers = []
    with ExitStack() as stack:
        running = {(kind, index): kind(index) for kind in (server, writer) for index in range(2)}
        for kind, index in [
            *rng.sample(list(running), 4),
            *rng.choices(list(running), k=KILLS - 4),
        ]:
            go_on()
            running[kind, index].kill()
            running[kind, index].wait()
            go_on()
            running[kind, index] = kind(index)
        go_on()
    for reader in readers:
        reader.join()

    replies = [line.rstrip("\n").split("|") for line in delivered]
    stored = {it["id"]: it for user in {it[1] for it in replies} for it in provenance.export(user)}
    assert len({record_id for record_id, _, _ in replies}) == len(replies)
    for record_id, user, text in replies:
        assert (stored[record_id]["user_id"], stored[record_id]["wording"]) == (user, text)
    provenance.seal()
    found = provenance.verify()
    assert (found.problems, found.unsealed) == ([], 0)
    provenance.close()
