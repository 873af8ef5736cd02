"""``bimark import``."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from typer import Argument, Option

from bimark_provenance.cli import options, terminal
from bimark_provenance.errors import InputError

if TYPE_CHECKING:
    from rich.progress import Progress

    from bimark_provenance.importing.result import ImportResult, UnusableRow

_MAX_PLACES = 100
_LINE_EVERY = 10_000
_NAMES = {
    "table": "a table",
    "open-webui": "an export of Open WebUI",
    "librechat": "an export of LibreChat",
    "litellm": "a log of LiteLLM",
    "langfuse": "an export of Langfuse",
}


def import_replies(
    files: Annotated[list[Path], Argument(help="CSV, JSON or JSON Lines, with or without gzip.")],
    column: Annotated[
        list[str] | None,
        Option(
            metavar="FIELD=NAME", help="Where user, time, model, text or prompt is. Repeatable."
        ),
    ] = None,
    time_zone: Annotated[
        str | None, Option("--time-zone", "--tz", help="The zone of the times that give none.")
    ] = None,
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, Option(help="How to read a date such as 01/02/2026.")
    ] = None,
    user: Annotated[str | None, Option(help="The user of the replies that name none.")] = None,
    anonymous: Annotated[
        bool, Option("--anonymous", help="Record the replies that name no user as nobody's.")
    ] = False,
    model: Annotated[str | None, Option(help="The model of the replies that name none.")] = None,
    format: Annotated[
        Literal["table", "open-webui", "librechat", "litellm", "langfuse"] | None,
        Option(help="By default, what the file looks like."),
    ] = None,
    encoding: Annotated[str | None, Option(help="By default, what the file looks like.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Only say how it would be read.")] = False,
    as_json: options.Json = False,
    tenant: options.Tenant = None,
) -> None:
    """Record old logs under their own dates. Running it again doubles nothing.

    It reads a table with the columns user, time, model and text, or an export of Open WebUI,
    LibreChat, LiteLLM or Langfuse. It exits with 1 if some rows could not be used.
    """
    columns, imported, has_unusable = _columns(column or ()), 0, False
    with options.open_provenance(tenant) as provenance:
        for path in files:
            with terminal.progress() as bars:
                result = provenance.import_replies(
                    path,
                    format=format,
                    columns=columns,
                    time_zone=time_zone,
                    date_order=date_order,
                    encoding=encoding,
                    user_id=user,
                    anonymous=anonymous,
                    model_id=model,
                    dry_run=dry_run,
                    progress=_Bar(bars),
                )
            if as_json:
                terminal.print_json({"file": str(path), **result.to_dict()}, one_line=True)
            else:
                _show(path, result)
            imported += result.imported
            has_unusable |= bool(result.unusable)
    if imported > _LINE_EVERY // 10 and not as_json:
        terminal.say("Run `bimark index` now, so that the next audit does not have to.")
    if has_unusable:
        raise typer.Exit(terminal.FAILED_CHECK)


class _Bar:
    """Without a terminal, as in a job's log, it prints a line now and then."""

    def __init__(self, bars: Progress) -> None:
        self._bars, self._said = bars, 0
        self._task = bars.add_task("Reading", total=None)

    def __call__(self, done: int, total: int | None) -> None:
        doing = "Reading" if total is None else "Importing"
        self._bars.update(self._task, description=doing, completed=done, total=total)
        if self._bars.disable and total and done >= self._said + _LINE_EVERY:
            self._said = done
            terminal.say(f"{done:,} of {total:,} replies are done.", stderr=True)


def _columns(given: Sequence[str]) -> dict[str, str]:
    pairs = [text.partition("=") for text in given]
    if not all(name.strip() for _, _, name in pairs):
        raise InputError("--column takes a field and a column's name, as in --column user=Email.")
    return {field.strip().lower(): name.strip() for field, _, name in pairs}


def _show(path: Path, result: ImportResult) -> None:
    from bimark_provenance.reports.formatting import format_time

    renamed = [f"{field} from {name!r}" for field, name in result.columns.items() if name != field]
    how = f", with {', '.join(renamed)}" if renamed else ""
    terminal.say(f"Read {path} as {_NAMES[result.format]}{how}.")
    facts: list[tuple[str, object]] = [("Replies", result.replies)]
    if result.first and result.last:
        facts.append(("Dated", f"{format_time(result.first)} to {format_time(result.last)}"))
    if not result.dry_run:
        facts.append(("Imported", result.imported))
    others = {
        "Already recorded": result.already_recorded,
        "Erased or purged before": result.removed,
        "Not replies": result.not_replies,
        "Could not be used": len(result.unusable),
    }
    facts += [(name, count) for name, count in others.items() if count]
    terminal.print_table(None, [(k, f"{v:,}" if isinstance(v, int) else v) for k, v in facts])
    by_reason = defaultdict(list)
    for row in result.unusable:
        by_reason[row.reason].append(row)
    for reason, rows in by_reason.items():
        unit = result.unit.capitalize() + "s" * (rows[0].row != rows[-1].row)
        terminal.say(f"{unit} {_places(rows)}: {reason.explanation}", "yellow")
    for note in result.notes:
        terminal.say(note, "yellow")
    if result.dry_run:
        terminal.say("This was a dry run, so nothing was imported.")


def _places(rows: Sequence[UnusableRow]) -> str:
    """Neighbouring rows are given as a range."""
    runs: list[list[UnusableRow]] = []
    for row in rows:
        if runs and row.message is None and row.row <= runs[-1][-1].row + 1:
            runs[-1].append(row)
        else:
            runs.append([row])
    places = [
        f"{run[0].row}"
        + (f"-{run[-1].row}" if run[-1].row != run[0].row else "")
        + (f" (message {run[0].message})" if run[0].message else "")
        for run in runs[:_MAX_PLACES]
    ]
    rest = sum(map(len, runs[_MAX_PLACES:]))
    return ", ".join(places) + (f" and {rest:,} more, which --json lists" if rest else "")
