"""Signing in to the site, with a token or through an identity provider, and signing out."""

from __future__ import annotations

import hmac
import json
import re
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qs

from fastapi import APIRouter, HTTPException, Request
from fastapi.responses import RedirectResponse, Response
from starlette.concurrency import run_in_threadpool

from bimark_provenance.base.canonical import canonical_json, from_base64, to_base64
from bimark_provenance.keys import Secret
from bimark_provenance.registry.access import sessions
from bimark_provenance.registry.access.sessions import Person
from bimark_provenance.registry.access.tokens import Token
from bimark_provenance.registry.registry import Registry
from bimark_provenance.service.guard import SIGN_IN_CALLBACK, SIGN_IN_START, check_role
from bimark_provenance.service.site.rendering import SESSION_COOKIE, page

if TYPE_CHECKING:
    from bimark_provenance.service.site.oidc import IdentityProvider

router = APIRouter(include_in_schema=False)

_PENDING_COOKIE, _PENDING_SECONDS = "bimark_sign_in", 600
# A browser reads "//host" and "/\host" as another site, and ignores tabs and line breaks.
_LOCAL_PATH = re.compile(r"/(?![/\\]|sign-)[!-~]{0,1500}")


@router.post("/sign-in")
async def sign_in_with_token(request: Request) -> Response:
    """Trade a token for a session."""
    fields = await _fields(request)
    presented = fields.get("token", "").strip()
    request.state.next = fields.get("next", "/")
    token = await run_in_threadpool(request.app.state.provenance.authenticate, presented)
    if token is None:
        raise HTTPException(401, "That token is not valid.")
    check_role(token)
    response = RedirectResponse(_local_path(request.state.next), 303)
    return await run_in_threadpool(_with_session, request, response, token)


@router.get(SIGN_IN_START)
def start_sign_in(request: Request, next: str = "/") -> Response:
    """Redirect to the provider. The state goes in a cookie, so that any server can finish."""
    url, pending = _provider(request).begin()
    cookie = canonical_json(pending | {"next": _local_path(next), "at": time.time()})
    response = RedirectResponse(url, 303)
    response.set_cookie(
        _PENDING_COOKIE,
        to_base64(_cookie_key(request).encrypt(cookie)),
        max_age=_PENDING_SECONDS,
        path=SIGN_IN_CALLBACK,
        httponly=True,
        samesite="lax",
        secure=_is_secure(request),
    )
    return response


@router.get(SIGN_IN_CALLBACK)
def finish_sign_in(request: Request, state: str = "", code: str = "") -> Response:
    """Answer with a page, since a browser would not send the cookie after a cross-site redirect."""
    provider, pending = _provider(request), _pending(request)
    if pending is None or not hmac.compare_digest(state.encode(), pending["state"].encode()):
        raise HTTPException(401, "That sign-in took too long, or began elsewhere. Try again.")
    request.state.next = pending["next"]
    if not code:
        raise HTTPException(401, "The identity provider did not sign you in.")
    person = provider.complete(code, pending)
    response = page(request, "signed_in.html", destination=pending["next"])
    response.delete_cookie(_PENDING_COOKIE, path=SIGN_IN_CALLBACK)
    return _with_session(request, response, person)


@router.post("/tenant")
async def switch_tenant(request: Request) -> Response:
    """Change tenant, for a person whose groups give them several."""
    secret = request.cookies.get(SESSION_COOKIE, "")
    tenant = (await _fields(request)).get("tenant", "")
    if not await run_in_threadpool(sessions.switch_tenant, _registry(request), secret, tenant):
        raise HTTPException(403, "You have no role in that tenant.")
    return RedirectResponse("/", 303)


@router.post("/sign-out")
def sign_out(request: Request) -> Response:
    """End the session, so that a copy of its cookie is of no use either."""
    sessions.end_session(_registry(request), request.cookies.get(SESSION_COOKIE, ""))
    response = RedirectResponse("/", 303)
    response.delete_cookie(SESSION_COOKIE)
    return response


def _with_session(request: Request, response: Response, holder: Token | Person) -> Response:
    """Start a session. Scripts cannot read its cookie, and other sites cannot send it."""
    registry = _registry(request)
    sessions.end_session(registry, request.cookies.get(SESSION_COOKIE, ""))
    secret = sessions.start_session(registry, holder, request.app.state.session_lifetime)
    response.set_cookie(
        SESSION_COOKIE, secret, httponly=True, samesite="strict", secure=_is_secure(request)
    )
    return response


def _pending(request: Request) -> dict[str, Any] | None:
    with suppress(ValueError):
        cookie = request.cookies.get(_PENDING_COOKIE, "")
        if plain := _cookie_key(request).decrypt(from_base64(cookie)):
            pending: dict[str, Any] = json.loads(plain)
            return pending if time.time() - pending["at"] < _PENDING_SECONDS else None
    return None


def _cookie_key(request: Request) -> Secret:
    return _registry(request).keyring.active.subkey("sign-in")


def _provider(request: Request) -> IdentityProvider:
    provider: IdentityProvider | None = request.app.state.identity_provider
    if provider is None:
        raise HTTPException(404, "This service has no identity provider.")
    return provider


def _registry(request: Request) -> Registry:
    registry: Registry = request.app.state.provenance._registry
    return registry


def _is_secure(request: Request) -> bool:
    provider = request.app.state.identity_provider
    return request.url.scheme == "https" or bool(provider and provider.site.startswith("https"))


def _local_path(given: str) -> str:
    return given if _LOCAL_PATH.fullmatch(given) else "/"


async def _fields(request: Request) -> dict[str, str]:
    given = parse_qs((await request.body()).decode("utf-8", "replace"))
    return {name: values[0] for name, values in given.items()}
