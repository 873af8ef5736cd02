"""Where each API asks for logprobs, and where its answers have them."""

from __future__ import annotations

import re
import secrets
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from bimark_provenance.base.json_objects import Json
from bimark_provenance.logprobs.sampler import Behaviour
from bimark_provenance.passages.bound import SEEDS
from bimark_provenance.recording.server_check import Api, ServedModel

ROUTES: dict[Api, str] = {
    "ollama": "/api/chat",
    "chat": "/chat/completions",
    "responses": "/responses",
}

_INCLUDE = "message.output_text.logprobs"
_DELTA = "response.output_text.delta"
_REASONING = ("thinking", "reasoning", "reasoning_content")
_AZURE_DEPLOYMENT = re.compile("/deployments/([^/]+)/")
_PORTS = {"http": 80, "https": 443}
_OLLAMA_DEFAULT_TAG = re.compile(":latest$")


class ReplyDelta(NamedTuple):
    """What one event says of one of a request's replies."""

    reply: int
    text: str
    reasoning: str
    entries: list[Any]


def served_model(url: str, model: object) -> ServedModel | None:
    """What a request is for, by one name however it was spelt, or None for any other route."""
    parts = urlsplit(url)
    if deployment := _AZURE_DEPLOYMENT.search(parts.path):  # The request's own name is ignored.
        model = deployment[1]
    for api, route in ROUTES.items():
        if parts.path.endswith(route) and isinstance(model, str):
            host = (parts.hostname or "").replace("127.0.0.1", "localhost")
            host = f"[{host}]" if ":" in host else host
            port = "" if parts.port in (None, _PORTS.get(parts.scheme)) else f":{parts.port}"
            path = parts.path.removesuffix(route).removesuffix("/v1")
            server = f"{parts.scheme}://{host}{port}{path}"
            return ServedModel(server, _OLLAMA_DEFAULT_TAG.sub("", model), api)
    return None


def candidates_wanted(request: Json, api: Api) -> int | None:
    """How many candidates the caller wants to see, or None if they want no logprobs at all."""
    count = request.get("top_logprobs") or 0
    wanted = _INCLUDE in (request.get("include") or ()) if api == "responses" else None
    return int(count) if wanted or request.get("logprobs") or count else None


def with_logprobs(request: Json, api: Api, behaviour: Behaviour) -> Json:
    """The same request with all that odds need, which includes a seed that nobody has used."""
    added: Json = {"top_logprobs": max(behaviour.asked, candidates_wanted(request, api) or 0)}
    if api == "responses":
        added["include"] = list(dict.fromkeys([*(request.get("include") or ()), _INCLUDE]))
    else:
        added["logprobs"] = True
    # llama.cpp takes the highest value to mean no seed, and some servers the lowest.
    seed: Json = {"seed": 1 + secrets.randbelow(SEEDS - 2)} if behaviour.takes_seed else {}
    if api == "ollama":
        seed = {"options": (request.get("options") or {}) | seed}
    return request | added | seed


def is_error(event: Json) -> bool:
    """Whether an answer or an event says that the request has failed."""
    return bool(event.get("error")) or event.get("type") in ("error", "response.failed")


def deltas_of(event: Json, api: Api) -> Iterator[ReplyDelta]:
    """Read a whole answer, or one event of a stream."""
    if api == "ollama":
        yield _delta(0, event.get("message"), event.get("logprobs"))
    elif api == "chat":
        for choice in event.get("choices") or ():
            message = choice.get("delta") or choice.get("message")
            entries = (choice.get("logprobs") or {}).get("content")
            yield _delta(choice.get("index") or 0, message, entries)
    elif event.get("type") == _DELTA:
        yield ReplyDelta(0, event["delta"], "", event.get("logprobs") or [])
    else:
        for part in _parts_of(event):
            yield ReplyDelta(0, part.get("text") or "", "", part.get("logprobs") or [])


def hide_logprobs(event: Json, api: Api, count: int | None) -> None:
    """Leave in an event only what the caller asked for: ``count`` candidates, or no logprobs."""

    def cut(entries: list[Any] | None) -> list[Any] | None:
        for entry in entries or ():
            entry["top_logprobs"] = (entry.get("top_logprobs") or [])[:count]
        return entries

    if api == "ollama":
        if count is None:
            event.pop("logprobs", None)
        cut(event.get("logprobs"))
    elif api == "chat":
        for choice in (it for it in event.get("choices") or () if it.get("logprobs")):
            if count is None:
                choice["logprobs"] = None
            for kind in ("content", "refusal"):
                cut((choice["logprobs"] or {}).get(kind))
    else:
        response = event.get("response") or event
        whole = _parts_of({"output": [event.get("item") or {}, *(response.get("output") or ())]})
        for part in (event, event.get("part") or {}, *whole):
            if part.get("logprobs"):
                part["logprobs"] = [] if count is None else cut(part["logprobs"])
        if response.get("top_logprobs"):
            response["top_logprobs"] = count or 0


def _delta(reply: int, message: Json | None, entries: list[Any] | None) -> ReplyDelta:
    fields = message or {}
    thoughts = (fields.get(name) for name in _REASONING)
    reasoning = next((text for text in thoughts if text and isinstance(text, str)), "")
    text = fields.get("content")
    return ReplyDelta(reply, text if isinstance(text, str) else "", reasoning, entries or [])


def _parts_of(response: Json) -> Iterator[Json]:
    for item in response.get("output") or ():
        if item.get("type") == "message":
            yield from item.get("content") or ()
