"""A ticket: permission, for a minute, to run exactly one request with given messages."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from bimark_provenance.backends.vllm.server_keys import ServerKey
from bimark_provenance.base import canonical
from bimark_provenance.errors import BackendError
from bimark_provenance.keys import Scheme, Secret

ARGUMENT = "bimark_ticket"
#: Beside the ticket, which covers it: the JSON of the ``Channels`` that set the answer apart.
CHANNELS_ARGUMENT = "bimark_channels"
RECEIPT_HEADER = "x-bimark-receipt"
INFO_PATH = "/bimark"
COMPLETIONS_PATH = "/v1/completions"
LIFETIME_SECONDS = 60

#: The engine's own settings that would reshape the distribution after the watermark.
NEUTRAL = {"temperature": 1.0, "top_k": 0, "top_p": 1.0, "min_p": 0.0}


@dataclass(frozen=True, kw_only=True, repr=False)
class Ticket:
    """It travels encrypted and authenticated (AES-256-GCM), and holds no key.

    Attributes:
        nonce: Lets a server refuse a second use.
        expires_at: In seconds since the epoch.
        request: The :func:`request_digest` of the only request that it is good for.
        vocabulary: The :func:`vocabulary_digest` of the client's tokenizer.
        scheme: The scheme's stored form.
        messages: One per output, or none for greedy decoding.
        seed: The request's seed. vLLM gives output ``i`` the seed ``seed + i``, which is how
            the processor tells the outputs apart.
        shaping: Temperature, top-k, top-p and min-p, which the processor applies itself.
    """

    nonce: str
    expires_at: float
    request: str
    vocabulary: str
    scheme: dict[str, Any]
    messages: list[int]
    seed: int
    shaping: dict[str, float]

    def encrypt(self, secret: Secret, *, for_scheme: bool = False) -> str:
        """The form that goes into a request. It says if the secret is one scheme's alone."""
        encrypted = secret.derive("box").encrypt(canonical.canonical_json(asdict(self)), "ticket/1")
        scope = f"{Scheme.from_dict(self.scheme).digest}." if for_scheme else ""
        return f"{self.scheme['key_id']}.{scope}{canonical.to_base64(encrypted)}"

    @classmethod
    def decrypt(cls, encrypted: object, keys: Mapping[str, ServerKey]) -> Ticket:
        """Authenticate a ticket. Its expiry and its request are for the gate to check."""
        secret, (_, scope, box) = secret_of(encrypted, keys), _parts(encrypted)
        try:
            plain = secret.derive("box").decrypt(canonical.from_base64(box), "ticket/1")
        except ValueError:
            plain = None
        if plain is None:
            raise BackendError("The ticket was not issued by a holder of this server's key.")
        ticket = cls(**json.loads(plain))
        if scope and Scheme.from_dict(ticket.scheme).digest != scope:
            raise BackendError("The ticket is for another scheme than its writer was given.")
        return ticket

    def receipt(self, secret: Secret) -> str:
        """What a server answers with once its processor has accepted this ticket."""
        return secret.derive("receipt").mac(self.nonce).hex()


def secret_of(encrypted: object, keys: Mapping[str, ServerKey]) -> Secret:
    """The secret that an encrypted ticket claims to be under."""
    key_id, scope, _ = _parts(encrypted)
    if key_id not in keys:
        raise BackendError(
            f"This server does not have key {key_id[:16]!r}. If the key was rotated, run "
            "`bimark vllm MODEL` again and give the server the new key file."
        )
    return keys[key_id].ticket.derive("scheme", scope) if scope else keys[key_id].ticket


def _parts(encrypted: object) -> tuple[str, str, str]:
    key_id, _, rest = str(encrypted).partition(".")
    scope, _, box = rest.rpartition(".")
    return key_id, scope, box


def request_digest(body: Mapping[str, Any]) -> str:
    """Covers the prompt and every setting, so that a stolen ticket cannot steer the text."""
    arguments = {name: value for name, value in body["vllm_xargs"].items() if name != ARGUMENT}
    return canonical.digest({**body, "vllm_xargs": arguments}).hex()


def vocabulary_digest(tokenizer: Any) -> str:
    """The same for one tokenizer under any library version, unlike its serialised form."""
    return canonical.digest(tokenizer.get_vocab()).hex()
