"""Readers that misbehave, or tell of the child process that they run in."""

import contextlib
import os
import signal
import sys
import time
from pathlib import Path


def describe(data):
    print("Noise on standard output.", flush=True)
    yield {"pid": os.getpid(), "environment": dict(os.environ), "modules": list(sys.modules)}


def skip_what_does_not_fit(data):
    kept = []
    with contextlib.suppress(MemoryError):
        while True:
            kept.append(bytes(2**20))
    kept.clear()
    yield "Part of the text."


def sleep(data):
    if data:
        Path(data.decode()).write_text(f"{os.getpid()}\n")
    time.sleep(600)
    yield


def crash(data):
    yield os.kill(os.getpid(), signal.SIGKILL)


def quote(data):
    yield int(data)


def repeat(data):
    yield from [data.decode()] * 3
