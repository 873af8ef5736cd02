"""The pages for records and reports."""

from __future__ import annotations

from contextlib import suppress
from typing import Annotated, TypeVar
from urllib.parse import urlencode

from fastapi import APIRouter, Query, Request
from fastapi.responses import Response

from bimark_provenance.errors import InputError
from bimark_provenance.registry.records.finder import page_position
from bimark_provenance.service.operations import CurrentOperations
from bimark_provenance.service.queries import Filters, RecordQuery, ReportQuery
from bimark_provenance.service.site.rendering import chosen_zone, page, remember_zone

router = APIRouter(include_in_schema=False)

_Query = TypeVar("_Query", bound=Filters)


@router.get("/records")
def records(
    request: Request, query: Annotated[RecordQuery, Query()], operations: CurrentOperations
) -> Response:
    """Browse and filter records."""
    operations.require_auditor()
    query, provenance = _in_chosen_zone(request, query), operations.provenance
    try:
        where = operations.where(query, from_form=True)
        found, after = operations.records(query, where)
        if not found:
            provenance.check_filter(where, time_zone=str(query.zone()))
    except InputError as error:
        return page(request, "records.html", 400, query=query, message=str(error))
    position = page_position(provenance._registry, where, found[0], query.limit) if found else None
    return page(
        request,
        "records.html",
        query=query,
        message=None,
        records=list(zip(found, provenance.traceability(found), strict=True)),
        position=position,
        here=_query_string(query, query.after),
        newest=_query_string(query, None),
        newer=_query_string(query, position and position.previous_after),
        older=after and _query_string(query, after),
    )


@router.get("/records/{record_id}")
def record(
    request: Request,
    record_id: str,
    query: Annotated[RecordQuery, Query()],
    operations: CurrentOperations,
) -> Response:
    """One record. The query is that of the list which led to it."""
    found = operations.record(record_id)
    (traceability,) = operations.provenance.traceability([found])
    back = _query_string(_in_chosen_zone(request, query), query.after)
    return page(request, "record.html", record=found, traceability=traceability, back=back)


@router.get("/report")
def report(
    request: Request, query: Annotated[ReportQuery, Query()], operations: CurrentOperations
) -> Response:
    """The form, or the report once the form has been sent."""
    operations.require_auditor()
    query = _in_chosen_zone(request, query)
    if "format" not in request.query_params:
        return page(request, "report_form.html", query=query, message=None)
    try:
        response = operations.report(query, from_form=True)
    except InputError as error:
        return page(request, "report_form.html", 400, query=query, message=str(error))
    remember_zone(request, response)
    return response


def _in_chosen_zone(request: Request, query: _Query) -> _Query:
    """The query with its zone's standard name, so that the form shows how that was read."""
    with suppress(InputError):  # A zone that cannot be read stays as typed, beside its error.
        query.zone()
        return query.model_copy(update={"time_zone": str(chosen_zone(request))})
    return query


def _query_string(query: RecordQuery, after: str | None) -> str:
    """The query string of a page of this list. It names its zone, so that it can be passed on."""
    fields = query.model_dump(exclude_defaults=True, exclude={"after"})
    return urlencode(fields | {"time_zone": query.time_zone} | ({"after": after} if after else {}))
