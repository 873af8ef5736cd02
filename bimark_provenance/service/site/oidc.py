"""Ask a company's identity provider who someone is, by OpenID Connect's authorization code flow."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from authlib.integrations.httpx_client import OAuth2Client
from authlib.oidc.core import CodeIDToken
from joserfc import jwt
from joserfc.jwk import KeySet
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError
from starlette.exceptions import HTTPException

from bimark_provenance.base.upstream import is_loopback
from bimark_provenance.errors import InputError
from bimark_provenance.registry.access.sessions import Person
from bimark_provenance.registry.access.tokens import Role
from bimark_provenance.registry.registry import DEFAULT_TENANT
from bimark_provenance.service.guard import SIGN_IN_CALLBACK
from bimark_provenance.service.responses import log
from bimark_provenance.web.config_files import Name, Tenant, error_text, read_toml

_ALGORITHMS = [f"{kind}{bits}" for kind in ("RS", "PS", "ES") for bits in (256, 384, 512)]
_TIMEOUT_SECONDS, _CLOCK_SKEW_SECONDS = 10, 120


def _require_https(url: str) -> str:
    parts = urlsplit(url)
    is_local = parts.scheme == "http" and is_loopback(parts.hostname or "")
    if not parts.hostname or not (parts.scheme == "https" or is_local):
        raise ValueError("it must start with https://")
    return url


_Url = Annotated[str, AfterValidator(_require_https)]


class _Group(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    name: Name
    role: Literal["auditor", "detector"]
    tenant: Tenant = DEFAULT_TENANT


class _Settings(BaseModel):
    """``docs/reference/service.md`` describes the fields."""

    model_config = ConfigDict(extra="forbid", strict=True)

    issuer: _Url
    client_id: Name
    site: _Url
    scopes: list[Name] = ["email", "profile"]
    groups_claim: Name = "groups"
    group: Annotated[list[_Group], Field(min_length=1)]


class IdentityProvider:
    """Nothing is fetched before a sign-in, so a provider that is down stops nothing else."""

    def __init__(self, path: Path) -> None:
        try:
            self._settings = _Settings.model_validate(read_toml(path))
        except ValidationError as error:
            mistakes = "\n".join(map(_describe_mistake, error.errors()))
            raise InputError(f"{path} cannot be used.\n{mistakes}") from None
        self._secret = os.environ.get("BIMARK_OIDC_SECRET", "").strip() or None
        self.site = self._settings.site.rstrip("/")

    def begin(self) -> tuple[str, dict[str, str]]:
        """Where to send the browser, and what :meth:`complete` must be given back."""
        pending = {name: secrets.token_urlsafe(36) for name in ("state", "nonce", "code_verifier")}
        with self._client() as (client, metadata):
            url, _ = client.create_authorization_url(metadata["authorization_endpoint"], **pending)
        return str(url), pending

    def complete(self, code: str, pending: Mapping[str, str]) -> Person:
        """Who the provider gave this code for. They are refused if no group gives them a role."""
        settings = self._settings
        with self._client() as (client, metadata):
            tokens = client.fetch_token(
                metadata["token_endpoint"], code=code, code_verifier=pending["code_verifier"]
            )
            keys = KeySet.import_key_set(_get(client, metadata["jwks_uri"]))
            signed = jwt.decode(tokens["id_token"], keys, _ALGORITHMS)
            required_claims = {
                "iss": {"value": metadata["issuer"]},
                "aud": {"value": settings.client_id},
            }
            request_values = {"nonce": pending["nonce"], "client_id": settings.client_id}
            claims = CodeIDToken(signed.claims, signed.header, required_claims, request_values)
            claims.validate(leeway=_CLOCK_SKEW_SECONDS)
            if settings.groups_claim not in claims and "userinfo_endpoint" in metadata:
                user_info = client.get(metadata["userinfo_endpoint"]).raise_for_status().json()
                claims = user_info | claims if user_info["sub"] == claims["sub"] else claims
        person = Person(_name(claims), _printable(claims["sub"]), self._roles(claims))
        if not person.roles:
            named = "no groups" if settings.groups_claim not in claims else "no group with a role"
            log.warning("A sign-in was refused, because its provider named %s.", named)
            raise HTTPException(403, "None of your groups has a role here. Ask its operator.")
        return person

    def _roles(self, claims: Mapping[str, Any]) -> dict[str, Role]:
        given = claims.get(self._settings.groups_claim)
        groups = given if isinstance(given, list) else [given]
        roles: dict[str, Role] = {}
        for group in self._settings.group:
            if group.name in groups and roles.get(group.tenant) != "auditor":
                roles[group.tenant] = group.role
        return roles

    @contextmanager
    def _client(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        """A client, and the provider's description of itself. Any failure in the block is 502."""
        settings = self._settings
        try:
            with OAuth2Client(
                settings.client_id,
                self._secret,
                scope=" ".join(dict.fromkeys(["openid", *settings.scopes])),
                redirect_uri=self.site + SIGN_IN_CALLBACK,
                code_challenge_method="S256",
                timeout=_TIMEOUT_SECONDS,
            ) as client:
                issuer = settings.issuer.rstrip("/")
                metadata = _get(client, f"{issuer}/.well-known/openid-configuration")
                if metadata["issuer"].rstrip("/") != issuer:
                    raise InputError(f"It calls itself {metadata['issuer']!r:.200}.")
                _require_https(metadata["token_endpoint"])
                yield client, metadata
        except Exception as error:  # Three libraries raise in here, and some quote a token.
            cause = error if isinstance(error, InputError) else getattr(error, "error", "")
            log.error(
                "Signing in at %s failed: %s %s", settings.issuer, type(error).__name__, cause
            )
            message = "The identity provider did not sign you in. The server's log has the cause."
            raise HTTPException(502, message) from None


def _get(client: Any, url: str) -> Any:
    return client.request("GET", _require_https(url), withhold_token=True).raise_for_status().json()


def _name(claims: Mapping[str, Any]) -> str:
    email = claims.get("email") if claims.get("email_verified") not in (False, "false") else None
    return _printable(email or claims.get("preferred_username") or claims.get("name") or "someone")


def _printable(claim: object) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in str(claim))


def _describe_mistake(error: Any) -> str:
    match error["loc"]:
        case ("group", int(index), field, *_):
            return f"[[group]] number {index + 1}: {error_text(error, field, _Group.model_fields)}"
        case ("client_secret",):
            return "The client's secret belongs in BIMARK_OIDC_SECRET, and not in this file."
    return error_text(error, error["loc"][0], _Settings.model_fields)
