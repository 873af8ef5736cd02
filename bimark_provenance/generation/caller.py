"""Who a call is for, and the policies on calls that cannot be marked or tied to a user."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, Protocol

from bimark_provenance.backends.sampling import GREEDY, recordable
from bimark_provenance.errors import InputError, PolicyError, UnmarkedOutputWarning
from bimark_provenance.recording import Origin, Recording
from bimark_provenance.text.tokenizer import StoredTokenizer

GreedyPolicy = Literal["warn", "refuse"]
MissingUserPolicy = Literal["anonymous", "refuse"]


class StartsRecords(Protocol):
    """The only part of a ``Provenance`` that code which generates may use."""

    @property
    def start(self) -> Callable[..., Recording]:
        """Takes the fields of a ``Draft`` by name."""


@dataclass(frozen=True, kw_only=True, repr=False)
class Caller(Origin):
    """Who a call is for, and where its records go."""

    provenance: StartsRecords

    def start(
        self,
        model_id: str,
        prompt: str,
        sampling: Mapping[str, Any],
        tokenizer: StoredTokenizer | None = None,
        prompt_tokens: int | None = None,
    ) -> Recording:
        """Commit a record. Use the result as a context manager, so that the record ends."""
        origin = {item.name: getattr(self, item.name) for item in fields(Origin)}
        if self.conversation_id is None:  # A subclass's own ``start`` may not know the argument.
            del origin["conversation_id"]
        if tokenizer and not sampling["do_sample"]:
            origin["unmarked_reason"] = GREEDY
        return self.provenance.start(
            model_id=model_id,
            prompt=prompt,
            tokenizer=tokenizer,
            sampling=recordable(sampling),
            prompt_tokens=prompt_tokens,
            **origin,
        )


def apply_greedy_policy(sampling: Mapping[str, Any], policy: GreedyPolicy) -> None:
    """Warn about greedy decoding, or refuse it."""
    if policy not in ("warn", "refuse"):
        raise InputError(f"on_greedy must be 'warn' or 'refuse', not {policy!r}.")
    if sampling["do_sample"]:
        return
    cause = "Greedy decoding (temperature 0, do_sample=False or top_k=1) cannot be watermarked"
    if policy == "refuse":
        raise PolicyError(f"{cause}, and on_greedy='refuse'. Sample with a temperature above 0.")
    warnings.warn(
        f"{cause}. The output is recorded as unmarked.", UnmarkedOutputWarning, stacklevel=2
    )
