"""Give one of LiteLLM's calls a client that asks for logprobs.

Its hooks see neither the request as it is sent nor all of a stream's logprobs, and cannot ask again
if a server refuses them. So its HTTP client is wrapped, as for LangChain's models.
"""

from __future__ import annotations

import copy
import os
from functools import lru_cache
from typing import Any

import httpx
import litellm
from litellm.llms.custom_httpx.http_handler import get_async_httpx_client
from openai import AsyncOpenAI

from bimark_provenance.base.json_objects import Json
from bimark_provenance.logprobs.apis import ROUTES
from bimark_provenance.logprobs.call import LogprobCall
from bimark_provenance.logprobs.clients import AsyncLogprobClient
from bimark_provenance.recording.server_check import Api

#: For LiteLLM's providers and calls that can give logprobs: the API, and the usual address.
_SUPPORTED: dict[tuple[str, str], tuple[Api, str]] = {
    ("openai", "acompletion"): ("chat", "https://api.openai.com/v1"),
    ("openai", "aresponses"): ("responses", "https://api.openai.com/v1"),
    ("hosted_vllm", "acompletion"): ("chat", ""),
    ("ollama_chat", "acompletion"): ("ollama", "http://localhost:11434"),
}
_ADDRESS_VARIABLES = {
    "openai": ("OPENAI_BASE_URL", "OPENAI_API_BASE"),
    "hosted_vllm": ("HOSTED_VLLM_API_BASE",),
    "ollama_chat": ("OLLAMA_API_BASE",),
}


class Deployment:
    """The model that LiteLLM has chosen for one try of a call.

    Attributes:
        model: What its server calls it.
        url: Where the request will go, or None if its provider is not supported.
    """

    def __init__(self, arguments: Json, call_type: str) -> None:
        self._arguments = arguments
        self.model, self._provider, _, _ = litellm.get_llm_provider(
            arguments["model"], arguments.get("custom_llm_provider")
        )
        self._api: Api | None
        self._api, usual = _SUPPORTED.get((self._provider, call_type), (None, ""))
        named = map(os.environ.get, _ADDRESS_VARIABLES.get(self._provider, ()))
        given = arguments.get("api_base") or arguments.get("base_url") or litellm.api_base
        self._base = str(given or next(filter(None, named), usual)).rstrip("/")
        self.url = self._base + ROUTES[self._api] if self._api and self._base else None

    def logprob_client(self, call: LogprobCall) -> Any:
        """One of the kind that LiteLLM takes for this provider, or None if there can be none."""
        handler, given = get_async_httpx_client(self._provider), self._arguments
        if (self._provider, self._api) != ("openai", "chat"):
            handler = copy.copy(handler)
            handler.client = AsyncLogprobClient(handler.client, call, _sync_client())
            return handler
        if not isinstance(client := given.get("client"), AsyncOpenAI):
            if not (key := given.get("api_key") or os.environ.get("OPENAI_API_KEY")):
                return None  # LiteLLM has other ways to sign in.
            client = AsyncOpenAI(api_key=key, base_url=self._base, http_client=handler.client)
        wrapped: Any = client.copy()
        wrapped._client = AsyncLogprobClient(wrapped._client, call, _sync_client())
        return wrapped


@lru_cache(maxsize=1)
def _sync_client() -> httpx.Client:
    return httpx.Client()
