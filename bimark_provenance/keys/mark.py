"""What a record hands to the backend that will write its output."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from bimark_provenance.keys.scheme import Scheme
from bimark_provenance.keys.secret import Secret
from bimark_provenance.watermark import Marker, Prf


@dataclass(frozen=True, repr=False)
class Mark:
    """The message and keys that mark one record's output. Greedy decoding has no message.

    If it ``keeps_draws``, the backend notes the draw of each token, unless the call is seeded.
    If it ``keeps_odds``, the backend notes each step's odds too.
    If its ``ticket_is_for_scheme``, that secret makes tickets for no other scheme.
    """

    scheme: Scheme
    prf: Prf
    message: int | None
    ticket_secret: Secret
    keeps_draws: bool = False
    keeps_odds: bool = False
    ticket_is_for_scheme: bool = False

    def marker(self, preamble: Callable[[], Callable[[int], bool]] | None = None) -> Marker | None:
        """Fresh state for marking one completion."""
        return None if self.message is None else Marker(self.prf, self.message, preamble)
