"""The changes that are made to a request. ``docs/upstreams.md`` lists each one."""

from __future__ import annotations

from bimark_provenance.base.json_objects import Json
from bimark_provenance.capture.chat import reasoning_of
from bimark_provenance.gateway.errors import invalid
from bimark_provenance.gateway.upstream import Habits, Upstream
from bimark_provenance.replies.history import REASONING

#: These go into the record, and no further.
IDENTITY = ("user", "safety_identifier", "metadata")
LIMITS = ("max_tokens", "max_completion_tokens", "max_output_tokens")

_OLD_LIMIT, _NEW_LIMIT, _RESPONSES_LIMIT = LIMITS
_CHECKED = {"model", "input", "items", "previous_response_id", "conversation", "background"}


def require_plain_names(body: Json) -> None:
    """Some servers ignore the case of a name, and would act on a field that we did not check."""
    for name in body:
        if name not in _CHECKED and name.casefold() in _CHECKED:
            raise invalid(name, f"{name!r} must be written as {name.casefold()!r}.")


def for_upstream(body: Json, model: str | None) -> Json:
    """Any request without its user, and with the upstream's name for the model."""
    kept = {name: value for name, value in body.items() if name not in IDENTITY}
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


def fitted(body: Json, habits: Habits, ours: set[str]) -> Json:
    """A chat request without what we added to earlier replies, and what the model refuses."""
    if isinstance(messages := body.get("messages"), list):
        body = body | {"messages": [_without_added_reasoning(it, habits) for it in messages]}
    if _OLD_LIMIT in habits.refuses and _OLD_LIMIT in body:
        body = {_NEW_LIMIT: body[_OLD_LIMIT]} | body
        del body[_OLD_LIMIT]
    return {name: value for name, value in body.items() if name not in habits.refuses & ours}


def learn_from_refusal(body: Json, said: str, habits: Habits, ours: set[str]) -> Habits:
    """The habits that would avoid a refusal. ``ours`` are fields that the client did not send."""
    refused = {name for name in ours if name in said and name in body}
    if _OLD_LIMIT in body and _OLD_LIMIT in said and _NEW_LIMIT in said:
        refused.add(_OLD_LIMIT)
    is_ours = habits.reasoning is None and REASONING in said
    reasoning = "added" if is_ours else habits.reasoning
    return Habits(habits.speaks_responses, reasoning, habits.refuses | refused)


def _without_added_reasoning(message: object, habits: Habits) -> object:
    if not isinstance(message, dict) or REASONING not in message or habits.reasoning == "own":
        return message
    rest = {name: value for name, value in message.items() if name != REASONING}
    is_a_copy = bool(message[REASONING]) and reasoning_of(rest) == message[REASONING]
    return rest if is_a_copy or habits.reasoning == "added" else message
