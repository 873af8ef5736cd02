"""Reach the HTTP clients of ``ChatOpenAI``, ``ChatOllama`` and their subclasses.

LangChain drops some servers' logprobs and headers, and does not show the request that it sends. So
each call gets a copy of the model whose clients are tapped. The clients are private attributes of
those packages, and a model that does not have them is only recorded. Check the tests of
logprobs when either package is upgraded.
"""

from __future__ import annotations

import copy
import json
from collections.abc import Callable
from typing import Any, NoReturn

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import HumanMessage

from bimark_provenance.errors import InputError
from bimark_provenance.logprobs.apis import served_model
from bimark_provenance.logprobs.call import LogprobCall
from bimark_provenance.logprobs.clients import AsyncLogprobClient, LogprobClient
from bimark_provenance.logprobs.probe import Prober
from bimark_provenance.logprobs.sampler import WATERMARK_SWITCHES
from bimark_provenance.logprobs.servers import Endpoint, describe

# These decide whether a model gives logprobs, or how it is loaded, and not how it samples.
_PROBE_ARGUMENTS = ("reasoning_effort", "reasoning", "chat_template_kwargs", *WATERMARK_SWITCHES)
_PROBE_OPTIONS = ("num_ctx", "num_gpu", "num_thread")


def with_logprobs(model: BaseChatModel, call: LogprobCall, *, is_async: bool) -> BaseChatModel:
    """A copy that asks for logprobs through ``call``, or the model itself if it cannot."""
    plain = _http_of(getattr(model, "root_client", None) or getattr(model, "_client", None))
    tap = AsyncLogprobClient if is_async else LogprobClient
    return _with_http(model, lambda http: tap(http, call, plain), is_async) or model


def prober_of(model: BaseChatModel) -> Prober:
    """A prober for the server, the API and the credentials that a model's calls use."""
    try:
        if (intercepting := _with_http(model, _InterceptingClient, is_async=False)) is not None:
            intercepting._generate([HumanMessage("Hi")])
    except _InterceptedRequest as intercepted:
        endpoint, body = intercepted.args
        if served := served_model(endpoint.url, body.get("model")):
            extra = {name: body[name] for name in _PROBE_ARGUMENTS if name in body}
            options = {k: v for k, v in body.get("options", {}).items() if k in _PROBE_OPTIONS}
            extra |= {"options": options} if options else {}
            name = body.get("model") or served.model
            return Prober(endpoint, name, extra, describe(endpoint, name))
    raise InputError(
        f"{type(model).__name__} gives no logprobs that can be read, so its replies can only be "
        "recorded. A bound needs ChatOllama, or ChatOpenAI or a class that is built on it."
    )


class _InterceptedRequest(BaseException):
    """Carries a request that was not sent. No library retries after a ``BaseException``."""


class _InterceptingClient(LogprobClient):
    def __init__(self, http: Any) -> None:
        self._http = http

    def send(self, request: Any, **options: Any) -> NoReturn:
        raise _InterceptedRequest(Endpoint.of(self._http, request), json.loads(request.content))


def _with_http(
    model: BaseChatModel, replace: Callable[[Any], Any], is_async: bool
) -> BaseChatModel | None:
    prefix = "async_" * is_async
    root = getattr(model, f"root_{prefix}client", None)
    completions = getattr(model, f"{prefix}client", None)
    if (http := _http_of(root)) is not None and getattr(completions, "_client", None) is root:
        root = root.copy()  # type: ignore[union-attr]
        root._client = replace(http)
        changes = {f"root_{prefix}client": root, f"{prefix}client": root.chat.completions}
        return model.model_copy(update=changes)
    if any(cls.__name__ == "ChatOllama" for cls in type(model).__mro__):
        client = copy.copy(getattr(model, f"_{prefix}client", None))
        if (http := _http_of(client)) is not None:
            client._client, model = replace(http), model.model_copy()  # type: ignore[union-attr]
            setattr(model, f"_{prefix}client", client)
            return model
    return None


def _http_of(client: object) -> Any:
    http = getattr(client, "_client", None)
    return http if hasattr(type(http), "build_request") else None
