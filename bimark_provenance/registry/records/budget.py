"""How alpha is shared out: among schemes, then records, then techniques, then windows.

The unmarked records that have odds count as one more scheme.

Every share is fixed before a text is compared with any record, and the shares sum to at most 1.
The chance that any innocent record passes, by either technique, is therefore at most alpha.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bimark_provenance.recording import Technique
from bimark_provenance.registry.records.reader import StoredRecord

DEFAULT_ALPHA = 1e-6

#: This much of alpha goes to the schemes equally, so that a large one cannot drown a small one.
EQUAL_SHARE = 0.1
#: When both techniques are tried, a record with draws or odds gives them this much of its share.
#: A record that has none keeps all of its share for the watermark.
DRAWS_SHARE = 0.75
#: How the watermark divides its share among the windows of a text.
PLAIN_SHARE = 0.6
REPAIRS_SHARE = 0.25
WINDOWS_SHARE = 0.15


def record_costs(counts: Sequence[int]) -> list[float]:
    """For schemes with these numbers of records, one over the share that each record has."""
    total = max(1, sum(counts))
    return [
        max(1, count) / ((1 - EQUAL_SHARE) * count / total + EQUAL_SHARE / len(counts))
        for count in counts
    ]


class RecordCosts:
    """:func:`record_costs` for one audit, from each scheme's count by its row number."""

    def __init__(self, counts: Mapping[int, int], unmarked: int) -> None:
        groups: dict[int | None, int] = dict(counts.items())
        if unmarked:
            groups[None] = unmarked
        self._costs = dict(zip(groups, record_costs(list(groups.values())), strict=True))

    def of_scheme(self, scheme_id: int) -> float:
        """The cost of each marked record of a scheme."""
        return self._costs[scheme_id]

    def of(self, stored: StoredRecord) -> float:
        """The cost of one record. One that was not counted can have no bound."""
        return self._costs.get(stored.row["scheme_id"] if stored.record.message else None, math.inf)


@dataclass(frozen=True)
class BitsNeeded:
    """The strength that attribution takes at the default alpha, by each technique."""

    watermark: float
    passage: float

    @classmethod
    def among(cls, counts: Sequence[int]) -> BitsNeeded:
        """For a tenant whose schemes have these numbers of records."""
        costs = [cost for cost, count in zip(record_costs(counts), counts, strict=True) if count]
        bits = math.log2(max(costs, default=1.0) / DEFAULT_ALPHA)
        return cls(bits - math.log2(PLAIN_SHARE), bits - math.log2(DRAWS_SHARE))

    @property
    def watermark_beside_draws(self) -> float:
        """What the mark takes in an audit that also bets on the record."""
        return self.watermark - math.log2(1 - DRAWS_SHARE)

    def met_by(self, strength: float | None, passage_strength: float | None) -> list[Technique]:
        """The techniques that would attribute a reply with these strengths, found unedited."""
        by_passage = (passage_strength or 0.0) >= self.passage
        # An audit that its draws do not settle leaves a record only part of alpha for its mark.
        shares = passage_strength is not None and not by_passage
        needed = self.watermark_beside_draws if shares else self.watermark
        met: list[Technique] = ["watermark"] if (strength or 0.0) >= needed else []
        return [*met, "passage"] if by_passage else met
