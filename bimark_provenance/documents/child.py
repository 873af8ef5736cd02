"""The process that ``reader_process.py`` starts. It sets its own caps, and then runs readers."""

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

from bimark_provenance.documents.advice import over_limit, without_advice
from bimark_provenance.documents.pieces import reader_failed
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
    threading.Thread(target=_exit_with_parent, args=[os.getppid()], daemon=True).start()

    mib, prefix = json.loads(requests.readline())
    asked = mib * 2**20
    _set_limit("RLIMIT_CORE", 0)  # A core dump would put the file on disk.
    memory = _set_limit("RLIMIT_AS", asked)
    caps = {"memory": memory, "processor time": _set_limit("RLIMIT_CPU", 2**30)}
    _send(replies, {"uncapped": [name for name, cap in caps.items() if cap is None]})

    limit = memory or asked
    too_large = over_limit(f"{limit // 2**20:,} MiB of memory", f"{prefix}_MIB")
    for line in requests:
        began, out_of_memory = time.process_time(), False
        try:
            error = _run_reader(json.loads(line), requests, replies)
        except MemoryError:
            error, out_of_memory = None, True
        # A parser can take a failed allocation for damage, or skip that part and carry on.
        if out_of_memory := out_of_memory or _address_space("Peak") > limit * 15 / 16:
            error = InputError(too_large)
        # What a large file leaves behind must not count against the next.
        reusable = not out_of_memory and _address_space("Size") < limit / 2
        seconds = time.process_time() - began
        refusal = error and {
            "type": type(error).__name__,
            "message": str(error),
            "without_advice": without_advice(str(error)),
        }
        _send(replies, {"error": refusal, "reusable": reusable, "seconds": seconds})


def _run_reader(request: Any, requests: IO[bytes], replies: IO[bytes]) -> InputError | None:
    """Send a reader's values, and return why it failed if it did."""
    module, name, arguments, seconds, size = request
    _set_limit("RLIMIT_CPU", math.ceil(time.process_time()) + seconds)
    try:
        reader = getattr(importlib.import_module(module), name)
        for value in reader(requests.read(size), *arguments):
            _send(replies, {"value": value})
    except InputError as error:
        return error.with_traceback(None)  # Its frames hold what the reader had loaded.
    except MemoryError:
        raise
    except Exception as error:
        return InputError(reader_failed(error))
    return None


def _send(replies: IO[bytes], message: object) -> None:
    replies.write(json.dumps(message, ensure_ascii=False).encode("utf-8", "surrogatepass") + b"\n")
    replies.flush()


def _set_limit(name: str, wanted: int) -> int | None:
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


def _address_space(field: str) -> int:
    """This process's address space, now (Size) or at most (Peak), or 0 if that is not known."""
    try:
        status = Path("/proc/self/status").read_text("ascii", "replace")
        found = re.search(rf"Vm{field}:\s*(\d+) kB", status)
    except OSError:
        return 0
    return int(found[1]) * 1024 if found else 0


def _exit_with_parent(parent: int) -> None:
    # The end of the input is not enough, since a fork of the parent keeps the pipe open.
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)
