"""Ask a server what it samples with. Only Ollama and llama-server tell."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from bimark_provenance.base.json_objects import Json
from bimark_provenance.logprobs.apis import ROUTES
from bimark_provenance.logprobs.sampler import DEFAULT_NAMES, NEUTRAL_VALUES
from bimark_provenance.recording.server_check import ServedModel

#: What Ollama samples with unless a model says otherwise. Later releases drop the penalty.
OLLAMA_DEFAULTS: Json = {
    "temperature": 0.8,
    "top_k": 40,
    "top_p": 0.9,
    "repeat_penalty": 1.1,
    "repeat_last_n": 64,
}

_LLAMA_CPP_ORDER = ["penalties", "top_k", "top_p", "min_p", "temperature"]
_IDLE_SAMPLERS = ("dry", "top_n_sigma", "typ_p", "xtc")
_TIMEOUT_SECONDS, _FRESH_SECONDS = 10, 60
_PER_REQUEST_HEADERS = ("content-", "accept", "host", "transfer-encoding", "idempotency-key")

_descriptions: dict[ServedModel, tuple[float, Description | None]] = {}


@dataclass(frozen=True, repr=False)
class Endpoint:
    """A route of a server, with an httpx client and the headers that reach it."""

    http: Any
    url: str
    headers: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, http: Any, request: Any) -> Endpoint:
        """Where an httpx request is going."""
        kept = {k: v for k, v in request.headers.items() if not k.startswith(_PER_REQUEST_HEADERS)}
        return cls(http, str(request.url), kept)

    def beside(self, route: str) -> str:
        """The URL of another route, from the server's root."""
        parts = urlsplit(self.url)
        root = next(
            parts.path.removesuffix(it) for it in ROUTES.values() if parts.path.endswith(it)
        )
        return parts._replace(path=root.removesuffix("/v1") + route, query="").geturl()


class Description(NamedTuple):
    """What a server says of itself and of one model.

    Attributes:
        software: Its name and version, and enough about the model to notice another.
        defaults: The settings of a request that gives none.
        template: The text that it may add to a request's messages.
    """

    software: str
    defaults: Json
    template: str

    def __repr__(self) -> str:
        return f"Description({self.software!r})"


def describe(endpoint: Endpoint, model: str) -> Description | None:
    """None for a server that does not say."""
    for read in (_ollama, _llama_server):
        try:
            return read(endpoint, model)
        except Exception:  # Another kind of server may answer anything, or nothing.
            continue
    return None


def recent_description(endpoint: Endpoint, served: ServedModel) -> Description | None:
    """:func:`describe`, at most once a minute."""
    read_at, description = _descriptions.get(served, (0.0, None))
    if description is None or time.monotonic() - read_at > _FRESH_SECONDS:
        _descriptions[served] = time.monotonic(), (description := describe(endpoint, served.model))
    return description


def forget_descriptions() -> None:
    """Have each server asked again."""
    _descriptions.clear()


def _ollama(endpoint: Endpoint, model: str) -> Description:
    version = _fetch_json(endpoint, "GET", "/api/version")["version"]
    shown = _fetch_json(endpoint, "POST", "/api/show", json={"model": model})
    if shown.get("remote_host"):
        raise LookupError("Another server runs this model.")
    lines = (line.split(None, 1) for line in (shown.get("parameters") or "").splitlines())
    defaults = {line[0]: float(line[1]) for line in lines if line and line[0] in DEFAULT_NAMES}
    details = shown.get("details") or {}
    kind = (details.get(name) for name in ("family", "parameter_size", "quantization_level"))
    turns = (message["content"] for message in shown.get("messages") or ())
    return Description(
        " ".join(["Ollama", version, *filter(None, kind)]),
        _as_numbers(OLLAMA_DEFAULTS | defaults),
        "\n".join([shown.get("template") or "", shown.get("system") or "", *turns]),
    )


def _llama_server(endpoint: Endpoint, model: str) -> Description:
    props = _fetch_json(endpoint, "GET", "/props", params={"model": model})
    settings = props["default_generation_settings"]["params"]
    if [name for name in settings["samplers"] if name not in _IDLE_SAMPLERS] != _LLAMA_CPP_ORDER:
        raise LookupError("It has other samplers.")
    defaults = {name: value for name, value in settings.items() if name in DEFAULT_NAMES}
    software = f"llama-server {props.get('build_info', '')}".strip()
    return Description(software, _as_numbers(defaults), props.get("chat_template") or "")


def _fetch_json(endpoint: Endpoint, method: str, route: str, **options: Any) -> Any:
    options |= {"headers": endpoint.headers, "timeout": _TIMEOUT_SECONDS}
    response = endpoint.http.request(method, endpoint.beside(route), **options)
    return response.raise_for_status().json()


def _as_numbers(settings: Json) -> Json:
    """Only numbers, since these go into the ledger. Single precision shows 0.8 as 0.8000000119."""
    numbers = {
        name: round(value, 6) if isinstance(value, int | float) else int(bool(value))
        for name, value in settings.items()
    }
    return {name: value for name, value in numbers.items() if value != NEUTRAL_VALUES.get(name)}
