"""All that a writer can ask of the registry besides recording, for one tenant."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime

from bimark_provenance.base.json_objects import Json
from bimark_provenance.errors import BiMarkError
from bimark_provenance.registry.access.tokens import Token, token_id_of
from bimark_provenance.registry.access.upstream_ids import Owner
from bimark_provenance.registry.integrity.diagnosis import Diagnosis
from bimark_provenance.registry.keeping import Keep
from bimark_provenance.registry.names import check_name
from bimark_provenance.remote.client import RefusedTokenError, ServerClient
from bimark_provenance.watermark import Prf

_TOKEN_REMEDY = "On the server, run `bimark tokens create NAME --role writer`."
_SERVER_REMEDY = "Check that `bimark serve` runs there, and run `bimark doctor` beside it."


@dataclass(frozen=True, repr=False)
class RemoteRegistry:
    """What a writer's ``Provenance`` has in the place of a ``Registry`` and of ``UpstreamIds``.

    Attributes:
        client: The HTTP client. All tenants share it, and the last two attributes.
        named_tenant: Without one, it is the tenant of the first token.
        keep: The most that this process wants kept of a reply.
        prfs: The PRF of each scheme that it has marked under.
        writer_of: For an app's token id, the writer's token under which it was last found.
    """

    client: ServerClient
    named_tenant: str | None
    keep: Keep | None
    prfs: dict[str, Prf] = field(default_factory=dict)
    writer_of: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.named_tenant is not None:
            check_name("tenant", self.named_tenant, 128)

    @property
    def tenant(self) -> str:
        """Whose records these are."""
        return self.named_tenant or self.client.tenant_of(self.client.tokens[0])

    def for_tenant(self, tenant: str, actor: str | None = None) -> RemoteRegistry:
        """The same server, under another of the writer's tokens. The token is always the actor."""
        return replace(self, named_tenant=tenant)

    def call(self, action: str, body: Json) -> Json:
        """Ask the server, under the tenant's token."""
        return self.client.call(self.client.token_for(self.named_tenant), action, body)

    def check(self) -> None:
        """Raise unless the server could record now."""
        self.client.hello(self.client.token_for(self.named_tenant))

    initialize = check  # A writer has nothing of its own to create.

    def diagnose(self) -> Iterator[Diagnosis]:
        """Try each token on each server by itself, so that no other server answers for it."""
        for url in self.client.urls:
            single = ServerClient(str(url), ",".join(self.client.tokens))
            for token in self.client.tokens:
                try:
                    answer = single.hello(token)
                except RefusedTokenError as error:
                    yield Diagnosis("token", "problem", str(error), _TOKEN_REMEDY)
                except BiMarkError as error:
                    yield Diagnosis("server", "problem", str(error), _SERVER_REMEDY)
                    break
                else:
                    whose = f"a {answer['role']} of tenant {answer['tenant']!r}"
                    found = f"{single.name} takes token {token_id_of(token)} as {whose}."
                    yield Diagnosis("server", "ok", found)
            single.close()
        found = "A writer cannot see it. Run this on the server too."
        yield Diagnosis("registry", "skipped", found)

    def close(self) -> None:
        """Close the connections. A later call opens new ones."""
        self.client.close()

    def authenticate(self, presented: str) -> Token | None:
        """An app's live token, if this writer has a token of the same tenant."""
        if (app_id := token_id_of(presented)) is None:
            return None
        tokens, known, refusals = self.client.tokens, self.writer_of.get(app_id), []
        for token in sorted(tokens, key=lambda token: token != known):
            try:
                found = self.client.call(token, "authenticate", {"token": presented})["token"]
            except RefusedTokenError as error:
                refusals.append(error)
                continue
            if found is not None:
                self.writer_of[app_id] = token
                return _token(found)
        if refusals:  # The app's token may well be good.
            raise refusals[0]
        return None

    def add(self, owner: Owner, ids: Collection[str]) -> None:
        """Commit that a tenant was given these ids by an upstream."""
        self.for_tenant(owner.tenant).call("add-ids", {"ids": list(ids), "server": owner.server})

    def owners(self, ids: Collection[str]) -> dict[str, set[Owner]]:
        """The owners of each id. The name of any tenant but this one is left empty."""
        found = self.call("owners", {"ids": list(ids)})["owners"]
        return {own: {Owner(*pair) for pair in pairs} for own, pairs in found.items()}


def _token(given: Json) -> Token:
    for name in ("created_at", "expires_at"):
        with suppress(TypeError):
            given[name] = datetime.fromisoformat(given[name])
    return Token(**given)
