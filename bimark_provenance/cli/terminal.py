"""Output. Users' text is never read as markup, and cannot send the terminal a command."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import typer

from bimark_provenance.base.canonical import timestamp
from bimark_provenance.base.file_names import warn_if_misnamed
from bimark_provenance.base.files import replacing
from bimark_provenance.errors import InputError

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress

FAILED_CHECK = 1
BAD_INPUT = 2

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_PIPED_WIDTH = 10_000


def escape_controls(text: str) -> str:
    """Spell out the characters that would move the cursor or reorder a line."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text.replace("\r\n", "\n"))


def console(*, stderr: bool = False) -> Console:
    """A console that interprets nothing, and does not fold what goes to a pipe."""
    from rich.console import Console

    width = None if (sys.stderr if stderr else sys.stdout).isatty() else _PIPED_WIDTH
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)


def say(text: str = "", style: str | None = None, *, stderr: bool = False) -> None:
    """Print a line."""
    console(stderr=stderr).print(escape_controls(text), style=style)


def print_error(text: str) -> None:
    """Print an error."""
    say(f"Error: {text}", "red", stderr=True)


def print_json(value: object, *, one_line: bool = False) -> None:
    """Print ASCII JSON."""
    print(json.dumps(value, indent=None if one_line else 2, default=timestamp), flush=True)


def print_table(header: Sequence[str] | None, rows: Iterable[Sequence[object]]) -> None:
    """Print rows under a header, or as pairs of a name and a value without one."""
    from rich.table import Table

    from bimark_provenance.reports.formatting import escape_invisible, format_time

    table = Table(box=None, show_header=header is not None, padding=(0, 2, 0, 0))
    for name in header or ("", ""):
        table.add_column(name, overflow="fold")
    for row in rows:
        cells = (format_time(cell) if isinstance(cell, datetime) else cell for cell in row)
        table.add_row(*(escape_invisible("" if cell is None else cell) for cell in cells))
    console().print(table)


def progress() -> Progress:
    """Progress bars on standard error, which vanish when done."""
    from rich import progress as bars

    return bars.Progress(
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        console=console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        disable=not sys.stderr.isatty(),
    )


def spinner(description: str) -> AbstractContextManager[object]:
    """A spinner for work of unknown length."""
    return console(stderr=True).status(description)


@contextmanager
def output(
    path: Path | None, format: str | None = None, other_formats: Sequence[str] = ()
) -> Iterator[BinaryIO]:
    """A file that appears whole or not at all, or standard output.

    It warns if the file's name says another format than ``format``, such as ``json``.
    ``other_formats`` are those that the command's ``--format`` offers.
    """
    if path is None:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        if format is not None:
            warn_if_misnamed(path, format, {name: f"--format {name}" for name in other_formats})
        with replacing(path) as file:
            yield file


def confirm(question: str, yes: bool) -> None:
    """Ask before doing something that cannot be undone."""
    try:
        agreed = yes or typer.confirm(escape_controls(question), err=True)
    except typer.Abort:
        agreed = False
    if not agreed:
        raise InputError("Not confirmed, so nothing was changed. Pass --yes to skip the question.")
