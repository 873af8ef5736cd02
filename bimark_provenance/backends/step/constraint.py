"""A job's grammar as a step of sampling, for engines that run in this process."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.backends.completion import Completion
from bimark_provenance.backends.step.masks import GrammarMask
from bimark_provenance.errors import BackendError

# With less room, wrapping up would leave little but empty values.
_FEWEST_TO_WRAP_UP = 64


class Constraint:
    """Holds one completion to a grammar. It ends or fails that completion, and never raises.

    Args:
        grammar: In llguidance's Lark.
        completion: The output to hold.
        ends: The model's end tokens.
        wraps_up: Whether JSON is to be closed before tokens run out.
    """

    def __init__(
        self, grammar: str, completion: Completion, ends: Sequence[int], *, wraps_up: bool
    ) -> None:
        self._grammar, self._completion, self._ends = grammar, completion, list(ends)
        self._wraps_up = wraps_up and completion.max_tokens >= _FEWEST_TO_WRAP_UP
        self._mask: GrammarMask | None = None

    def apply(self, logits: NDArray[np.float32], latest: int) -> None:
        """Bar tokens in place. Call it at every step, before temperature, truncation and the mark.

        Args:
            logits: ``[vocabulary]``.
            latest: The token that came last, which at the first step is the prompt's.
        """
        completion = self._completion
        try:
            if self._mask is None:
                self._mask = GrammarMask(
                    self._grammar, completion.tokenizer, len(logits), self._ends
                )
            else:
                self._mask.consume(latest)
            self._restrict(logits, self._mask)
        except BackendError as error:
            completion.fail(error)
        except ValueError as error:  # llguidance cannot read every tokenizer.
            completion.fail(BackendError(f"This model cannot follow a grammar: {error}"))

    def _restrict(self, logits: NDArray[np.float32], mask: GrammarMask) -> None:
        completion = self._completion
        room = completion.max_tokens - completion.tokens if self._wraps_up else None
        allowed = mask.allowed(room)
        completion.shortened = mask.closed_early
        if mask.complete:  # min_tokens must not bar the end token, which is all that is left.
            completion.end("stop")
            return
        if mask.may_end and self._ends:
            # A model that would go on in prose has finished calling. Sharing that probability
            # among the allowed tokens would make it call again.
            leaving = ~allowed
            leaving[self._ends[0]] = True
            logits[self._ends[0]] = _log_total(logits[leaving])
        if logits[allowed].max(initial=-np.inf) == -np.inf:
            raise BackendError(
                "The schema and the other settings leave no token to choose. Check min_tokens, "
                "no_repeat_ngram_size and any setting that bars tokens."
            )
        logits[~allowed] = -np.inf


def _log_total(logits: NDArray[np.float32]) -> float:
    top = logits.max()
    return float(top + np.log(np.exp(logits - top).sum()) if np.isfinite(top) else top)
