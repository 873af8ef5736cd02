"""``bimark audit``."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Argument, Option

from bimark_provenance.cli import options, terminal
from bimark_provenance.cli.verdicts import one_line, show_result
from bimark_provenance.errors import InputError

if TYPE_CHECKING:
    from bimark_provenance.audit.result import AuditResult
    from bimark_provenance.documents import Document, Item


Technique = Literal["watermark", "passage", "all"]


def audit(
    file: Annotated[
        Path,
        Argument(
            help="Text, Markdown, HTML, .eml, .docx or PDF; a folder, .csv or .jsonl; or - for "
            "standard input.",
            allow_dash=True,
        ),
    ] = Path("-"),
    as_json: options.Json = False,
    technique: Annotated[Technique, Option(help="What to look for.")] = "all",
    assist: Annotated[
        str | None, Option(metavar="MODEL", help="Weigh votes with a local model.")
    ] = None,
    request: Annotated[
        str | None, Option(help="What the model was asked, if you know. It strengthens --assist.")
    ] = None,
    alpha: options.Alpha = 1e-6,
    weak_leads: Annotated[
        bool, Option("--weak-leads", help="Also list records that share only likely wording.")
    ] = False,
    sign: Annotated[Path | None, Option(help="Also write the signed result to this file.")] = None,
    column: Annotated[str, Option(help="The column of a batch that holds the text.")] = "text",
    encoding: Annotated[str | None, Option(help="The file's encoding, if not detected.")] = None,
    model: options.ModelFilter = None,
    since: options.Since = None,
    until: options.Until = None,
    period: options.Period = None,
    time_zone: options.TimeZone = "UTC",
    tenant: options.Tenant = None,
) -> None:
    """Find which record produced a text. Exits 0 whatever the verdict."""
    from bimark_provenance.audit.auditor import check_alpha
    from bimark_provenance.documents.batch import is_batch, read_items

    check_alpha(alpha)
    if request is not None and assist is None:
        raise InputError("--request is only of use to an assisting model. Name one with --assist.")
    where = options.record_filter(None, model, since, until, period, time_zone)
    provenance = options.opened(tenant)
    provenance.check()

    def run(document: Document) -> AuditResult:
        result = provenance.audit(
            document.text,
            technique=technique,
            alpha=alpha,
            assist=assist,
            request=request,
            weak_leads=weak_leads,
            model_id=where.model_id,
            since=where.since,
            until=where.until,
        )
        result.notes.extend(document.notes)
        return result

    if sign is not None and (is_batch(file) or sign.resolve() == file.resolve()):
        raise InputError("--sign takes a single document, and writes to a file of its own.")
    try:
        if is_batch(file):
            _audit_batch(read_items(file, column=column, encoding=encoding), run, as_json)
            return
        document = _read(file, encoding)
    except InputError as error:
        raise InputError(f"{'Standard input' if str(file) == '-' else file}: {error}") from None
    with terminal.working("Auditing"):
        result = run(document)
    if sign is not None:
        with terminal.output(sign) as out:
            out.write(f"{provenance.sign_result(result, file_sha256=document.sha256)}\n".encode())
    if as_json:
        terminal.print_json(_as_json(result, document))
    else:
        show_result(result, document.text)


def _read(file: Path, encoding: str | None) -> Document:
    from bimark_provenance.documents import read_document, read_file
    from bimark_provenance.documents.limits import MAX_FILE_BYTES

    if str(file) != "-":
        return read_file(file, encoding=encoding)
    if sys.stdin.isatty():
        terminal.say("Paste the text, then press Ctrl-D.", stderr=True)
    return read_document(sys.stdin.buffer.read(MAX_FILE_BYTES + 1), encoding=encoding)


def _audit_batch(
    items: Iterable[Item], run: Callable[[Document], AuditResult], as_json: bool
) -> None:
    done = failed = 0
    noted: set[tuple[str, str]] = set()
    with terminal.progress() as bars:
        for item in bars.track(items, description="Auditing"):
            outcome, summary = {"error": item.error}, f"error: {item.error}"
            try:
                if item.document is not None:
                    result = run(item.document)
                    outcome, summary = _as_json(result, item.document), one_line(result)
            except InputError as error:
                outcome, summary = {"error": str(error)}, f"error: {error}"
            done, failed = done + 1, failed + ("error" in outcome)
            if as_json:
                place = {"source": item.source, "row": item.row, "id": item.id}
                terminal.print_json(place | outcome, one_line=True)
            else:
                terminal.say(f"{item.label}: {summary}")
                for note in item.document.notes if item.document else ():
                    if (item.source, note) not in noted:
                        noted.add((item.source, note))
                        terminal.say(f"{item.source}: {note}", "yellow", stderr=True)
    if not done:
        raise InputError("It holds nothing to audit.")
    terminal.say(f"Audited {done - failed} of {done}.", stderr=True)
    if failed:
        raise typer.Exit(terminal.BAD_INPUT)


def _as_json(result: AuditResult, document: Document) -> dict[str, Any]:
    # Offsets point into the extracted text, which the caller cannot get from the file alone.
    extracted = {} if document.format == "text" else {"extracted_text": document.text}
    return result.to_dict() | {"format": document.format} | extracted
