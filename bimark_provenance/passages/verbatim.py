"""The bet that a text starts with a reply just as it was written.

It takes the place of draws in a record that has none. It is quick enough to make for every new
reply, and stakes more on a short one than the fitted bettors do.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bimark_provenance.passages.ceilings import ROWS, Chances
from bimark_provenance.passages.letters import FoldedToken, Letters
from bimark_provenance.passages.odds import REPLACEMENT_CHAR, Step
from bimark_provenance.passages.odds_bet import PART_STEPS

_FITS, _FITS_IN_PART, _UNLISTED, _DOES_NOT_FIT = 1.0, 0.1, 0.02, 0.001
_SKIPPED_LETTERS = 8


def evidence(steps: Sequence[Step], text: Letters) -> float:
    """The most that the wealth ever reached, in bits."""
    weights, at, lost, edge = [], 0, False, text.edge.tolist()

    def weight(candidate: str) -> float:
        if not (letters := FoldedToken.of(candidate).letters) or REPLACEMENT_CHAR in letters:
            return _FITS_IN_PART
        if text.find(letters, at, 0) < 0:
            return _DOES_NOT_FIT
        return _FITS if edge[at + len(letters)] else _FITS_IN_PART

    for step in steps[:PART_STEPS]:
        row = [] if lost else [weight(candidate) for candidate in step.candidates]
        weights.append(row + [_UNLISTED if _FITS in row else _FITS_IN_PART] * (ROWS - len(row)))
        # Part of a character says nothing of where the next token starts.
        if REPLACEMENT_CHAR in step.text:
            lost = True
        elif letters := FoldedToken.of(step.text).letters:
            if (found := text.find(letters, at, _SKIPPED_LETTERS)) < 0:
                break
            at, lost = found + len(letters), False
    if not weights:
        return 0.0
    factors = Chances.of(steps[: len(weights)]).factors(np.array(weights))
    return float(np.log2(factors).cumsum().max(initial=0.0))
