"""Pages and error responses, with the headers that keep submitted text inert and uncached."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Mapping
from typing import Any

from fastapi import Request
from fastapi.responses import HTMLResponse, JSONResponse, Response
from markupsafe import Markup

from bimark_provenance.reports.pages import environment

_TEMPLATES = environment(__package__)
_STYLE, _SCRIPT = (_TEMPLATES.get_template(name).render() for name in ("site.css", "site.js"))


def _hash(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


HEADERS = {
    "content-security-policy": (
        f"default-src 'none'; style-src {_hash(_STYLE)}; script-src {_hash(_SCRIPT)}; "
        "img-src data:; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "cache-control": "no-store",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
}


def page(request: Request, template: str, status: int = 200, **values: Any) -> HTMLResponse:
    """Render a page for whoever is signed in."""
    html = _TEMPLATES.get_template(template).render(
        token=request.scope.get("auth"),
        path=request.url.path,
        style=Markup(_STYLE),
        script=Markup(_SCRIPT),
        **values,
    )
    return HTMLResponse(html.encode("utf-8", "replace"), status)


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
            next=getattr(request.state, "next", wanted if request.method == "GET" else "/"),
            has_provider=request.app.state.identity_provider is not None,
        )
    else:
        response = page(request, "error.html", status, message=message)
    response.headers.update(headers or {})
    return response
