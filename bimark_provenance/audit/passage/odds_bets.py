"""Bet a found text against records' odds: one record at a time, or a conversation's in a row."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from bimark_provenance.audit.assist import RewriteAssist
from bimark_provenance.keys import Keyring
from bimark_provenance.passages import odds_bet, verbatim
from bimark_provenance.passages.features import feature_table
from bimark_provenance.passages.odds import Step
from bimark_provenance.passages.terms import similarity
from bimark_provenance.passages.tiles import Tile, Tiles
from bimark_provenance.registry.indexes.own_words import OwnWords
from bimark_provenance.registry.records.reader import StoredRecord

# Texts on different subjects share about this much, so less is not worth a bet.
_MIN_SIMILARITY = 0.08
_FEW_TERMS = 8
_BETS_PER_TILE = 8


@dataclass(frozen=True, repr=False)
class TileComparison:
    """A record's kept reply, with the tile of the text that it has most in common with."""

    reply: OwnWords
    tile: Tile
    similarity: float


class OddsBets:
    """One text. Evidence is in bits, as if each bet had all of its record's wealth."""

    def __init__(self, keyring: Keyring, tiles: Tiles) -> None:
        self._keyring, self.tiles = keyring, tiles
        self._comparisons: dict[str, TileComparison] = {}
        self._bits: dict[str, float] = {}
        self._skipped: set[str] = set()
        self._always_bet: Collection[str] = ()

    def compare(self, stored: StoredRecord) -> TileComparison:
        """Find a record's tile. One that keeps no wording has nothing in common with any."""
        if stored.record.id not in self._comparisons:
            reply = OwnWords(self._keyring, stored)
            tile = self.tiles.likeliest(reply.terms)
            self._comparisons[stored.record.id] = TileComparison(
                reply, tile, similarity(reply.terms, tile.terms)
            )
        return self._comparisons[stored.record.id]

    def limit_bets(self, records: Sequence[StoredRecord], always_bet: Collection[str]) -> None:
        """A bet takes time, so make only a few on each tile, and on the ids in ``always_bet``."""
        made, self._always_bet = Counter[Tile](), always_bet
        with_odds = (stored for stored in records if stored.record.has_odds)
        for stored in sorted(with_odds, key=lambda it: self.compare(it).similarity, reverse=True):
            made[tile := self.compare(stored).tile] += 1
            if made[tile] > _BETS_PER_TILE:
                self._skipped.add(stored.record.id)

    def bits(self, stored: StoredRecord, *, force: bool = False) -> float:
        """The evidence without an assist. A record that is skipped has 0, unless it is forced."""
        if stored.record.id not in self._bits:
            if not stored.record.has_odds or stored.record.problems:
                return 0.0
            comparison = self.compare(stored)
            few = min(len(comparison.reply.terms), len(comparison.tile.terms)) < _FEW_TERMS
            unlike = comparison.similarity < _MIN_SIMILARITY and not few
            force |= stored.record.id in self._always_bet
            if (unlike or stored.record.id in self._skipped) and not force:
                return 0.0
            bits = odds_bet.evidence(self._steps(stored), comparison.tile.letters)
            self._bits[stored.record.id] = bits - self.tiles.cost
        return self._bits[stored.record.id]

    def verbatim_bits(self, stored: StoredRecord) -> float:
        """The evidence that the text starts with the reply as it was written."""
        return verbatim.evidence(self._steps(stored), self.tiles.all[0].letters)

    def assisted_bits(self, stored: StoredRecord, assist: RewriteAssist) -> float:
        """The evidence with an assist, for a record that has odds."""
        comparison = self.compare(stored)
        steps, share = odds_bet.likeliest_part(self._steps(stored), comparison.tile.letters)
        scores = assist.rewrite_scores(comparison.tile.text, steps)
        bits = odds_bet.wealth(feature_table(steps, comparison.tile.letters), scores).max()
        return float(bits) + math.log2(share) - self.tiles.cost

    def carried_bits(self, replies: Sequence[StoredRecord], tile: Tile) -> list[float]:
        """What each reply adds to its conversation's evidence. An unrelated one takes some away."""
        carried = []
        for stored in replies:
            terms = self.compare(stored).reply.terms
            limit = stored.record.sampling.get("max_new_tokens")
            related = len(terms) < _FEW_TERMS or similarity(terms, tile.terms) >= _MIN_SIMILARITY
            steps = self._steps(stored) if related else ()
            carried.append(odds_bet.carried(steps, tile.letters, limit))
        return carried

    def _steps(self, stored: StoredRecord) -> Sequence[Step]:
        reply = stored.reply(self._keyring) if stored.record.has_odds else None
        return reply.steps if reply else ()
