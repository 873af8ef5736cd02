"""The page and the API route that check exhibits, signed results, reports and proofs."""

from __future__ import annotations

from fastapi import APIRouter, Depends, Request
from fastapi.responses import Response
from fastapi.security import HTTPBearer
from starlette.concurrency import run_in_threadpool

from bimark_provenance.errors import InputError
from bimark_provenance.reports.file_check import FileCheck
from bimark_provenance.reports.statements import facts, heading
from bimark_provenance.reports.verification import check_files
from bimark_provenance.reports.verification.submitted import SubmittedFile
from bimark_provenance.service.operations import CurrentOperations, Operations
from bimark_provenance.service.responses import json_response
from bimark_provenance.service.site.rendering import page
from bimark_provenance.service.uploads import Form, read_form

router = APIRouter()

_FILES = {"type": "array", "items": {"type": "string", "format": "binary"}}
_FORM = {"schema": {"type": "object", "properties": {"file": _FILES, "original": _FILES}}}


@router.get("/verify", include_in_schema=False)
def verify_form(request: Request) -> Response:
    """Ask for signed files."""
    return page(request, "verify.html", message=None)


@router.post("/verify", include_in_schema=False)
async def verify(request: Request, operations: CurrentOperations) -> Response:
    """Say whether each is genuine. Only what the files hold is shown, so any role may ask."""
    try:
        form = await read_form(request)
        return await run_in_threadpool(_verified_page, request, operations, form)
    except InputError as error:
        return page(request, "verify.html", 400, message=str(error))


@router.post(
    "/v1/verify",
    dependencies=[Depends(HTTPBearer(auto_error=False))],
    openapi_extra={"requestBody": {"content": {"multipart/form-data": _FORM}}},
)
async def verify_files(request: Request, operations: CurrentOperations) -> Response:
    """Check signed files. Each of `files` has a `status`, and a result says what it `covers`."""
    checks = await run_in_threadpool(_checks, operations, await read_form(request))
    answer = {"ok": all(it.ok for it in checks), "files": [it.to_dict() for it in checks]}
    return json_response(answer)


def _checks(operations: Operations, form: Form) -> list[FileCheck]:
    files = [
        SubmittedFile.of_bytes(upload.name, upload.data, claimed=field == "original")
        for field, upload in form.chosen
    ]
    keys = operations.provenance.public_keys()
    with operations.readers:  # A zip archive is expanded in memory.
        return check_files(files, keys)


def _verified_page(request: Request, operations: Operations, form: Form) -> Response:
    checks, keys = _checks(operations, form), operations.provenance.public_keys()
    shown = [(check, heading(check), facts(check, keys)) for check in checks]
    return page(request, "verified.html", shown=shown, sound=sum(it.ok for it in checks))
