"""Add up the evidence of one conversation's replies.

Any record may be the start of a run of replies, and has a fixed share of alpha for that. The bound
therefore counts every conversation, and every place in one, by counting the records.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

from bimark_provenance.audit.passage.bets import Bet, Bets
from bimark_provenance.audit.scope import AuditScope
from bimark_provenance.passages.odds_bet import MIN_CARRIED_BITS
from bimark_provenance.registry.database.tables import records
from bimark_provenance.registry.records.reader import StoredRecord

# This many replies are read on either side of one that the text resembles.
_NEIGHBOURS = 12

_MAX_CONVERSATIONS = 4
# A reply with less than this may be in a run by chance, so the result does not name it.
_NAMED_BITS = 5


#: The replies that a conversation's evidence rests on, in order, and that evidence.
ReplyRun = tuple[list[StoredRecord], Bet]


def best_runs(
    scope: AuditScope, candidates: Sequence[StoredRecord], bets: Bets, attributed: Collection[str]
) -> Iterator[ReplyRun]:
    """The best run in each of the likeliest conversations.

    A reply that is ``attributed`` by itself adds nothing, so that it cannot name its neighbours.
    """
    seeds = [
        stored
        for stored in candidates
        if stored.record.conversation_id and stored.record.has_odds and not stored.record.problems
    ]
    seeds.sort(key=bets.odds_bits, reverse=True)
    read: set[str] = set()
    for _ in range(_MAX_CONVERSATIONS + len(bets.tiles.all) // 2):
        seed = next((stored for stored in seeds if stored.record.id not in read), None)
        if seed is None or bets.odds_bits(seed) < _NAMED_BITS - bets.tiles.cost:
            return
        replies = _neighbours(scope, seed)
        read.update(stored.record.id for stored in replies)
        if len(replies) < 2:
            continue
        carried = [bets.carried_bits(stored, bets.compare(seed).tile) for stored in replies]
        for place, stored in enumerate(replies):
            if stored.record.id in attributed:
                carried[place] = min(0.0, carried[place])
        if (run := _best_run(replies, carried, bets)) is not None:
            yield run


def _neighbours(scope: AuditScope, seed: StoredRecord) -> list[StoredRecord]:
    """A reply among those around it in its conversation, in order."""
    same = (
        records.c.conversation_id == seed.record.conversation_id,
        # Applications choose the ids, so those of two users may be the same.
        records.c.user_seq.is_not_distinct_from(seed.row["user_seq"]),
    )
    seq, backwards = seed.row["seq"], [records.c.seq.desc()]
    earlier = scope.fetch(*same, records.c.seq < seq, order=backwards, limit=_NEIGHBOURS)
    later = scope.fetch(*same, records.c.seq > seq, limit=_NEIGHBOURS)
    return [*earlier[::-1], seed, *later]


def _best_run(
    replies: Sequence[StoredRecord], carried: Sequence[float], bets: Bets
) -> ReplyRun | None:
    runs = []
    for first in (place for place, bits in enumerate(carried) if bits >= _NAMED_BITS):
        total, named, messages = 0.0, [], set()
        for last in range(first, len(replies)):
            stored, bits = replies[last], carried[last]
            if stored.record.message is not None and stored.record.message in messages:
                bits = MIN_CARRIED_BITS  # It had an earlier reply's coins, and so may repeat it.
            messages.add(stored.record.message)
            total += bits
            if bits >= _NAMED_BITS:
                named.append(stored)
                if len(named) > 1:
                    runs.append((named[:], bets.on_conversation(replies[first : last + 1], total)))
    return max(runs, key=lambda run: run[1].bits, default=None)
