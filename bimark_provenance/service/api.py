"""The JSON API."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Request
from fastapi.responses import Response, StreamingResponse
from fastapi.security import HTTPBearer
from pydantic import BaseModel, Field
from starlette.concurrency import run_in_threadpool

from bimark_provenance.audit.result import Standing
from bimark_provenance.base.periods import parse_zone
from bimark_provenance.documents import Document
from bimark_provenance.documents.batch import has_rows
from bimark_provenance.errors import InputError
from bimark_provenance.service.operations import CheckResult, CurrentOperations, Operations
from bimark_provenance.service.queries import RecordQuery, ReportQuery
from bimark_provenance.service.responses import json_response
from bimark_provenance.service.uploads import FILE_BODY, Upload, read_form

# The guard checks the token. This only tells OpenAPI that there is one.
router = APIRouter(prefix="/v1", dependencies=[Depends(HTTPBearer(auto_error=False))])

_FILES = {"type": "array", "items": {"type": "string", "format": "binary"}}
_VERIFY_FORM = {"schema": {"type": "object", "properties": {"file": _FILES, "original": _FILES}}}


class Submission(BaseModel):
    """A text to check. It is not kept."""

    text: str
    weak_leads: bool = Field(False, description="For auditors: also list the weak leads.")


class Answer(BaseModel):
    """Whether the text is ours."""

    answer: Literal["ours", "inconclusive", "no_evidence"]
    meaning: str
    technique: Literal["watermark", "passage"] | None
    standing: Standing | None = Field(description="Anything but `attributed` is only a lead.")
    file_notes: list[str] = Field(description="What was guessed or left unread in a file.")
    reading: dict[str, Any] = Field(description="How much was read, and which parts were not.")
    extracted_text: str | None = Field(
        description="For auditors: the text of a file, which the result's offsets point into."
    )
    signed: str = Field(description="This result as a JWS, for `bimark verify`.")
    result: dict[str, Any] | None = Field(description="For auditors: as `bimark audit --json`.")


class Row(BaseModel):
    """One row of a batch. It has either an answer or an error."""

    row: int = Field(description="Its position among the data rows, from 1.")
    source_row: int = Field(description="Its number in a spreadsheet, or its line in JSON Lines.")
    id: str | None
    checked: Answer | None
    error: str | None


class Rows(BaseModel):
    """The rows of a batch, in order."""

    rows: list[Row]


@router.post("/audit", response_model=Answer)
def audit_text(submission: Submission, operations: CurrentOperations) -> Response:
    """Check a text."""
    return _answer(operations, Document(submission.text), submission.weak_leads)


@router.post("/audit/file", response_model=Answer, openapi_extra=FILE_BODY)
async def audit_file(
    request: Request,
    operations: CurrentOperations,
    name: str = "",
    encoding: str | None = None,
    weak_leads: bool = False,
) -> Response:
    """Check a file, sent as the body. Its name helps to tell its format."""
    document = await run_in_threadpool(operations.read, await request.body(), name, encoding)
    return await run_in_threadpool(_answer, operations, document, weak_leads)


@router.post("/audit/batch", response_model=Rows, openapi_extra=FILE_BODY)
async def audit_batch(
    request: Request,
    operations: CurrentOperations,
    name: str,
    column: str | None = None,
    encoding: str | None = None,
    weak_leads: bool = False,
    format: Literal["json", "csv"] = "json",
    time_zone: str = "UTC",
) -> Response:
    """Check each row of a CSV or JSON Lines file, sent as the body.

    `format=csv` gives the results as a spreadsheet, with its times in `time_zone`.
    """
    data, zone = await request.body(), parse_zone(time_zone)
    if not has_rows(data, name):
        raise InputError("A batch is a text file whose name ends in .csv, .tsv, .jsonl or .ndjson.")

    def answer() -> Response:
        results = operations.check_all([Upload(name, data)], column, encoding, weak_leads)
        if format == "csv":
            return Response(operations.spreadsheet(results, zone), media_type="text/csv")
        rows = [
            {"row": item.row, "source_row": item.source_row, "id": item.id}
            | {"checked": checked and _as_json(checked), "error": item.error}
            for item, checked in results
        ]
        return json_response({"rows": rows})

    return await run_in_threadpool(answer)


@router.get("/records")
def list_records(query: Annotated[RecordQuery, Query()], operations: CurrentOperations) -> Response:
    """For auditors: `records`, newest first, and the `after` value of the `next` page.

    `attributable_by` gives, for each id, the techniques that would trace the unedited output.
    `traceability` adds its kind (marked, bounded, recorded or imported), and why none would.
    """
    records, after = operations.records(query, operations.where(query))
    ids = [record.id for record in records]
    by_id = dict(zip(ids, operations.provenance.traceability(records), strict=True))
    return json_response(
        {
            "records": [record.to_dict() for record in records],
            "attributable_by": {key: list(it.techniques) for key, it in by_id.items()},
            "traceability": {key: it.to_dict() for key, it in by_id.items()},
            "next": after,
        }
    )


@router.get("/records/{record_id}")
def get_record(
    record_id: str, operations: CurrentOperations, traceability: bool = False
) -> Response:
    """For auditors: one record, checked against the ledger, with its `traceability` if asked."""
    record = operations.record(record_id)
    if not traceability:
        return json_response(record.to_dict())
    (found,) = operations.provenance.traceability([record])
    return json_response(record.to_dict() | {"traceability": found.to_dict()})


@router.get("/report")
def get_report(
    query: Annotated[ReportQuery, Query()], operations: CurrentOperations
) -> StreamingResponse:
    """For auditors: a signed report."""
    return operations.report(query)


@router.get("/public-keys")
def public_keys(operations: CurrentOperations) -> Response:
    """The JSON Web Key Set that checks signed results and reports."""
    return json_response(operations.provenance.public_keys().jwks)


@router.post(
    "/verify", openapi_extra={"requestBody": {"content": {"multipart/form-data": _VERIFY_FORM}}}
)
async def verify_files(request: Request, operations: CurrentOperations) -> Response:
    """Check signed files. Each of `files` has a `status`, and a result says what it `covers`."""
    checks = await run_in_threadpool(operations.verify, await read_form(request))
    answer = {"ok": all(it.ok for it in checks), "files": [it.to_dict() for it in checks]}
    return json_response(answer)


def _answer(operations: Operations, document: Document, weak_leads: bool) -> Response:
    return json_response(_as_json(operations.check(document, weak_leads)))


def _as_json(checked: CheckResult) -> dict[str, Any]:
    document, result = checked.document, checked.result
    return checked.detection | {
        "file_notes": document.notes,
        "reading": document.reading.to_dict(),
        "extracted_text": str(document.text) if result and document.sha256 else None,
        "signed": checked.signed,
        "result": result and result.to_dict(),
    }
