"""The public page's HTML. It has no script, and none of the auditors' templates."""

from __future__ import annotations

from typing import Any

from fastapi import Request
from fastapi.responses import HTMLResponse, Response
from markupsafe import Markup
from starlette.exceptions import HTTPException

from bimark_provenance.reports.templating import environment
from bimark_provenance.service.public import limits
from bimark_provenance.service.public.settings import PublicPage
from bimark_provenance.service.responses import json_error, page_headers

_TEMPLATES = environment(__package__)
_STYLE = _TEMPLATES.get_template("style.css").render()

HEADERS = page_headers(_STYLE)


def page(settings: PublicPage, template: str, status: int = 200, **values: Any) -> HTMLResponse:
    """Render one of the public page's templates."""
    html = _TEMPLATES.get_template(template).render(
        settings=settings, limits=limits, style=Markup(_STYLE), **values
    )
    return HTMLResponse(html.encode("utf-8", "replace"), status)


def error_response(request: Request, settings: PublicPage, error: HTTPException) -> Response:
    """JSON for the API. Anything else gets the form again, with any text that had arrived."""
    if request.scope["path"].startswith(f"{settings.prefix}/v1/"):
        return json_error(error)
    text = getattr(request.state, "text", "")
    response = page(settings, "form.html", error.status_code, message=error.detail, text=text)
    response.headers.update(error.headers or {})
    return response
