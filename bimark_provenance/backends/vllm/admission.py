"""Decide, in the server's front end, which requests may run.

The gate sees a whole HTTP request, so it checks the ticket against it. The processor's
``validate_params`` sees every request on every route, so it lets through only what the gate has
just admitted. Both run in one process and meet here.
"""

from __future__ import annotations

import os
import threading
import time
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from bimark_provenance.backends.vllm.server_keys import server_keys
from bimark_provenance.backends.vllm.ticket import ARGUMENT, NEUTRAL, Ticket, request_digest
from bimark_provenance.errors import BackendError

POLICY_VARIABLE = "BIMARK_VLLM_UNTICKETED"


def allows_unticketed() -> bool:
    """Whether requests without a ticket run, unmarked and unrecorded."""
    policy = os.environ.get(POLICY_VARIABLE) or "refuse"
    if policy not in ("allow", "refuse"):
        raise BackendError(f"{POLICY_VARIABLE} must be 'allow' or 'refuse', not {policy!r}.")
    return policy == "allow"


class Admissions:
    """The tickets that this process has seen, until they expire."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._used: OrderedDict[str, float] = OrderedDict()
        self._awaiting: set[str] = set()

    def admit(self, body: Mapping[str, Any], vocabulary: str) -> Ticket:
        """The gate's check. Follow it with :meth:`close`."""
        ticket, now = Ticket.decrypt(body["vllm_xargs"][ARGUMENT], server_keys()), time.time()
        if ticket.expires_at < now:
            raise BackendError("The ticket has expired. Check the clocks of client and server.")
        if ticket.request != request_digest(body):
            raise BackendError("The ticket was issued for a different request.")
        if ticket.vocabulary != vocabulary:
            raise BackendError(
                "The server's tokenizer is not the client's, so no audit could read it."
            )
        with self._lock:
            while self._used and next(iter(self._used.values())) < now:
                self._used.popitem(last=False)
            if ticket.nonce in self._used:
                raise BackendError("The ticket has already been used.")
            self._used[ticket.nonce] = ticket.expires_at
            self._awaiting.add(ticket.nonce)
        return ticket

    def claim(self, params: Any) -> None:
        """The processor's check of a request's ``SamplingParams``."""
        encrypted = (params.extra_args or {}).get(ARGUMENT)
        if encrypted is None:
            if allows_unticketed():
                return
            raise BackendError(
                "This server only generates marked, recorded text, and the request has no ticket. "
                "Call it through ChatBiMark or BiMarkLLM with base_url."
            )
        ticket = Ticket.decrypt(encrypted, server_keys())
        if ticket.messages:
            _check_marking_survives(params, ticket)
        if not self.close(ticket):
            raise BackendError(
                "The ticket did not come through the bimark gate, or was used before."
            )

    def close(self, ticket: Ticket) -> bool:
        """End an admission, and say whether it was still unclaimed."""
        with self._lock:
            unclaimed = ticket.nonce in self._awaiting
            self._awaiting.discard(ticket.nonce)
        return unclaimed


def _check_marking_survives(params: Any, ticket: Ticket) -> None:
    for name, neutral in NEUTRAL.items():
        if max(0, getattr(params, name)) != neutral:  # A top_k of -1 also means "all".
            raise BackendError(f"{name} would act after the watermark. It belongs in the ticket.")
    if params.n != len(ticket.messages) or params.seed != ticket.seed:
        raise BackendError(
            "The ticket needs one message for each of the n outputs, and their seed."
        )
    if getattr(params, "thinking_token_budget", None) is not None:
        raise BackendError("thinking_token_budget would override the watermark.")


ADMISSIONS = Admissions()
