"""Any other OpenAI-compatible server: how to reach it, and what has been learnt of its models."""

from __future__ import annotations

import asyncio
import base64
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal
from urllib.request import getproxies, proxy_bypass

import aiohttp
import httpx
from yarl import URL

from bimark_provenance.base.json_objects import Json, json_object
from bimark_provenance.base.upstream import base_url, key_header, mask_secrets
from bimark_provenance.errors import BackendError
from bimark_provenance.logprobs.servers import Endpoint

_CONNECT_SECONDS = _CHECK_SECONDS = 5
_IDLE_SECONDS = 4  # Less than the 5 after which many servers close an idle connection.
_MODELS_REMEMBERED = 1024
_THREADS = 4
_OLLAMA_PORT = 11434


@dataclass
class ModelTraits:
    """What has been learnt from one model's responses so far.

    Attributes:
        has_responses_api: Whether it has the Responses API, if that is known.
        reasoning: Whether ``reasoning_content`` is its ``own`` field, or one that we ``added``.
        rejected_fields: The fields that it refused when we added them.
    """

    has_responses_api: bool | None = None
    reasoning: Literal["own", "added"] | None = None
    rejected_fields: frozenset[str] = frozenset()


class Upstream:
    """One server and one key.

    Args:
        url: The server's base URL, as an OpenAI client would be given it.
        api_key: That server's key.
        defaults: Settings for requests that give none.
        timeout: Seconds after which a reply fails.
        chat_only: Never try its Responses API.
        pass_headers: More of a client's headers to send on.
        allowed_routes: Routes to pass although their text is not recorded.
    """

    def __init__(
        self,
        url: str,
        api_key: str | None = None,
        *,
        defaults: Mapping[str, Any] | None = None,
        timeout: float = 600,
        chat_only: bool = False,
        pass_headers: Collection[str] = (),
        allowed_routes: Collection[str] = (),
    ) -> None:
        base, self._credentials = base_url(url), key_header(api_key)
        if base.userinfo:
            pair = base64.b64encode(f"{base.username}:{base.password}".encode()).decode()
            self._credentials = {"authorization": f"Basic {pair}"}
        self.address = str(base.copy_with(userinfo=b"", fragment=None)).rstrip("/")
        self.defaults, self.timeout, self.chat_only = defaults or {}, timeout, chat_only
        #: It is also noticed in the server's answers.
        self.is_ollama = base.port == _OLLAMA_PORT
        self.pass_headers = frozenset(map(str.lower, pass_headers))
        self.allowed_routes = tuple(it.strip("/").removeprefix("v1/") for it in allowed_routes)
        self.traits_of = lru_cache(_MODELS_REMEMBERED)(lambda model: ModelTraits())
        sent = self._credentials.get("authorization", "").partition(" ")[2]
        self._secrets = [item for item in (api_key, base.password, sent) if item]
        self._tls = httpx.create_ssl_context()
        self._sync_client = httpx.Client(verify=self._tls)
        proxies = {} if proxy_bypass(base.netloc.decode()) else getproxies()
        self._proxy = proxies.get(base.scheme, proxies.get("all"))
        #: For asking the server about itself. If it hangs, other servers' requests do not wait.
        self.threads = ThreadPoolExecutor(_THREADS)
        self._session: aiohttp.ClientSession | None = None

    async def send(
        self, method: str, target: str, headers: Mapping[str, str], body: bytes = b""
    ) -> aiohttp.ClientResponse:
        """Make a request. ``target`` follows the base URL, and has been quoted."""
        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(
                    limit=0, ssl=self._tls, keepalive_timeout=_IDLE_SECONDS
                ),
                cookie_jar=aiohttp.DummyCookieJar(),  # All tenants would share it.
                timeout=aiohttp.ClientTimeout(sock_connect=_CONNECT_SECONDS),
                skip_auto_headers=["content-type"],
            )
        with self.translating_errors():
            return await self._session.request(
                method,
                URL(f"{self.address}/{target}", encoded=True),
                headers={**headers, **self._credentials},
                data=body or None,
                allow_redirects=False,
                proxy=self._proxy,
            )

    @contextmanager
    def translating_errors(self) -> Iterator[None]:
        """Give a failure of the connection a message that names this server."""
        try:
            yield
        except aiohttp.ClientError as error:
            # Other errors quote what the server sent.
            cause = error if isinstance(error, OSError) else type(error).__name__
            raise self.failure(f"did not answer ({cause})") from error

    def failure(self, what: str) -> BackendError:
        """An error for the log."""
        return BackendError(self.mask_key(f"The upstream server at {self.address} {what}."))

    def timeout_error(self) -> BackendError:
        """The error for a reply that took longer than ``timeout``."""
        return self.failure(f"took more than {self.timeout} s")

    def mask_key(self, text: str) -> str:
        """Text from the server, without the key that it may quote."""
        return mask_secrets(text, self._secrets)

    def endpoint(self, route: str) -> Endpoint:
        """A route, for code that asks the server about itself."""
        return Endpoint(self._sync_client, f"{self.address}/{route}", self._credentials)

    async def models(self) -> list[Json]:
        """The models that it lists. Not every server or key can list any."""
        try:
            async with (
                asyncio.timeout(_CHECK_SECONDS),
                await self.send("GET", "models", {}) as response,
            ):
                if response.status == 401 or response.status >= 500:
                    raise self.failure(f"answered {response.status}")
                with self.translating_errors():
                    listed = (json_object(await response.read()) or {}).get("data")
        except TimeoutError:
            raise self.failure(f"listed no models within {_CHECK_SECONDS} s") from None
        entries = listed if isinstance(listed, list) else ()
        return [it for it in entries if isinstance(it, dict) and isinstance(it.get("id"), str)]

    async def check(self) -> None:
        """Raise unless it could take a request now."""
        await self.models()

    async def close(self) -> None:
        self.threads.shutdown(wait=False)
        self._sync_client.close()
        if self._session is not None:
            await self._session.close()
