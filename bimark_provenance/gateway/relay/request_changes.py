"""The changes that are made to a request. ``docs/reference/gateway.md`` lists each one."""

from __future__ import annotations

from bimark_provenance.base.json_objects import Json
from bimark_provenance.capture.chat import reasoning_of
from bimark_provenance.gateway.errors import invalid
from bimark_provenance.gateway.relay.upstream import ModelTraits, Upstream
from bimark_provenance.replies.history import REASONING

#: These go into the record, and no further.
IDENTITY_FIELDS = ("user", "safety_identifier", "metadata")
TOKEN_LIMIT_FIELDS = ("max_tokens", "max_completion_tokens", "max_output_tokens")

_OLD_LIMIT, _NEW_LIMIT, _RESPONSES_LIMIT = TOKEN_LIMIT_FIELDS
_CHECKED_FIELDS = {"model", "input", "items", "previous_response_id", "conversation", "background"}


def require_exact_case(body: Json) -> None:
    """Some servers ignore the case of a name, and would act on a field that we did not check."""
    for name in body:
        if name not in _CHECKED_FIELDS and name.casefold() in _CHECKED_FIELDS:
            raise invalid(name, f"{name!r} must be written as {name.casefold()!r}.")


def for_upstream(body: Json, model: str | None) -> Json:
    """Any request without its user, and with the upstream's name for the model."""
    kept = {name: value for name, value in body.items() if name not in IDENTITY_FIELDS}
    return kept if model is None else kept | {"model": model}


def with_defaults(body: Json, route: str, upstream: Upstream) -> Json:
    """A request for replies, with the operator's settings where it has none."""
    defaults = {name: value for name, value in upstream.defaults.items() if body.get(name) is None}
    limit = defaults.pop(_OLD_LIMIT, None)
    if upstream.is_ollama and body.get(_OLD_LIMIT) is None:
        limit = limit or body.get(_NEW_LIMIT)
    if limit is None or (route == "responses" and body.get(_RESPONSES_LIMIT) is not None):
        return body | defaults
    # Ollama ignores the newer name, so that alone would not hold a reply to its limit.
    name = _RESPONSES_LIMIT if route == "responses" else _OLD_LIMIT
    return body | defaults | {name: body.get(_NEW_LIMIT) or limit}


def adapt_to_model(body: Json, traits: ModelTraits, added_fields: set[str]) -> Json:
    """A chat request without what we added to earlier replies, and what the model refuses."""
    if isinstance(messages := body.get("messages"), list):
        body = body | {"messages": [_without_added_reasoning(it, traits) for it in messages]}
    if _OLD_LIMIT in traits.rejected_fields and _OLD_LIMIT in body:
        body = {_NEW_LIMIT: body[_OLD_LIMIT]} | body
        del body[_OLD_LIMIT]
    dropped = traits.rejected_fields & added_fields
    return {name: value for name, value in body.items() if name not in dropped}


def traits_after_rejection(
    body: Json, error_text: str, traits: ModelTraits, added_fields: set[str]
) -> ModelTraits:
    """The traits that would avoid an error. The client did not send the ``added_fields``."""
    rejected = {name for name in added_fields if name in error_text and name in body}
    if _OLD_LIMIT in body and _OLD_LIMIT in error_text and _NEW_LIMIT in error_text:
        rejected.add(_OLD_LIMIT)
    was_added = traits.reasoning is None and REASONING in error_text
    reasoning = "added" if was_added else traits.reasoning
    return ModelTraits(traits.has_responses_api, reasoning, traits.rejected_fields | rejected)


def _without_added_reasoning(message: object, traits: ModelTraits) -> object:
    if not isinstance(message, dict) or REASONING not in message or traits.reasoning == "own":
        return message
    rest = {name: value for name, value in message.items() if name != REASONING}
    is_a_copy = bool(message[REASONING]) and reasoning_of(rest) == message[REASONING]
    return rest if is_a_copy or traits.reasoning == "added" else message
