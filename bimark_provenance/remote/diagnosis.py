"""What ``bimark doctor`` can check on a writer: each server, with each token."""

from __future__ import annotations

from collections.abc import Iterator

from bimark_provenance.errors import BiMarkError
from bimark_provenance.registry.access.tokens import token_id_of
from bimark_provenance.registry.integrity.diagnosis import Diagnosis
from bimark_provenance.remote.client import RefusedTokenError, ServerClient


def diagnose_writer(client: ServerClient) -> Iterator[Diagnosis]:
    """Each server is asked by itself, so that another cannot stand in for it."""
    for url in client.urls:
        alone = ServerClient(str(url), ",".join(client.tokens))
        for token in client.tokens:
            try:
                said = alone.hello(token)
            except RefusedTokenError as error:
                remedy = "On the server, run `bimark tokens create NAME --role writer`."
                yield Diagnosis("token", "problem", str(error), remedy)
            except BiMarkError as error:
                remedy = "Check that `bimark serve` runs there, and run `bimark doctor` beside it."
                yield Diagnosis("server", "problem", str(error), remedy)
                break
            else:
                whose = f"a {said['role']} of tenant {said['tenant']!r}"
                found = f"{alone.name} takes token {token_id_of(token)} as {whose}."
                yield Diagnosis("server", "ok", found)
        alone.close()
    yield Diagnosis("registry", "skipped", "A writer cannot see it. Run this on the server too.")
