"""Run readers in a child process, which has caps on memory and time and is given no secret.

A reader is a module-level generator that takes a file's bytes and yields JSON values. Its module
is imported again in the child, so that import must be light. The other end is
``child.py``.
"""

from __future__ import annotations

import json
import math
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from bimark_provenance.documents.advice import over_limit, reader_stopped, with_advice
from bimark_provenance.documents.limits import LimitError, TooLongError
from bimark_provenance.errors import BiMarkError, InputError

_ERRORS: dict[str, type[InputError]] = {kind.__name__: kind for kind in (LimitError, TooLongError)}
_WALL_TIME_FACTOR = 3
_START_SECONDS = 60
# What Python needs to start. Anything else in the environment may be a secret.
_INHERITED_VARIABLES = (
    "LD_LIBRARY_PATH",
    "DYLD_LIBRARY_PATH",
    "SYSTEMROOT",
    "PYTHONHOME",
    "PYTHONDONTWRITEBYTECODE",
    "PYTHONPYCACHEPREFIX",
)
# Without these, memory goes on an arena for each thread, a thread for each core, and every locale.
_LOW_MEMORY = {"MALLOC_ARENA_MAX": "1", "OPENBLAS_NUM_THREADS": "1", "LC_ALL": "C"}
_OFFLINE = {"ORT_DISABLE_TELEMETRY": "1"}
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__package__}.child import main; main()"


@dataclass
class TimeBudget:
    """Seconds of processor time, for a file and everything inside it."""

    total: int
    remaining: float


class ReaderProcess:
    """Reads files one after another. Its child starts on first use and ends with the ``with``.

    The variables ``<prefix>_MIB`` and ``<prefix>_SECONDS`` override its caps.
    """

    def __init__(self, prefix: str = "BIMARK_READ", *, mib: int = 1024, seconds: int = 60) -> None:
        self._prefix, self._default_mib, self._default_seconds = prefix, mib, seconds
        self._child: _ChildProcess | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def budget(self) -> TimeBudget:
        """The time for one file. A bad setting of either cap is refused here."""
        self._memory_mib()
        seconds = _int_from_environment(f"{self._prefix}_SECONDS", self._default_seconds, minimum=1)
        return TimeBudget(seconds, seconds)

    def run(
        self,
        reader: Callable[..., Iterator[Any]],
        data: bytes,
        *arguments: object,
        budget: TimeBudget | None = None,
        share: float = 1.0,
    ) -> Iterator[Any]:
        """Yield what ``reader(data, *arguments)`` does. Only the end shows that it was all read.

        It may take ``share`` of what is left in ``budget``, and by default has a whole one.
        """
        budget = budget or self.budget()
        if budget.remaining <= 0:
            limit = f"{budget.total} seconds of processor time"
            raise InputError(over_limit(limit, f"{self._prefix}_SECONDS"))
        seconds, reusable = math.ceil(budget.remaining * share), False
        try:
            child = self._running_child()
            child.seconds_left = seconds * _WALL_TIME_FACTOR
            child.send([reader.__module__, reader.__name__, arguments, seconds, len(data)], data)
            while (message := child.receive()) and "value" in message:
                yield message["value"]
            if not message:
                raise InputError(child.explain_exit(seconds, budget, self._prefix))
            budget.remaining -= message["seconds"]
            reusable = message["reusable"]
            if error := message["error"]:
                text = with_advice(error["message"], error["without_advice"])
                raise _ERRORS.get(error["type"], InputError)(text)
        finally:
            if not reusable:
                self.stop()

    def stop(self) -> None:
        """End the child, if there is one."""
        child, self._child = self._child, None
        if child is not None:
            child.stop()

    def _memory_mib(self) -> int:
        return _int_from_environment(f"{self._prefix}_MIB", self._default_mib, minimum=128)

    def _running_child(self) -> _ChildProcess:
        if self._child is None:
            self._child = _ChildProcess()
            self._child.send([self._memory_mib(), self._prefix])
            if not (ready := self._child.receive()):
                raise _cannot_start("it did not answer")
            if uncapped := " or ".join(ready["uncapped"]):
                warning = f"This system cannot cap the {uncapped} that reading a file takes."
                warnings.warn(warning, RuntimeWarning, stacklevel=1)
        return self._child


class _ChildProcess:
    """A fresh interpreter, since a fork would copy the keys, and locks that other threads hold."""

    def __init__(self) -> None:
        inherited = {name: os.environ[name] for name in _INHERITED_VARIABLES if name in os.environ}
        try:
            self._process = subprocess.Popen(
                [_interpreter(), "-P", "-c", _START, *_import_path()],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,  # Parsers quote the file when they complain.
                env=inherited | _LOW_MEMORY | _OFFLINE,
            )
        except OSError as error:
            raise _cannot_start(error.strerror) from None
        assert self._process.stdin
        assert self._process.stdout
        self._requests, self._replies = self._process.stdin, self._process.stdout
        #: How much longer the child may keep us waiting before it is killed.
        self.seconds_left: float = _START_SECONDS
        self._waiting = self._timed_out = False
        self._stopped = threading.Event()
        threading.Thread(target=self._enforce_timeout, daemon=True).start()

    def send(self, header: object, data: bytes = b"") -> None:
        self._waiting = True
        with suppress(OSError):  # The child has ended, which `receive` will find.
            self._requests.writelines([json.dumps(header).encode(), b"\n", data])
            self._requests.flush()

    def receive(self) -> Any:
        """The next message, or None if the child has ended."""
        self._waiting = True
        line = self._replies.readline()
        self._waiting = False
        return json.loads(line) if line.endswith(b"\n") else None

    def explain_exit(self, seconds: int, budget: TimeBudget, prefix: str) -> str:
        self._process.kill()
        status = self._process.wait()
        # It cannot say how much processor time it used, but the clock ran for at least as long.
        waited = seconds * _WALL_TIME_FACTOR - self.seconds_left
        budget.remaining -= min(seconds, max(waited, 0.1))
        if self._timed_out:
            limit = f"{seconds * _WALL_TIME_FACTOR} seconds in all"
        elif sys.platform != "win32" and status == -signal.SIGXCPU:
            limit = f"{seconds} seconds of processor time"
        else:
            return reader_stopped(status, f"{prefix}_MIB")
        return over_limit(limit, f"{prefix}_SECONDS")

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()
        self._stopped.set()
        self._replies.close()
        with suppress(OSError):
            self._requests.close()

    def _enforce_timeout(self) -> None:
        # Time that the caller spends between two values is not the reader's.
        last_check = time.monotonic()
        while not self._stopped.wait(0.1):
            now = time.monotonic()
            if self._waiting:
                self.seconds_left -= now - last_check
                if self.seconds_left < 0:
                    self._timed_out = True
                    self._process.kill()
            last_check = now


def _int_from_environment(name: str, default: int, minimum: int) -> int:
    value = os.environ.get(name, "").strip() or str(default)
    if not value.isdecimal() or not minimum <= int(value) <= 10**6:
        raise InputError(f"{name} must be a whole number from {minimum} to 1000000, not {value!r}.")
    return int(value)


def _interpreter() -> str:
    # Under uWSGI and the like, sys.executable is the server itself.
    usual = Path(sys.exec_prefix, "bin", "python3")
    embedded = not Path(sys.executable or "").name.lower().startswith("python")
    return str(usual) if embedded and usual.exists() else sys.executable or "python3"


def _import_path() -> list[str]:
    """Ours, without the working folder, which may by now be the one that is being audited."""
    path = [entry for entry in sys.path if isinstance(entry, str) and os.path.isabs(entry)]
    root = str(Path(__file__).parents[__name__.count(".")])
    return path if root in path else [root, *path]


def _cannot_start(cause: str | None) -> BiMarkError:
    return BiMarkError(
        f"Files are read in a child process, and {_interpreter()} could not be started: {cause}. "
        "Let this program run it, or submit plain text."
    )
