"""The pages for records and reports."""

from __future__ import annotations

from typing import Annotated
from urllib.parse import urlencode

from fastapi import APIRouter, Query, Request
from fastapi.responses import Response

from bimark_provenance.errors import InputError
from bimark_provenance.service.operations import CurrentOperations, RecordQuery, ReportQuery
from bimark_provenance.service.rendering import page

router = APIRouter(include_in_schema=False)


@router.get("/records")
def records(
    request: Request, query: Annotated[RecordQuery, Query()], operations: CurrentOperations
) -> Response:
    """Browse and filter records."""
    try:
        found, after = operations.records(query)
        if not found:
            operations.provenance.check_filter(operations.where(query))
    except InputError as error:
        return page(request, "records.html", 400, query=query, message=str(error))
    older = after and urlencode(query.model_dump(exclude_defaults=True) | {"after": after})
    rows = list(zip(found, operations.provenance.attributable_by(found), strict=True))
    return page(request, "records.html", query=query, message=None, records=rows, older=older)


@router.get("/records/{record_id}")
def record(request: Request, record_id: str, operations: CurrentOperations) -> Response:
    """One record."""
    found = operations.record(record_id)
    (techniques,) = operations.provenance.attributable_by([found])
    return page(request, "record.html", record=found, techniques=techniques)


@router.get("/report")
def report(
    request: Request, query: Annotated[ReportQuery, Query()], operations: CurrentOperations
) -> Response:
    """The form, or the report once the form has been sent."""
    operations.require_auditor()
    if "format" not in request.query_params:
        return page(request, "report_form.html", query=query, message=None)
    try:
        return operations.report(query)
    except InputError as error:
        return page(request, "report_form.html", 400, query=query, message=str(error))
