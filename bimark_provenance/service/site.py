"""The pages. They work without JavaScript, and load nothing from anywhere."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Annotated, Any
from urllib.parse import parse_qs, urlencode

from fastapi import APIRouter, HTTPException, Query, Request
from fastapi.responses import RedirectResponse, Response
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser

from bimark_provenance.audit.spans import excerpt
from bimark_provenance.documents import Document
from bimark_provenance.errors import InputError
from bimark_provenance.service.desk import CurrentDesk, Desk, RecordQuery, ReportQuery
from bimark_provenance.service.guard import COOKIE
from bimark_provenance.service.rendering import page

router = APIRouter(include_in_schema=False)


class _InMemory(MultiPartParser):
    # Starlette would move a large upload to a temporary file. The guard has limited its size.
    spool_max_size = sys.maxsize


@router.post("/sign-in")
async def sign_in(request: Request) -> Response:
    """Trade a token for a cookie that scripts cannot read and other sites cannot send."""
    fields = parse_qs((await request.body()).decode("utf-8", "replace"))
    presented = fields.get("token", [""])[0].strip()
    if await run_in_threadpool(request.app.state.provenance.authenticate, presented) is None:
        raise HTTPException(401, "That token is not valid.")
    response = RedirectResponse("/", 303)
    secure = request.url.scheme == "https"
    response.set_cookie(COOKIE, presented, httponly=True, samesite="strict", secure=secure)
    return response


@router.post("/sign-out")
def sign_out() -> Response:
    """Forget the cookie."""
    response = RedirectResponse("/", 303)
    response.delete_cookie(COOKIE)
    return response


@router.get("/")
def check_form(request: Request) -> Response:
    """Ask for a text or a file."""
    return page(request, "check.html", message=None, text="")


@router.post("/")
async def check(request: Request, desk: CurrentDesk) -> Response:
    """Show the verdict."""
    if not request.headers.get("content-type", "").startswith("multipart/form-data"):
        raise InputError("The form must be sent as multipart/form-data.")
    try:
        parser = _InMemory(
            request.headers, request.stream(), max_files=1, max_part_size=sys.maxsize
        )
        form = await parser.parse()
    except (MultiPartException, ValueError):
        raise InputError("The form could not be read.") from None
    upload, pasted = form.get("file"), form.get("text")
    # A browser sends every line break in a text area as CRLF, whatever was pasted.
    text = pasted.replace("\r\n", "\n") if isinstance(pasted, str) else ""
    file = (
        (upload.filename, await upload.read())
        if isinstance(upload, UploadFile) and upload.filename
        else None
    )
    weak_leads = "weak_leads" in form
    await form.close()
    return await run_in_threadpool(_verdict_page, request, desk, text, file, weak_leads)


@router.get("/records")
def records(
    request: Request, query: Annotated[RecordQuery, Query()], desk: CurrentDesk
) -> Response:
    """Browse and filter records."""
    try:
        found, after = desk.records(query)
    except InputError as error:
        return page(request, "records.html", 400, query=query, message=str(error))
    older = after and urlencode(query.model_dump(exclude_defaults=True) | {"after": after})
    return page(request, "records.html", query=query, message=None, records=found, older=older)


@router.get("/records/{record_id}")
def record(request: Request, record_id: str, desk: CurrentDesk) -> Response:
    """One record."""
    return page(request, "record.html", record=desk.record(record_id))


@router.get("/report")
def report(request: Request, query: Annotated[ReportQuery, Query()], desk: CurrentDesk) -> Response:
    """The form, or the report once the form has been sent."""
    desk.require_auditor()
    if "format" not in request.query_params:
        return page(request, "report_form.html", query=query, message=None)
    try:
        return desk.report(query)
    except InputError as error:
        return page(request, "report_form.html", 400, query=query, message=str(error))


def _verdict_page(
    request: Request, desk: Desk, text: str, file: tuple[str, bytes] | None, weak_leads: bool
) -> Response:
    try:
        if bool(file) == bool(text.strip()):
            raise InputError("Paste a text or choose a file, but not both.")
        document = _read(desk, *file) if file else Document(text)
        checked = desk.check(document, weak_leads)
    except InputError as error:
        return page(request, "check.html", 400, message=str(error), text=text)

    def highlighted(spans: Any) -> Iterator[tuple[str, bool]]:
        return excerpt(document.text, spans)

    return page(request, "result.html", checked=checked, document=document, highlighted=highlighted)


def _read(desk: Desk, name: str, data: bytes) -> Document:
    try:
        return desk.read(data, name)
    except InputError as error:
        raise InputError(f"{name[:80]}: {error}") from None
