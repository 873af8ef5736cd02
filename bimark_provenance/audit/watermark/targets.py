"""What the search for a watermark is given: schemes, each with its registered messages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.watermark import Prf


class Messages(Protocol):
    """The registered messages of one scheme."""

    @property
    def count(self) -> int:
        """Any upper bound on how many there are."""

    def candidates(self, shortlists: Sequence[Sequence[int]]) -> NDArray[np.uint64]:
        """At least every message that has a listed value in the matching column."""


@runtime_checkable
class Scannable(Protocol):
    """``Messages`` that can also be read in one go."""

    def scan(self) -> NDArray[np.uint64] | None:
        """Every message that nothing else would find, or None if there are too many to read."""


@dataclass(frozen=True, eq=False)
class Target:
    """One scheme to search. An assist uses the ``temperature`` that it usually samples at."""

    prf: Prf
    tokenizer: StoredTokenizer
    messages: Messages
    temperature: float | None = None
