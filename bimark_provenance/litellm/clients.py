"""Give one of LiteLLM's calls a client that asks for logprobs.

Its hooks see neither the request as it is sent nor all of a stream's logprobs, and cannot ask again
if a server refuses them. So its HTTP client is wrapped, as for LangChain's models.
"""

from __future__ import annotations

import asyncio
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


async def logprob_client(arguments: Json, call_type: str, call: LogprobCall) -> Any:
    """A client for the model that LiteLLM has chosen. None unless that could give a bound."""
    model, provider, _, _ = litellm.get_llm_provider(
        arguments["model"], arguments.get("custom_llm_provider")
    )
    api, usual = _SUPPORTED.get((provider, call_type), (None, ""))
    named = map(os.environ.get, _ADDRESS_VARIABLES.get(provider, ()))
    given = arguments.get("api_base") or arguments.get("base_url") or litellm.api_base
    base = str(given or next(filter(None, named), usual)).rstrip("/")
    url = base + ROUTES[api] if api and base else None
    if not await asyncio.to_thread(call.is_probed, url, model):
        return None
    handler = get_async_httpx_client(provider)
    if (provider, api) != ("openai", "chat"):
        handler = copy.copy(handler)
        handler.client = AsyncLogprobClient(handler.client, call, _sync_client())
        return handler
    if not isinstance(client := arguments.get("client"), AsyncOpenAI):
        if not (key := arguments.get("api_key") or os.environ.get("OPENAI_API_KEY")):
            return None  # LiteLLM has other ways to sign in.
        client = AsyncOpenAI(api_key=key, base_url=base, http_client=handler.client)
    wrapped: Any = client.copy()
    wrapped._client = AsyncLogprobClient(wrapped._client, call, _sync_client())
    return wrapped


@lru_cache(maxsize=1)
def _sync_client() -> httpx.Client:
    return httpx.Client()
