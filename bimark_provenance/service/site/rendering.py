"""The site's pages and error pages, with their times in the zone that the viewer chose."""

from __future__ import annotations

from contextlib import suppress
from contextvars import ContextVar
from datetime import UTC, datetime, tzinfo
from typing import Any, Literal

from fastapi import Request
from fastapi.responses import HTMLResponse, Response
from markupsafe import Markup
from starlette.exceptions import HTTPException

from bimark_provenance.base.periods import parse_zone
from bimark_provenance.documents.advice import without_advice
from bimark_provenance.documents.document import reading_for_visitors
from bimark_provenance.errors import InputError
from bimark_provenance.reports.formatting import format_time
from bimark_provenance.reports.templating import environment
from bimark_provenance.service.responses import TOKEN, json_error, page_headers

SESSION_COOKIE = "bimark_token"

_ZONE_PARAMETER, _ZONE_COOKIE = "time_zone", "bimark_time_zone"
# Imported macros do not see a page's values, and each of them must show times in its zone.
_ZONE = ContextVar("zone", default="UTC")

_STATUSES = {
    "started": "Unfinished",
    "completed": "Finished",
    "interrupted": "Cut off",
    "failed": "Failed",
}
# Each kind of record: its name, and what that means.
_KINDS = {
    "marked": ("Marked", "The reply carries a watermark."),
    "bounded": (
        "Bounded",
        "The reply has no watermark, but a match of its wording has a bound on being wrong.",
    ),
    "recorded": ("Recorded", "The reply has no watermark and no bound, so a match is only a lead."),
    "imported": ("Imported", "The reply was copied from a log later, so a match is only a lead."),
}


def _format_time(moment: datetime | str, zone: str | None = None) -> str:
    return format_time(moment, zone or _ZONE.get())


_TEMPLATES = environment(__package__)
_TEMPLATES.filters |= {"format_time": _format_time, "without_advice": without_advice}
_TEMPLATES.filters["for_visitors"] = reading_for_visitors
_TEMPLATES.globals |= {"statuses": _STATUSES, "kinds": _KINDS}
_STYLE, _SCRIPT = (_TEMPLATES.get_template(name).render() for name in ("site.css", "site.js"))
HEADERS = page_headers(_STYLE, _SCRIPT)

# The framework's own messages for these name fields and types.
_PLAIN_MESSAGES = {
    405: "This page cannot be opened in that way. Open it from the menu.",
    422: "This address has a value that the page cannot use. Open the page from the menu.",
}


def page(request: Request, template: str, status: int = 200, **values: Any) -> HTMLResponse:
    """Render a page for whoever is signed in, with its times in the zone that they chose."""
    before = _ZONE.set(str(chosen_zone(request)))
    try:
        html = _TEMPLATES.get_template(template).render(
            token=request.scope.get(TOKEN),
            path=request.url.path,
            style=Markup(_STYLE),
            script=Markup(_SCRIPT),
            **values,
        )
    finally:
        _ZONE.reset(before)
    response = HTMLResponse(html.encode("utf-8", "replace"), status)
    remember_zone(request, response)
    return response


def error_response(request: Request, error: HTTPException) -> Response:
    """JSON for the API, and a page for the site. Without a token, that page asks for one."""
    if request.url.path.startswith(("/v1/", "/health", "/ready", "/metrics", "/openapi.json")):
        return json_error(error)
    if (status := error.status_code) == 401:
        wanted = request.url.path + (f"?{request.url.query}" if request.url.query else "")
        response = page(
            request,
            "sign_in.html",
            status,
            message=error.detail,
            reason=_sign_in_reason(request),
            next=getattr(request.state, "next", wanted if request.method == "GET" else "/"),
            has_provider=request.app.state.identity_provider is not None,
        )
    else:
        message = _PLAIN_MESSAGES.get(status, error.detail)
        response = page(request, "error.html", status, message=message)
    response.headers.update(error.headers or {})
    return response


def _sign_in_reason(request: Request) -> Literal["not_signed_in", "refused"]:
    """Whether the visitor has only just arrived, or tried something that failed."""
    presented = SESSION_COOKIE in request.cookies or "authorization" in request.headers
    return "refused" if presented or request.url.path.startswith("/sign-in") else "not_signed_in"


def chosen_zone(request: Request) -> tzinfo:
    """The zone in the address, or else the last one that was chosen, or else UTC."""
    for typed in (request.query_params.get(_ZONE_PARAMETER), request.cookies.get(_ZONE_COOKIE)):
        if typed is not None:
            with suppress(InputError):  # The form that it was typed into shows the error.
                return parse_zone(typed if typed.strip() else "UTC")
    return UTC


def remember_zone(request: Request, response: Response) -> None:
    """Put the zone in the address into a cookie, for the pages that follow."""
    if _ZONE_PARAMETER in request.query_params and request.scope.get(TOKEN):
        response.set_cookie(
            _ZONE_COOKIE, str(chosen_zone(request)), httponly=True, samesite="strict"
        )
