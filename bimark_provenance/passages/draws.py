"""A draw: two bytes that say which code a token had, and how likely that code was.

From the top, its bits are the code (8), whether the model was *sure* at that step (1), and the
code's surprisal as one of 128 levels (7).

The probability is that of the code, summed over every token that has it, and given that the token
is not blank. The token's own probability would be too small whenever another candidate shares its
code, and no fixed allowance makes up for that on a flat distribution.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.keys import Secret
from bimark_provenance.passages.codes import BLANK, CODE_BITS, Codes, token_ids_by_code
from bimark_provenance.passages.odds import Likely

#: A step is sure if one code has this much of the probability, whichever is then drawn.
SURE = 0.9

_LEVEL_BITS = 7
_SURE_BIT = 1 << _LEVEL_BITS
_CODE_SHIFT = _LEVEL_BITS + 1
# Level n is (n / 44) ** 2 bits. Most surprisals are small, so the steps are finest there.
_LEVELS_PER_ROOT_BIT = 44
# A shortcut stays this far from the limit of a sure step, so that rounding cannot decide for it.
_ROUNDING_MARGIN = 1e-6
_FORMAT = "draws/1"


def encode_draw(weights: NDArray[np.float64], codes: Codes, chosen: int) -> int:
    """The draw of one step, which is 0 for a blank token.

    Args:
        weights: ``[candidates]``, proportional to their probabilities before the mark.
        codes: ``[candidates]``.
        chosen: Which of the candidates was drawn.
    """
    code = int(codes[chosen])
    if code == BLANK:
        return 0
    masses = np.bincount(codes, weights, 1 << CODE_BITS)
    masses[BLANK] = 0
    total = float(masses.sum())
    return _pack(code, masses[code], total, sure=masses.max() >= SURE * total)


def encode_vocabulary_draw(
    weights: NDArray[np.float64], codes: Codes, chosen: int, likely: Likely
) -> int:
    """:func:`encode_draw` over a whole vocabulary, whose ``codes`` are one array at every step.

    A few sums usually show whether the step is sure, which saves the mass of every other code.
    """
    code = codes.item(chosen)
    if code == BLANK:
        return 0
    token_ids = token_ids_by_code(codes)
    blank = float(np.add.reduce(weights.take(token_ids[BLANK])))
    same_code = float(np.add.reduce(weights.take(token_ids[code])))
    total = likely.total - blank
    if total > blank:  # Otherwise that subtraction may have lost its precision.
        if same_code > (SURE + _ROUNDING_MARGIN) * total:
            return _pack(code, same_code, total, sure=True)
        # No code is sure if each has more than this outside it.
        outside = (1 - SURE + _ROUNDING_MARGIN) * total
        if (
            min(same_code, total - same_code) > outside
            or _outside_any_code(likely, codes) > outside
        ):
            return _pack(code, same_code, total, sure=False)
    return encode_draw(weights, codes, chosen)


def _outside_any_code(likely: Likely, codes: Codes) -> float:
    """A lower bound on the weight of all codes but one, from the likely tokens alone."""
    masses = np.bincount(codes[likely.places], likely.weights, 1 << CODE_BITS)
    masses[BLANK] = 0
    return float(np.add.reduce(masses)) - masses.item(masses.argmax())


def _pack(code: int, mass: float, total: float, *, sure: bool) -> int:
    surprisal = max(0.0, math.log2(total) - math.log2(mass))
    # Rounding down overstates the probability, which can only weaken a match.
    level = min(int(_LEVELS_PER_ROOT_BIT * math.sqrt(surprisal)), _SURE_BIT - 1)
    return code << _CODE_SHIFT | _SURE_BIT * bool(sure) | level


@dataclass(frozen=True, repr=False)
class Draws:
    """One reply's draws in order, less the blank ones. Each property has shape ``[draws]``."""

    packed: NDArray[np.uint16]

    @classmethod
    def of(cls, noted: Sequence[int]) -> Draws:
        """Collect what :func:`encode_draw` returned at each step."""
        return cls(np.array([draw for draw in noted if draw], dtype="<u2"))

    @classmethod
    def decrypt(cls, secret: Secret, stored: bytes) -> Draws | None:
        """Undo :meth:`encrypt`, or return None if the secret or the bytes are not the same."""
        plain = secret.decrypt(stored, _FORMAT)
        return None if plain is None else cls(np.frombuffer(plain, dtype="<u2"))

    def encrypt(self, secret: Secret) -> bytes:
        """The stored form."""
        return secret.encrypt(self.packed.tobytes(), _FORMAT)

    @property
    def codes(self) -> Codes:
        """The code of each token."""
        return (self.packed >> _CODE_SHIFT).astype(np.intp)

    @property
    def sure(self) -> NDArray[np.bool_]:
        """Whether each step was sure. That was settled before its token was drawn."""
        return np.asarray(self.packed & _SURE_BIT, dtype=np.bool_)

    @property
    def surprisals(self) -> NDArray[np.float64]:
        """In bits, and never more than the true ones."""
        return np.square((self.packed & _SURE_BIT - 1) / _LEVELS_PER_ROOT_BIT, dtype=np.float64)
