"""Run the command line, and wait for things that happen in the background."""

import io
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

import pytest

from bimark_provenance.cli import main

ROOT = Path(__file__).parents[2]
BIMARK = [sys.executable, "-m", "bimark_provenance.cli"]


def bimark(*arguments, stdin=b""):
    """Run a command in this process, which saves starting Python for each."""
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    given = {"argv": ["bimark", *map(str, arguments)], "stdin": io.TextIOWrapper(io.BytesIO(stdin))}
    code = None
    with mock.patch.multiple(sys, **given), redirect_stdout(out), redirect_stderr(err):
        try:
            main()
        except SystemExit as exit_:
            code = exit_.code
    return subprocess.CompletedProcess(
        arguments, code, out.buffer.getvalue().decode(), err.buffer.getvalue().decode()
    )


def python(source, *arguments, **options):
    """Start a script in another process, with the tests' helpers importable."""
    command = [sys.executable, "-c", source, *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, **options)


def program(name):
    """The path of a system program. Without it a test is skipped, except in CI."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed.")
    return path


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def eventually(condition, seconds=60):
    """The condition's first true value. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "The condition never came true."
        time.sleep(0.02)
    return value


def ok(*arguments, **options):
    """What a command prints, which must succeed."""
    done = bimark(*arguments, **options)
    assert done.returncode == 0, done.stderr + done.stdout
    return done.stdout
