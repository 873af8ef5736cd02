"""``bimark audit``."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO, Literal

import typer
from typer import Argument, Option

from bimark_provenance.cli import options, terminal
from bimark_provenance.cli.indexes import index_bars
from bimark_provenance.cli.verdicts import one_line, show_result
from bimark_provenance.errors import InputError

if TYPE_CHECKING:
    from bimark_provenance.audit.result import AuditResult
    from bimark_provenance.documents import Document, Item
    from bimark_provenance.registry.indexes.updating import Progress


Technique = Literal["watermark", "passage", "all"]

_STDIN = Path("-")


def audit(
    files: Annotated[
        list[Path] | None,
        Argument(
            help="Documents, mail, chat exports, images or archives; folders, .csv or .jsonl; or - "
            "for standard input, which is the default.",
            allow_dash=True,
            show_default=False,
        ),
    ] = None,
    as_json: options.Json = False,
    technique: Annotated[Technique, Option(help="What to look for.")] = "all",
    assist: options.Assist = None,
    engine: options.Engine = "transformers",
    request: Annotated[
        str | None, Option(help="What the model was asked, if you know. It strengthens --assist.")
    ] = None,
    alpha: options.Alpha = 1e-6,
    weak_leads: Annotated[
        bool,
        Option(
            "--weak-leads", help="Also list records that share likely wording, or only resemble it."
        ),
    ] = False,
    sign: Annotated[Path | None, Option(help="Also write the signed result to this file.")] = None,
    exhibit: Annotated[
        Path | None, Option(help="Also write a signed, printable page to this HTML file.")
    ] = None,
    column: Annotated[
        str | None, Option(help="A batch's column. By default, all that could hold a reply.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="Also write a batch's results to this CSV file.", dir_okay=False)
    ] = None,
    encoding: Annotated[str | None, Option(help="The file's encoding, if not detected.")] = None,
    model: options.ModelFilter = None,
    since: options.Since = None,
    until: options.Until = None,
    period: options.Period = None,
    time_zone: options.TimeZone = "UTC",
    tenant: options.Tenant = None,
    by_meaning: options.ByMeaning = False,
) -> None:
    """Find which record produced a text. Exits 0 whatever the verdict."""
    from bimark_provenance.audit.options import check_alpha
    from bimark_provenance.base.periods import parse_zone
    from bimark_provenance.documents.batch import is_batch

    check_alpha(alpha)
    if request is not None and assist is None:
        raise InputError("--request is only of use to an assisting model. Name one with --assist.")
    if engine != "transformers" and assist is None:
        raise InputError("--engine says what runs the assisting model. Name one with --assist.")
    provenance = options.open_provenance(tenant)
    where = options.record_filter(None, model, since, until, period, time_zone, provenance)
    provenance.check()
    provenance.check_filter(where)

    def run(document: Document, progress: Progress) -> AuditResult:
        return provenance.audit(
            document,
            technique=technique,
            alpha=alpha,
            assist=assist,
            engine=engine,
            request=request,
            weak_leads=weak_leads,
            by_meaning=by_meaning,
            progress=progress,
            model_id=where.model_id,
            since=where.since,
            until=where.until,
        )

    paths = files or [_STDIN]
    is_many = len(paths) > 1 or is_batch(paths[0])
    _check_paths(paths, is_many, sign, exhibit, out)
    if is_many:
        with terminal.output(out, "csv") if out else nullcontext() as csv_file:
            items = _items(paths, column, encoding)
            failed = _audit_batch(items, run, as_json, csv_file, parse_zone(time_zone))
        if failed:  # Only now, or the results of the others would not be kept.
            raise typer.Exit(terminal.BAD_INPUT)
        return
    [file] = paths
    try:
        document = _read(file, encoding)
    except InputError as error:
        raise InputError(f"{'Standard input' if file == _STDIN else file}: {error}") from None
    with terminal.progress() as bars:
        bars.add_task("Auditing", total=None)
        result = run(document, index_bars(bars))
    if sign is not None:
        with terminal.output(sign, "jws") as written:
            written.write(f"{provenance.sign_result(result)}\n".encode())
    if exhibit is not None:
        with terminal.output(exhibit, "html") as written:
            name = "Standard input" if file == _STDIN else file.name
            written.write(provenance.exhibit(result, document, name=name))
    if as_json:
        terminal.print_json(_as_json(result, document))
    else:
        show_result(result, document.text)


def _check_paths(
    paths: list[Path], is_many: bool, sign: Path | None, exhibit: Path | None, out: Path | None
) -> None:
    """Refuse an output that does not suit the input, or that would overwrite it."""
    if len(paths) > 1 and _STDIN in paths:
        raise InputError("Standard input cannot be audited together with files.")
    taken = [path.resolve() for path in paths]
    for flag, path in (("--sign", sign), ("--exhibit", exhibit)):
        if path is None:
            continue
        if is_many or path.resolve() in taken:
            raise InputError(f"{flag} takes a single document, and writes to a file of its own.")
        taken.append(path.resolve())
    if out is not None and (not is_many or any(map(out.resolve().is_relative_to, taken))):
        raise InputError("--out takes a batch, and writes to a file outside what is audited.")


def _read(file: Path, encoding: str | None) -> Document:
    from bimark_provenance.documents import read_document, read_file
    from bimark_provenance.documents.limits import MAX_FILE_BYTES

    if file != _STDIN:
        return read_file(file, encoding=encoding)
    if sys.stdin.isatty():
        terminal.say("Paste the text, then press Ctrl-D.", stderr=True)
    return read_document(sys.stdin.buffer.read(MAX_FILE_BYTES + 1), encoding=encoding)


def _items(paths: list[Path], column: str | None, encoding: str | None) -> Iterator[Item]:
    """One of several paths that cannot be read is an item with an error, as in a folder."""
    from bimark_provenance.documents.batch import Item, read_items

    for path in paths:
        _warn_of_skipped_files(path)
        try:
            item = None
            for item in read_items(path, column=column, encoding=encoding):
                yield item
            if item is None:
                raise InputError("It holds nothing to audit.")
        except InputError as error:
            if len(paths) == 1:
                raise InputError(f"{path}: {error}") from None
            yield Item(str(path), error=str(error))


def _warn_of_skipped_files(path: Path) -> None:
    from bimark_provenance.documents.batch import skipped_paths
    from bimark_provenance.documents.places import first_few

    if path.is_dir() and (left_out := skipped_paths(path)):
        names = ", ".join(first_few([str(item) for item in left_out], 10))
        terminal.say(f"Not read, as hidden or a link to a folder: {names}", "yellow", stderr=True)


def _audit_batch(
    items: Iterable[Item],
    run: Callable[[Document, Progress], AuditResult],
    as_json: bool,
    csv_file: BinaryIO | None,
    zone: tzinfo,
) -> int:
    """Show each result, and return how many items could not be audited."""
    from bimark_provenance.audit.signed import detection
    from bimark_provenance.reports.results import batch_results

    done = failed = partly = 0
    noted: set[tuple[str, str]] = set()
    if csv_file:
        csv_file.write(batch_results.header(with_records=True))
    with terminal.progress() as bars:
        progress = index_bars(bars)
        for read in bars.track(items, description="Auditing"):
            try:
                item, result = read, run(read.document, progress) if read.document else None
            except InputError as error:
                item, result = replace(read, error=str(error)), None
            done, failed = done + 1, failed + (result is None)
            partly += bool(result and result.partly_read)
            if csv_file:
                answer = detection(result) if result else None
                csv_file.write(batch_results.lines(item, answer, result, zone, with_records=True))
            if as_json:
                _print_item(item, result)
                continue
            outcome = one_line(result) if result else f"error: {item.error}"
            terminal.say(f"{item.location}: {outcome}")
            for note in item.document.notes if item.document else item.file_notes:
                if (item.source, note) not in noted:
                    noted.add((item.source, note))
                    terminal.say(f"{item.source}: {note}", "yellow", stderr=True)
    in_part = f" Of those, {partly} could be read only in part." if partly else ""
    terminal.say(f"Audited {done - failed} of {done}.{in_part}", stderr=True)
    return failed


def _print_item(item: Item, result: AuditResult | None) -> None:
    place = {"source": item.source, "row": item.row, "source_row": item.source_row, "id": item.id}
    outcome = _as_json(result, item.document) if result and item.document else {"error": item.error}
    terminal.print_json(place | outcome, one_line=True)


def _as_json(result: AuditResult, document: Document) -> dict[str, Any]:
    # Offsets point into the extracted text, which the caller cannot get from the file alone.
    is_plain_text = (
        document.format == "text"
        and document.own_length is None
        and not any(part.place for part in document.parts)
    )
    extracted = {} if is_plain_text else {"extracted_text": document.text}
    return result.to_dict() | {"format": document.format} | extracted
