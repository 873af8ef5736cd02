"""What the API, the site and the public page all use to answer: JSON, errors and headers."""

from __future__ import annotations

import base64
import hashlib
import logging
import traceback

from fastapi.responses import JSONResponse, Response
from starlette.exceptions import HTTPException

from bimark_provenance.base.canonical import canonical_json
from bimark_provenance.errors import BiMarkError

#: Where a request's ASGI scope holds its ``Token``. Other middleware puts its own under "auth".
TOKEN = "bimark.token"

log = logging.getLogger("bimark_provenance.service")


def json_response(value: object) -> Response:
    """Answer in ASCII JSON, since FastAPI's UTF-8 fails on a user id with a lone surrogate."""
    return Response(canonical_json(value), media_type="application/json")


def json_error(error: HTTPException) -> Response:
    """An error for a program. Its message can quote a name that has a lone surrogate."""
    detail = error.detail.encode("utf-8", "replace").decode()
    return JSONResponse({"detail": detail}, error.status_code, error.headers)


def as_http_error(error: Exception) -> HTTPException:
    """What a client is told of an error. Any cause that it may not see is logged instead."""
    if isinstance(error, HTTPException):
        return error
    if isinstance(error, BiMarkError):  # These name paths and hosts, which clients need not see.
        log.error("%s", error)
        message = "The registry cannot be used right now. The server's log has the cause."
        return HTTPException(503, message)
    # An unexpected error's message could quote submitted text, so only its place is logged.
    log.error("%s\n%s", type(error).__name__, "".join(traceback.format_tb(error.__traceback__)))
    return HTTPException(500, "Something went wrong on the server.")


def _csp_hash(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


def page_headers(style: str, script: str | None = None) -> dict[str, str]:
    """The headers of a page that may use this style and this script, and nothing else."""
    scripts = "" if script is None else f"script-src {_csp_hash(script)}; "
    return {
        "content-security-policy": (
            f"default-src 'none'; style-src {_csp_hash(style)}; {scripts}"
            "img-src data:; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
        ),
        "cache-control": "no-store",
        "referrer-policy": "same-origin",
        "x-content-type-options": "nosniff",
    }
