"""Pages and error responses, with the headers that keep submitted text inert and uncached."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Mapping
from contextvars import ContextVar
from datetime import datetime
from typing import Any, Literal

from fastapi import Request
from fastapi.responses import HTMLResponse, JSONResponse, Response
from markupsafe import Markup

from bimark_provenance.base.canonical import canonical_json
from bimark_provenance.documents.advice import without_advice
from bimark_provenance.reports.pages import when
from bimark_provenance.reports.templating import environment
from bimark_provenance.service.site import wording
from bimark_provenance.service.site.time_zones import chosen_zone, remember_zone

SESSION_COOKIE = "bimark_token"
# Imported macros do not see a page's values, and each of them must show times in its zone.
_ZONE = ContextVar("zone", default="UTC")


def _when(moment: datetime | str, zone: str | None = None) -> str:
    return when(moment, zone or _ZONE.get())


_TEMPLATES = environment(__package__)
_TEMPLATES.filters |= {"when": _when, "without_advice": without_advice}
_TEMPLATES.filters["for_visitors"] = wording.reading_for_visitors
_TEMPLATES.globals |= {"statuses": wording.STATUSES, "kinds": wording.KINDS}
_STYLE, _SCRIPT = (_TEMPLATES.get_template(name).render() for name in ("site.css", "site.js"))


def _hash(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


def page_headers(style: str, script: str | None = None) -> dict[str, str]:
    """The headers of a page that may use this style and this script, and nothing else."""
    scripts = "" if script is None else f"script-src {_hash(script)}; "
    return {
        "content-security-policy": (
            f"default-src 'none'; style-src {_hash(style)}; {scripts}"
            "img-src data:; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
        ),
        "cache-control": "no-store",
        "referrer-policy": "same-origin",
        "x-content-type-options": "nosniff",
    }


HEADERS = page_headers(_STYLE, _SCRIPT)

# The framework's own messages for these name fields and types.
_ON_A_PAGE = {
    405: "This page cannot be opened in that way. Open it from the menu.",
    422: "This address has a value that the page cannot use. Open the page from the menu.",
}


def page(request: Request, template: str, status: int = 200, **values: Any) -> HTMLResponse:
    """Render a page for whoever is signed in, with its times in the zone that they chose."""
    before = _ZONE.set(str(chosen_zone(request)))
    try:
        html = _TEMPLATES.get_template(template).render(
            token=request.scope.get("auth"),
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


def refusal(
    request: Request, status: int, message: str, headers: Mapping[str, str] | None = None
) -> Response:
    """JSON for the API, and a page for the site. Without a token, that page asks for one."""
    response: Response
    if request.url.path.startswith(("/v1/", "/health", "/ready", "/metrics", "/openapi.json")):
        response = JSONResponse({"detail": message.encode("utf-8", "replace").decode()}, status)
    elif status == 401:
        wanted = request.url.path + (f"?{request.url.query}" if request.url.query else "")
        response = page(
            request,
            "sign_in.html",
            status,
            message=message,
            reason=_sign_in_reason(request),
            next=getattr(request.state, "next", wanted if request.method == "GET" else "/"),
            has_provider=request.app.state.identity_provider is not None,
        )
    else:
        response = page(request, "error.html", status, message=_ON_A_PAGE.get(status, message))
    response.headers.update(headers or {})
    return response


def _sign_in_reason(request: Request) -> Literal["not_signed_in", "refused"]:
    """Whether the visitor has only just arrived, or tried something that failed."""
    presented = SESSION_COOKIE in request.cookies or "authorization" in request.headers
    return "refused" if presented or request.url.path.startswith("/sign-in") else "not_signed_in"


def json_response(value: object) -> Response:
    """ASCII JSON can carry any user id, where FastAPI's UTF-8 fails on a lone surrogate."""
    return Response(canonical_json(value), media_type="application/json")
