"""From the bet's evidence to a p-value, with a margin for the key that records share.

Two messages give the same coin wherever the coin is taken from a block that they have in common.
With ``k`` of ``n`` blocks in common, their coins have correlation ``k / n``, and their replies
repeat each other more often than independent ones would. how-it-works.md derives the exponent.
"""

import math

from bimark_provenance.passages.bet import evidence
from bimark_provenance.passages.codes import Codes
from bimark_provenance.passages.draws import Draws
from bimark_provenance.passages.tracker import Tracker
from bimark_provenance.watermark import Profile

#: The wealth starts with this share on the text as it was submitted, and the rest on its repairs.
AS_SUBMITTED = 0.8

_BLOCK_BITS = 16


def has_margin(profile: Profile) -> bool:
    """Whether messages have blocks in common rarely enough for draws to give a bound."""
    several = profile.message_bits > profile.block_bits
    return several and profile.block_bits == _BLOCK_BITS and profile.block_per == "layer"


def allowance(bits: float, shared: int, blocks: int) -> float:
    """The chance of this much evidence, between messages that have ``shared`` blocks in common."""
    return math.exp2(-bits * (blocks - shared) / (blocks + shared))


def p_value(bits: float, profile: Profile) -> float:
    """The chance that one record which did not produce a text earns this much evidence on it."""
    blocks = profile.message_bits // _BLOCK_BITS
    terms = (
        math.comb(blocks, shared) * allowance(bits, shared, blocks) / 2 ** (_BLOCK_BITS * shared)
        for shared in range(blocks + 1)
    )
    return min(1.0, sum(terms))


def strength(draws: Draws, own_text: Codes, profile: Profile) -> float:
    """``-log2`` of the p-value that a reply would get if it were found as it was written."""
    bits = evidence(draws, list(Tracker(own_text).follow(draws.codes))) + math.log2(AS_SUBMITTED)
    return abs(math.log2(p_value(bits, profile)))
