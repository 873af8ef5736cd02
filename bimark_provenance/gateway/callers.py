"""Which app is calling, and which user it vouches for."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field

from starlette.datastructures import Headers

from bimark_provenance.base.json_objects import Json
from bimark_provenance.errors import InputError
from bimark_provenance.gateway.errors import RequestError, invalid
from bimark_provenance.gateway.front_end_tasks import task_of
from bimark_provenance.gateway.protocol.bodies import Identity
from bimark_provenance.generation.caller import Caller, MissingUserPolicy
from bimark_provenance.provenance import Provenance
from bimark_provenance.recording.protocol import conversation_name
from bimark_provenance.registry.access.tokens import Token
from bimark_provenance.registry.records.record import GATEWAY_TAG
from bimark_provenance.registry.records.users import check_user_id
from bimark_provenance.web.headers import bearer_of
from bimark_provenance.web.limits import ReservedThreads

_CONVERSATION_HEADERS = ("x-conversation-id", "x-openwebui-chat-id", "x-session-id", "thread-id")
_CONVERSATION_LABELS = ("conversation_id", "thread_id", "session_id", "chat_id")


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

    async def app_of(self, headers: Headers) -> Token:
        """The app's token. It is looked up each time, so that revoking it takes effect at once."""
        token = None
        if bearer := bearer_of(headers):
            token = await self._lookups.run(self.provenance.authenticate, bearer)
        advice = "Use one from `bimark tokens create NAME --role app` as the API key."
        if token is None:
            message = f"The request has no valid token. {advice}"
            raise RequestError(
                401, message, "invalid_api_key", None, {"www-authenticate": "Bearer"}
            )
        if token.role != "app":
            message = f"A token of the role {token.role!r} cannot generate. {advice}"
            raise RequestError(403, message, "insufficient_permissions")
        return token

    def caller(self, app: Token, headers: Headers, body: Json) -> Caller:
        """The header counts first, because a front end sets it and may pass its user's body on."""
        given = Identity.read(body)
        in_body = {"safety_identifier": given.safety_identifier, "user": given.user}
        named = self._from_header(headers) | {name: it for name, it in in_body.items() if it}
        source, user_id = next(iter(named.items()), (None, None))
        if user_id is None and self.on_missing_user == "refuse":
            header = f", or the header {self.user_header}" if self.user_header else ""
            message = f"The request names no user. Send 'safety_identifier' or 'user'{header}."
            raise RequestError(400, message, "missing_required_parameter", "user")
        try:
            user_id = user_id and check_user_id(user_id)
        except InputError as error:
            raise invalid(None if source == "header" else source, str(error)) from None
        vouching = {"app": app.name, "token": app.id, "user_from": source}
        if task := task_of(headers, body):
            vouching["task"] = task
        labels = {"metadata": given.metadata} if given.metadata else {}
        return Caller(
            provenance=self.provenance.for_tenant(app.tenant, actor=app.actor),
            user_id=user_id,
            conversation_id=None if task else _conversation(headers, given.metadata),
            tags={GATEWAY_TAG: vouching, **labels},
        )

    def _from_header(self, headers: Headers) -> dict[str, str]:
        values = set(headers.getlist(self.user_header)) if self.user_header else set()
        if len(values) > 1:
            raise invalid(None, f"The header {self.user_header} names more than one user.")
        if not (value := next(iter(values), "")):
            return {}
        with suppress(UnicodeDecodeError):  # JavaScript clients send Latin-1, and others UTF-8.
            value = value.encode("latin-1").decode()
        return {"header": value}


def _conversation(headers: Headers, metadata: Json) -> str | None:
    given = (
        *map(headers.get, _CONVERSATION_HEADERS),
        *map(metadata.get, _CONVERSATION_LABELS),
    )
    return next(filter(None, map(conversation_name, given)), None)
