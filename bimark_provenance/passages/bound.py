"""From the bet's evidence to a p-value, with a margin for the key that records share.

Two messages give the same coin wherever the coin is taken from a block that they have in common.
With ``k`` of ``n`` blocks in common, their coins have correlation ``k / n``, and their replies
repeat each other more often than independent ones would. statistics.md derives the exponent.
"""

import math
from itertools import islice

from bimark_provenance.passages.codes import Codes
from bimark_provenance.passages.draws import Draws
from bimark_provenance.passages.draws_bet import evidence
from bimark_provenance.passages.tracker import Guess, Tracker
from bimark_provenance.watermark import Profile

#: The wealth starts with this share on the text as it was submitted, and the rest on its repairs.
SUBMITTED_SHARE = 0.8
#: A record with odds bets this share of its wealth on them. An equal share goes to its draws or,
#: if it has none, to the bet that the text is verbatim.
ODDS_SHARE = 0.5
#: In a conversation, this much of the odds' share goes to the run of replies that a record starts.
CONVERSATION_SHARE = 0.25
#: In an audit with an assist, this much of what is then left goes to the bettors that use it.
ASSISTED_SHARE = 0.75
#: Another server may draw a whole reply from a seed of only this many values.
SEEDS = 2**32
#: It is assumed that no more records than this answer one and the same request.
SAME_REQUESTS = 1000

_BLOCK_BITS = 16
# The chance that something is wrong with the machine or the keys is not below this.
_MIN_P_VALUE = 2.0**-128
_UNLIMITED_BITS = 1e6
# Draws with this much surprisal nearly always reach the ceiling of a 64-bit message.
_CEILING_SURPRISAL = 175


def has_margin(profile: Profile) -> bool:
    """Whether messages have blocks in common rarely enough for draws to give a bound."""
    several = profile.message_bits > profile.block_bits
    return several and profile.block_bits == _BLOCK_BITS and profile.block_per == "layer"


def allowance(bits: float, shared: int, blocks: int) -> float:
    """The chance of this much evidence, between messages that have ``shared`` blocks in common."""
    return math.exp2(-bits * (blocks - shared) / (blocks + shared))


def p_value(bits: float, profile: Profile | None, replies: int = 1) -> float:
    """The chance that one record which did not produce a text earns this much evidence on it.

    Args:
        bits: The evidence.
        profile: That of the record's mark. Without a mark, there is no shared key to allow for.
        replies: How many records earned it together. Any of them may have blocks in common.
    """
    chance = math.exp2(-max(0.0, bits))
    if profile is not None:
        blocks = profile.message_bits // _BLOCK_BITS
        chance += replies * sum(
            math.comb(blocks, shared)
            * allowance(bits, shared, blocks)
            / 2 ** (_BLOCK_BITS * shared)
            for shared in range(1, blocks + 1)
        )
    return min(1.0, max(chance, _MIN_P_VALUE))


def same_seed_chance(records: float) -> float:
    """The chance that one of so many records had an outsider's request and seed, and so reply."""
    return min(records, SAME_REQUESTS) / SEEDS


def in_bits(chance: float) -> float:
    """A probability as evidence: ``-log2`` of it."""
    return abs(math.log2(chance))


def strength(draws: Draws, own_text: Codes, profile: Profile, share: float = 1.0) -> float:
    """``-log2`` of the p-value that a reply would get if it were found as it was written.

    The margin sets a ceiling to that. The bet stops within a tenth of a bit of it, so the rest of
    a long reply costs no time.
    """
    ceiling, bits = in_bits(p_value(_UNLIMITED_BITS, profile)), 0.0
    pending, guesses = Tracker(own_text).follow(draws.codes), list[Guess]()
    usually_enough = int(draws.surprisals.cumsum().searchsorted(_CEILING_SURPRISAL))
    for count in (usually_enough, len(draws.packed)):
        if ceiling - bits > 0.1 and count > len(guesses):
            guesses += islice(pending, count - len(guesses))
            won = evidence(Draws(draws.packed[:count]), guesses)
            bits = in_bits(p_value(won + math.log2(SUBMITTED_SHARE * share), profile))
    return bits
