"""The page that checks exhibits, signed results, reports and proofs."""

from __future__ import annotations

from fastapi import APIRouter, Request
from fastapi.responses import Response
from starlette.concurrency import run_in_threadpool

from bimark_provenance.errors import InputError
from bimark_provenance.reports.verification.display import facts, heading
from bimark_provenance.service.operations import CurrentOperations, Operations
from bimark_provenance.service.site.rendering import page
from bimark_provenance.service.uploads import Form, read_form

router = APIRouter(include_in_schema=False)


@router.get("/verify")
def verify_form(request: Request) -> Response:
    """Ask for signed files."""
    return page(request, "verify.html", message=None)


@router.post("/verify")
async def verify(request: Request, operations: CurrentOperations) -> Response:
    """Say whether each is genuine."""
    try:
        form = await read_form(request)
        return await run_in_threadpool(_verified_page, request, operations, form)
    except InputError as error:
        return page(request, "verify.html", 400, message=str(error))


def _verified_page(request: Request, operations: Operations, form: Form) -> Response:
    checks, keys = operations.verify(form), operations.provenance.public_keys()
    shown = [(check, heading(check), facts(check, keys)) for check in checks]
    return page(request, "verified.html", shown=shown, passed=sum(it.ok for it in checks))
