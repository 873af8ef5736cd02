"""The time zone that a viewer of the site chose. A cookie carries it from page to page."""

from __future__ import annotations

from contextlib import suppress
from datetime import UTC, tzinfo

from fastapi import Request
from fastapi.responses import Response

from bimark_provenance.base.periods import parse_zone
from bimark_provenance.errors import InputError

_PARAMETER, _COOKIE = "time_zone", "bimark_time_zone"


def chosen_zone(request: Request) -> tzinfo:
    """The zone in the address, or else the last one that was chosen, or else UTC."""
    for typed in (request.query_params.get(_PARAMETER), request.cookies.get(_COOKIE)):
        if typed is not None:
            with suppress(InputError):  # The form that it was typed into shows the error.
                return parse_zone(typed if typed.strip() else "UTC")
    return UTC


def remember_zone(request: Request, response: Response) -> None:
    """Keep the zone in the address for the pages that follow."""
    if _PARAMETER in request.query_params and request.scope.get("auth"):
        response.set_cookie(_COOKIE, str(chosen_zone(request)), httponly=True, samesite="strict")
