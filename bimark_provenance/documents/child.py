"""The process that ``confinement.py`` starts. It caps itself, and then reads what it is sent."""

from __future__ import annotations

import importlib
import json
import math
import os
import re
import signal
import sys
import threading
import time
from pathlib import Path
from typing import IO, Any

from bimark_provenance.errors import InputError


def main() -> None:
    """Answer requests until the parent goes away. Every message is one line of JSON."""
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a parser prints must not pass for a reply.
    # A signal to the whole process group must leave a server to finish its requests.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.SIG_IGN)
    if sys.platform != "win32":
        signal.signal(signal.SIGXCPU, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGXCPU])
    threading.stack_size(2**19)  # The default follows `ulimit -s`, and would count as memory.
    # No file is sent before the first reply, so a parent that is already gone leaves no work.
    threading.Thread(target=_end_with, args=[os.getppid()], daemon=True).start()

    asked = json.loads(requests.readline()) * 2**20
    _cap("RLIMIT_CORE", 0)  # A core dump would put the file on disk.
    memory = _cap("RLIMIT_AS", asked)
    caps = {"memory": memory, "processor time": _cap("RLIMIT_CPU", 2**30)}
    _send(replies, {"uncapped": [name for name, cap in caps.items() if cap is None]})

    limit = memory or asked
    for line in requests:
        error = _answer(json.loads(line), requests, replies, limit)
        # What a large file leaves behind must not count against the next.
        reusable = error != _too_large(limit) and _peak() < limit / 4
        _send(replies, {"error": error, "reusable": reusable})


def _answer(request: Any, requests: IO[bytes], replies: IO[bytes], memory: int) -> str | None:
    """Send a reader's values, and return why it failed if it did."""
    module, name, arguments, seconds, size = request
    _cap("RLIMIT_CPU", math.ceil(time.process_time()) + seconds)
    refusal = None
    try:
        reader = getattr(importlib.import_module(module), name)
        for value in reader(requests.read(size), *arguments):
            _send(replies, {"value": value})
    except InputError as error:
        refusal = str(error)
    except MemoryError:
        return _too_large(memory)
    except Exception as error:  # Its message could quote the file.
        refusal = f"It may be damaged: its reader failed with {type(error).__name__}."
    # A parser can take a failed allocation for damage, or skip that part and carry on.
    return _too_large(memory) if _peak() > memory * 15 / 16 else refusal


def _too_large(memory: int) -> str:
    return (
        f"Reading it takes more than the limit of {memory // 2**20:,} MiB of memory. "
        "Split it up, or raise BIMARK_READ_MIB."
    )


def _send(replies: IO[bytes], message: object) -> None:
    replies.write(json.dumps(message, ensure_ascii=False).encode("utf-8", "surrogatepass") + b"\n")
    replies.flush()


def _cap(name: str, wanted: int) -> int | None:
    """Set a limit and return it, or None if this system has no such limit."""
    try:
        import resource

        kind = getattr(resource, name)
        hard = resource.getrlimit(kind)[1]
        limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        resource.setrlimit(kind, (limit, hard))
    except (ImportError, AttributeError, ValueError, OSError):
        return None
    return limit


def _peak() -> int:
    """The most address space that this process has had, or 0 if the system does not say."""
    try:
        found = re.search(rb"VmPeak:\s*(\d+) kB", Path("/proc/self/status").read_bytes())
    except OSError:
        return 0
    return int(found[1]) * 1024 if found else 0


def _end_with(parent: int) -> None:
    # The end of the input is not enough, since a fork of the parent keeps the pipe open.
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)
