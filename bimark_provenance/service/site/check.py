"""The pages that check a text, a file, or a batch of files and rows."""

from __future__ import annotations

import base64
from collections import Counter
from dataclasses import dataclass
from datetime import tzinfo

from fastapi import APIRouter, Request
from fastapi.responses import Response
from starlette.concurrency import run_in_threadpool

from bimark_provenance.documents import Document, Item
from bimark_provenance.documents.advice import without_advice
from bimark_provenance.documents.batch import has_rows
from bimark_provenance.errors import InputError
from bimark_provenance.reports.results.batch_results import OUTCOMES, outcome_of
from bimark_provenance.reports.results.view import ResultView, heading
from bimark_provenance.service.downloads import result_name
from bimark_provenance.service.operations import CheckResult, CurrentOperations, Operations
from bimark_provenance.service.site.rendering import chosen_zone, page
from bimark_provenance.service.uploads import Form, Upload, read_form

router = APIRouter(include_in_schema=False)


@dataclass(frozen=True)
class CheckView:
    """One audit as a page shows it. A detector has no ``shown`` and no exhibit."""

    checked: CheckResult
    shown: ResultView | None
    exhibit_base64: str | None
    download_name: str

    @property
    def heading(self) -> str:
        """The first line for a viewer who may not see the record."""
        detection = self.checked.detection
        return heading(
            detection["answer"], detection["standing"], bool(self.checked.document.unread)
        )

    @property
    def kind(self) -> str:
        """What a batch counts this as."""
        return outcome_of(self.checked.detection)


@dataclass(frozen=True)
class FormOptions:
    """What the form asks for beside the text or the files."""

    column: str = ""
    encoding: str = ""
    weak_leads: bool = False


@router.get("/")
def check_form(request: Request) -> Response:
    """Ask for a text or some files."""
    return page(request, "check.html", message=None, text="", options=FormOptions())


@router.post("/")
async def check(request: Request, operations: CurrentOperations) -> Response:
    """Show the verdict."""
    form = await read_form(request)
    return await run_in_threadpool(_verdict_page, request, operations, form)


@router.get("/result")
def stored_result(request: Request) -> Response:
    """An empty page, which the site's script fills with a result that the browser stored."""
    return page(request, "stored_result.html")


def _verdict_page(request: Request, operations: Operations, form: Form) -> Response:
    text, files = form.fields.get("text", ""), [it for field, it in form.files if field == "file"]
    column, encoding = (form.fields.get(name, "").strip() for name in ("column", "encoding"))
    options, prefix = FormOptions(column, encoding, "weak_leads" in form.fields), ""
    try:
        if files and text.strip():
            raise InputError("Paste a text or choose files, but not both.")
        if not files and not text.strip():
            raise InputError("Paste a text or choose a file.")
        any_rows = any(has_rows(file.data, file.name) for file in files)
        if column and not any_rows:
            raise InputError("Only a CSV or JSON Lines file has columns. Leave the column blank.")
        name, data = files[0] if files else ("", b"")
        if files:
            prefix = f"{name[:80]}: " if len(files) == 1 else f"This batch of {len(files)} files: "
        if any_rows or len(files) > 1:
            return _batch_page(request, operations, files, options)
        document = operations.read(data, name, encoding or None) if files else Document(text)
        checked = operations.check(document, options.weak_leads)
        outcome = _view(operations, checked, Item(name or "A pasted text"), chosen_zone(request))
        return page(request, "result.html", outcome=outcome, name=name)
    except InputError as error:
        message = prefix + without_advice(str(error))
        return page(request, "check.html", 400, message=message, text=text, options=options)


def _batch_page(
    request: Request, operations: Operations, files: list[Upload], options: FormOptions
) -> Response:
    zone, names = chosen_zone(request), [file.name for file in files]
    results = operations.check_all(
        files, options.column or None, options.encoding or None, options.weak_leads
    )
    rows = [(item, checked and _view(operations, checked, item, zone)) for item, checked in results]
    return page(
        request,
        "batch.html",
        names=names,
        rows=rows,
        outcome_names=OUTCOMES,
        counts=Counter(outcome.kind if outcome else "error" for _, outcome in rows),
        notes=dict.fromkeys((item.source, note) for item, _ in rows for note in item.file_notes),
        spreadsheet_base64=base64.b64encode(operations.spreadsheet(results, zone)).decode(),
        download_name=result_name(
            names[0] if len(names) == 1 else f"{len(names)} files", None, zone
        ),
    )


def _view(operations: Operations, checked: CheckResult, item: Item, zone: tzinfo) -> CheckView:
    name = result_name(item.source if checked.document.sha256 else "text", item.source_row, zone)
    if checked.result is None:
        return CheckView(checked, None, None, name)
    exhibit = operations.provenance.exhibit(checked.result, checked.document, name=item.location)
    shown = ResultView(checked.result, checked.document)
    return CheckView(checked, shown, base64.b64encode(exhibit).decode(), name)
