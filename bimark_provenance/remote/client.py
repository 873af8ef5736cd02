"""Call ``bimark serve``, at any of several addresses and with a token for each tenant."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Sequence
from contextlib import suppress
from http.client import HTTPException
from typing import Any

import httpx

from bimark_provenance.base.files import read_secret
from bimark_provenance.base.json_objects import Json
from bimark_provenance.base.upstream import is_loopback
from bimark_provenance.errors import InputError, LostRecordError, PolicyError, RegistryError
from bimark_provenance.registry.access.tokens import token_id_of
from bimark_provenance.remote.connections import ConnectionPool
from bimark_provenance.remote.wire import MAX_BYTES, PREFIX, UNKNOWN_TOKENIZER

#: The pause before each round of the addresses. Every call is safe to repeat.
PAUSES = (0.0, 0.0, 0.2, 0.6, 1.2)
_GIVE_UP_SECONDS = 45
_ERRORS = {400: InputError, 403: PolicyError, 409: LostRecordError, 413: InputError}
_TOKEN_ADVICE = "Make one with `bimark tokens create NAME --role writer`."


class RefusedTokenError(RegistryError):
    """The server does not accept a writer's token."""


class UnknownTokenizerError(RegistryError):
    """The server has to be sent the tokenizer first."""


class ServerClient:
    """The HTTP client that all of a writer's tenants share. It connects at the first call."""

    def __init__(self, urls: str, tokens: str | None) -> None:
        self.urls = [_address(url) for url in _split_list(urls)]
        self.tokens = _split_list(tokens or _tokens_from_environment())
        if not self.urls:
            raise InputError("BIMARK_SERVER_URL must look like https://host:8750.")
        if not self.tokens or not all(map(token_id_of, self.tokens)):
            raise InputError(f"A writer needs its access token in BIMARK_TOKEN. {_TOKEN_ADVICE}")
        self.name = ", ".join(str(url).rstrip("/") for url in self.urls)
        self._connections = list(map(ConnectionPool, self.urls))
        self._tenants: dict[str, str] = {}
        self._current_server = 0

    def __repr__(self) -> str:
        return f"ServerClient({self.name!r})"

    def hello(self, token: str) -> Json:
        """The token's ``tenant`` and ``role``. Raises unless the server could record now."""
        answer = self.call(token, "hello", {})
        self._tenants[token] = answer["tenant"]
        return answer

    def tenant_of(self, token: str) -> str:
        """A token's tenant, which is cached after the first answer."""
        return self._tenants.get(token) or str(self.hello(token)["tenant"])

    def token_for(self, tenant: str | None) -> str:
        """The first token of a tenant, or the first of all."""
        if tenant is None:
            return self.tokens[0]
        refusal: Exception = PolicyError(
            f"This writer has no token for tenant {tenant!r}. Add one to BIMARK_TOKEN, after a "
            "comma. `bimark tokens create NAME --role writer --tenant TENANT` makes it."
        )
        for token in sorted(self.tokens, key=lambda token: token not in self._tenants):
            try:
                if self.tenant_of(token) == tenant:
                    return token
            except RefusedTokenError as error:  # It must not stop the other tenants.
                refusal = error
        raise refusal

    def call(self, token: str, action: str, body: Json) -> Json:
        """The server's answer. Its errors are raised as the same classes as local ones."""
        try:
            content = json.dumps(body, separators=(",", ":")).encode()
        except (TypeError, ValueError) as error:
            raise InputError(f"A record must consist of JSON values: {error}.") from None
        if len(content) > MAX_BYTES:
            raise InputError(f"A prompt and its reply may take {MAX_BYTES // 2**20} MiB at most.")
        began, cause, count = time.monotonic(), "", len(self.urls)
        for pause in PAUSES:
            time.sleep(pause)
            for index in [(self._current_server + step) % count for step in range(count)]:
                if time.monotonic() - began > _GIVE_UP_SECONDS:
                    break
                try:
                    status, answer = self._post(index, token, action, content)
                except (OSError, HTTPException) as error:
                    cause = str(error) or type(error).__name__
                else:
                    if status < 500:
                        self._current_server = index
                        return self._read(status, answer, token)
                    cause = _detail(answer) or f"HTTP {status}"
                self._current_server = (index + 1) % count
        raise RegistryError(
            f"The bimark server at {self.name} cannot record right now: {cause.rstrip('.')}."
        )

    def close(self) -> None:
        """Close the connections. A later call opens new ones."""
        for connections in self._connections:
            connections.close()

    def _post(self, index: int, token: str, action: str, content: bytes) -> tuple[int, Any]:
        status, data = self._connections[index].post(PREFIX + action, token, content)
        with suppress(ValueError):
            return status, json.loads(data)
        return status, None

    def _read(self, status: int, answer: Any, token: str) -> Json:
        if status == 200 and isinstance(answer, dict):
            return answer
        detail = _detail(answer)
        if detail and status == 401:
            raise RefusedTokenError(
                f"The bimark server at {self.name} refuses token {token_id_of(token)}. {detail}"
            )
        if detail and status == UNKNOWN_TOKENIZER:
            raise UnknownTokenizerError(detail)
        if detail and status in _ERRORS:
            raise _ERRORS[status](detail)
        raise RegistryError(
            f"{self.name} answered HTTP {status}. Check that BIMARK_SERVER_URL names "
            f"`bimark serve`, of this release or a later one. {detail}".strip()
        )


def _detail(answer: Any) -> str:
    detail = answer.get("detail") if isinstance(answer, dict) else None
    return detail[:500] if isinstance(detail, str) else ""


def _split_list(given: str) -> Sequence[str]:
    return given.replace(",", " ").split()


def _address(given: str) -> httpx.URL:
    try:
        url = httpx.URL(given)
    except httpx.InvalidURL:
        url = httpx.URL()
    if url.scheme not in ("http", "https") or not url.host or url.query or url.userinfo:
        raise InputError("BIMARK_SERVER_URL must look like https://host:8750.")
    allowed = os.environ.get("BIMARK_ALLOW_HTTP", "").lower() in ("1", "on", "true")
    if url.scheme == "http" and not is_loopback(url.host) and not allowed:
        raise InputError(
            f"Plain HTTP to {url.host} would show tokens, keys and replies to the network. "
            "Use https://, or set BIMARK_ALLOW_HTTP=1 if that network is private."
        )
    return url


def _tokens_from_environment() -> str:
    if not (path := os.environ.get("BIMARK_TOKEN_FILE")):
        return os.environ.get("BIMARK_TOKEN", "")
    if (tokens := read_secret(path)) is not None:
        return tokens
    raise InputError(f"BIMARK_TOKEN_FILE names {path}, which is not a readable text file.")
