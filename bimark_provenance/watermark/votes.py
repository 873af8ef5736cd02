"""Read a token sequence as votes on the message (algorithm 2 of the paper)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.errors import InputError
from bimark_provenance.watermark.contexts import ContextTracker
from bimark_provenance.watermark.prf import Checks, Prf, context_digests, layer_bits
from bimark_provenance.watermark.profile import Profile


@dataclass(frozen=True, repr=False)
class Ballots:
    """The part of reading votes that takes no key, so that one reading serves every key.

    Attributes:
        positions: ``[scored]``, the index of each scored token in the sequence.
        tokens: ``[scored]``, their ids.
        contexts: ``[scored, 15]``, the digests of their contexts.
        weights: ``[scored, layers]``, whole and not negative.
    """

    positions: NDArray[np.int64]
    tokens: NDArray[np.int64]
    contexts: NDArray[np.uint8]
    weights: NDArray[np.unsignedinteger]

    @classmethod
    def read(
        cls,
        profile: Profile,
        tokens: Sequence[int],
        token_weights: NDArray[np.float64] | None = None,
        layer_weights: NDArray[np.int64] | None = None,
    ) -> Ballots:
        """The arguments are those of :meth:`Votes.read`."""
        tracker = ContextTracker(profile)
        taken = [tracker.take(tokens, position) for position in range(len(tokens))]
        positions = np.flatnonzero([context is not None for context in taken])
        weights = np.tile(np.array(profile.weights), (len(positions), 1))
        if layer_weights is not None:
            weights = layer_weights[positions]
        elif token_weights is not None:
            # Profiles with small weights are scaled up, or rounding would leave only 0 and 1.
            scale = max(1, 16 // max(profile.weights))
            weights = np.rint(weights * scale * token_weights[positions, None]).astype(np.int64)
        return cls(
            positions=positions,
            tokens=np.asarray(tokens, dtype=np.int64)[positions],
            contexts=context_digests([context for context in taken if context is not None]),
            # An audit keeps the ballots of every window, so they are stored compactly.
            weights=weights.astype(np.min_scalar_type(weights.max(initial=0))),
        )

    def votes(self, prf: Prf) -> Votes:
        """The votes under a key, whose profile must be the one that these were read under."""
        return Votes(
            profile=prf.profile,
            positions=self.positions,
            checks=prf.checks_of(self.contexts),
            sides=layer_bits(prf.sides(self.tokens), prf.profile.layers),
            weights=self.weights.astype(np.int64),
        )


@dataclass(frozen=True, repr=False)
class Votes:
    """One vote per scored token and layer, for the coin that would have favoured the token.

    Attributes:
        profile: The profile that the votes were read under.
        positions: ``[scored]``, the index of each scored token in the sequence.
        checks: ``[scored, layers]``, the parity check behind each coin.
        sides: ``[scored, layers]``, the side that the token is on.
        weights: ``[scored, layers]``, whole and not negative.
    """

    profile: Profile
    positions: NDArray[np.int64]
    checks: Checks
    sides: NDArray[np.uint8]
    weights: NDArray[np.int64]

    @classmethod
    def read(
        cls,
        prf: Prf,
        tokens: Sequence[int],
        token_weights: NDArray[np.float64] | None = None,
        *,
        layer_weights: NDArray[np.int64] | None = None,
    ) -> Votes:
        """Collect the votes of ``tokens``, taken as a completion from its first token.

        Args:
            prf: The key and profile to read under.
            tokens: Token ids.
            token_weights: ``[tokens]``, from 0 to 1, scaling each token's votes. Every bound
                stays valid if these depend on neither the key nor a record.
            layer_weights: ``[tokens, layers]``, in place of the profile's. These may depend on
                the tokens' sides, but not on a coin or a record.
        """
        return Ballots.read(prf.profile, tokens, token_weights, layer_weights).votes(prf)

    def __len__(self) -> int:
        return len(self.positions)

    def token_scores(self, message: int) -> NDArray[np.int64]:
        """``[scored]``: the weight of each token's votes for ``message``, less those against."""
        agrees = self.checks.coins(message) == self.sides
        scores: NDArray[np.int64] = np.where(agrees, self.weights, -self.weights).sum(axis=1)
        return scores

    def strength(self, message: int) -> float:
        """A quick estimate of the evidence for ``message``, in bits. Never a bound.

        Attribution at a bound of ``alpha`` among ``n`` records takes ``log2(n / alpha)`` bits.
        """
        variance = float(np.square(self.weights).sum())
        if not variance:
            return 0.0
        tail = math.erfc(float(self.token_scores(message).sum()) / math.sqrt(2 * variance)) / 2
        return abs(math.log2(max(tail, 2.0**-self.profile.message_bits)))

    def matrix(self) -> NDArray[np.int64]:
        """The paper's voting matrix, ``[message_bits, 2]``: the votes for each bit being 0 or 1."""
        if self.profile.block_bits != 1:
            raise InputError(
                "A voting matrix needs one bit per block, as in the 'paper' profile. "
                "ScoreTables serves every profile."
            )
        matrix = np.zeros((self.profile.message_bits, 2), dtype=np.int64)
        np.add.at(matrix, (self.checks.shifts, self.sides ^ self.checks.pads), self.weights)
        return matrix
