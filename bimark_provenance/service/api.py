"""The JSON API."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Request
from fastapi.responses import Response, StreamingResponse
from fastapi.security import HTTPBearer
from pydantic import BaseModel, Field
from starlette.concurrency import run_in_threadpool

from bimark_provenance.audit.result import Standing
from bimark_provenance.canonical import canonical_json
from bimark_provenance.documents import Document
from bimark_provenance.service.desk import CurrentDesk, Desk, RecordQuery, ReportQuery

# The guard checks the token. This only tells OpenAPI that there is one.
router = APIRouter(prefix="/v1", dependencies=[Depends(HTTPBearer(auto_error=False))])

_BINARY = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}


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
    signed: str = Field(description="This result as a JWS, for `bimark verify`.")
    result: dict[str, Any] | None = Field(description="For auditors: as `bimark audit --json`.")


@router.post("/audit", response_model=Answer)
def audit_text(submission: Submission, desk: CurrentDesk) -> Response:
    """Check a text."""
    return _answer(desk, Document(submission.text), submission.weak_leads)


@router.post(
    "/audit/file", response_model=Answer, openapi_extra={"requestBody": {"content": _BINARY}}
)
async def audit_file(
    request: Request,
    desk: CurrentDesk,
    name: str = "",
    encoding: str | None = None,
    weak_leads: bool = False,
) -> Response:
    """Check a file, sent as the body. Its name helps to tell its format."""
    document = await run_in_threadpool(desk.read, await request.body(), name, encoding)
    return await run_in_threadpool(_answer, desk, document, weak_leads)


@router.get("/records")
def list_records(query: Annotated[RecordQuery, Query()], desk: CurrentDesk) -> Response:
    """For auditors: `records`, newest first, and the `after` value of the `next` page."""
    records, after = desk.records(query)
    return _json({"records": [record.to_dict() for record in records], "next": after})


@router.get("/records/{record_id}")
def get_record(record_id: str, desk: CurrentDesk) -> Response:
    """For auditors: one record, checked against the ledger."""
    return _json(desk.record(record_id).to_dict())


@router.get("/report")
def get_report(query: Annotated[ReportQuery, Query()], desk: CurrentDesk) -> StreamingResponse:
    """For auditors: a signed report."""
    return desk.report(query)


@router.get("/public-keys")
def public_keys(desk: CurrentDesk) -> Response:
    """The JSON Web Key Set that checks signed results and reports."""
    return _json(desk.provenance.public_keys().jwks)


def _answer(desk: Desk, document: Document, weak_leads: bool) -> Response:
    checked = desk.check(document, weak_leads)
    result = checked.result and checked.result.to_dict()
    return _json(
        checked.detection
        | {"file_notes": document.notes, "signed": checked.signed, "result": result}
    )


def _json(value: object) -> Response:
    # ASCII JSON can carry any user id, where FastAPI's UTF-8 fails on a lone surrogate.
    return Response(canonical_json(value), media_type="application/json")
