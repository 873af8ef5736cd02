"""Which app is calling, and which user it vouches for."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, field

from starlette.datastructures import Headers

from bimark_provenance.base.json_objects import Json
from bimark_provenance.errors import InputError
from bimark_provenance.gateway.errors import RequestError, invalid
from bimark_provenance.gateway.protocol.bodies import Identity
from bimark_provenance.generation.caller import Caller, MissingUserPolicy
from bimark_provenance.provenance import Provenance
from bimark_provenance.recording.protocol import conversation_name
from bimark_provenance.registry.access.tokens import Token
from bimark_provenance.registry.records.record import GATEWAY_TAG
from bimark_provenance.registry.records.users import check_user_id
from bimark_provenance.web.limits import ReservedThreads
from bimark_provenance.web.requests import bearer_token

_CONVERSATION_HEADERS = ("x-conversation-id", "x-openwebui-chat-id", "x-session-id", "thread-id")
_CONVERSATION_KEYS = ("conversation_id", "thread_id", "session_id", "chat_id")
_TASK_HEADER = "x-bimark-task"

# How Open WebUI's default prompts begin. It never streams their replies.
_OPEN_WEBUI_TASKS = re.compile(
    r"### Task:\n(?:"
    r"(?P<title>Generate a concise[^\n]{0,40} title )"
    r"|(?P<tags>Generate 1-3 broad tags )"
    r"|(?P<follow_ups>(?:Suggest|Predict) 3-5 )"
    r"|(?P<queries>Analyze the chat history [^\n]{0,60} search queries)"
    r"|(?P<image_prompt>Generate a detailed prompt for \w+ image )"
    r"|(?P<autocomplete>You are an autocompletion system)"
    r")"
)


@dataclass(frozen=True)
class Callers:
    """Turns a request's headers and body into what its records say.

    Attributes:
        provenance: The registry. Each token chooses its own tenant.
        user_header: A header that names the user.
        on_missing_user: Whether a request without a user is anonymous or refused.
    """

    provenance: Provenance
    user_header: str | None
    on_missing_user: MissingUserPolicy
    _lookups: ReservedThreads = field(default_factory=ReservedThreads)

    async def authenticate(self, headers: Headers) -> Token:
        """The app's token. It is looked up each time, so that revoking it takes effect at once."""
        token = None
        if bearer := bearer_token(headers):
            token = await self._lookups.run(self.provenance.authenticate, bearer)
        advice = "Use one from `bimark tokens create NAME --role app` as the API key."
        if token is None:
            message = f"The request has no valid token. {advice}"
            challenge = {"www-authenticate": "Bearer"}
            raise RequestError(401, message, "invalid_api_key", headers=challenge)
        if token.role != "app":
            message = f"A token of the role {token.role!r} cannot generate. {advice}"
            raise RequestError(403, message, "insufficient_permissions")
        return token

    def caller(self, app: Token, headers: Headers, body: Json) -> Caller:
        """Whose request it is, for its records.

        The header counts first, because a front end sets it and may pass its user's body on.
        """
        given = Identity.read(body)
        in_body = {"safety_identifier": given.safety_identifier, "user": given.user}
        named = self._user_in_header(headers) | {name: it for name, it in in_body.items() if it}
        source, user_id = next(iter(named.items()), (None, None))
        if user_id is None and self.on_missing_user == "refuse":
            header = f", or the header {self.user_header}" if self.user_header else ""
            message = f"The request names no user. Send 'safety_identifier' or 'user'{header}."
            raise RequestError(400, message, "missing_required_parameter", "user")
        try:
            user_id = user_id and check_user_id(user_id)
        except InputError as error:
            raise invalid(None if source == "header" else source, str(error)) from None
        gateway_tag = {"app": app.name, "token": app.id, "user_from": source}
        if task := _front_end_task(headers, body):
            gateway_tag["task"] = task
        metadata_tag = {"metadata": given.metadata} if given.metadata else {}
        return Caller(
            provenance=self.provenance.for_tenant(app.tenant, actor=app.actor),
            user_id=user_id,
            conversation_id=None if task else _conversation_id(headers, given.metadata),
            tags={GATEWAY_TAG: gateway_tag, **metadata_tag},
        )

    def _user_in_header(self, headers: Headers) -> dict[str, str]:
        values = set(headers.getlist(self.user_header)) if self.user_header else set()
        if len(values) > 1:
            raise invalid(None, f"The header {self.user_header} names more than one user.")
        if not (value := next(iter(values), "")):
            return {}
        with suppress(UnicodeDecodeError):  # JavaScript clients send Latin-1, and others UTF-8.
            value = value.encode("latin-1").decode()
        return {"header": value}


def _conversation_id(headers: Headers, metadata: Json) -> str | None:
    given = (*map(headers.get, _CONVERSATION_HEADERS), *map(metadata.get, _CONVERSATION_KEYS))
    return next(filter(None, map(conversation_name, given)), None)


def _front_end_task(headers: Headers, body: Json) -> str | None:
    """What a front end's own request is for, such as a chat's title. None for a user's request.

    A user can imitate one, so it only tags the record. The record still names that user.
    """
    if re.fullmatch(r"[\w -]{1,64}", named := headers.get(_TASK_HEADER, ""), re.ASCII):
        return named
    messages = body.get("messages")
    if body.get("stream") or not isinstance(messages, list) or not 0 < len(messages) <= 2:
        return None
    text = messages[-1].get("content") if isinstance(messages[-1], dict) else None
    found = _OPEN_WEBUI_TASKS.match(text) if isinstance(text, str) else None
    return found.lastgroup.replace("_", " ") if found and found.lastgroup else None
