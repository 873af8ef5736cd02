"""Bet a found text against records' draws and odds, and turn the winnings into bounds."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from bimark_provenance.audit.assist import RewriteAssist
from bimark_provenance.audit.scope import AuditScope
from bimark_provenance.audit.watermark.windows import TextWindow, TokenizedText
from bimark_provenance.base.forks import cached_property
from bimark_provenance.passages import draws_bet, odds_bet, verbatim
from bimark_provenance.passages.bound import (
    ASSISTED_SHARE,
    CONVERSATION_SHARE,
    ODDS_SHARE,
    SUBMITTED_SHARE,
    has_margin,
    p_value,
    same_seed_chance,
)
from bimark_provenance.passages.codes import codes_of
from bimark_provenance.passages.features import feature_table
from bimark_provenance.passages.odds import Step
from bimark_provenance.passages.terms import similarity
from bimark_provenance.passages.tiles import Tile, Tiles
from bimark_provenance.passages.tracker import Guess, Tracker
from bimark_provenance.registry.indexes.own_words import OwnWords
from bimark_provenance.registry.records.reader import StoredRecord
from bimark_provenance.registry.records.record import Record
from bimark_provenance.text.mapped import MappedText
from bimark_provenance.text.repair import repaired_variants
from bimark_provenance.text.spans import Span, merge
from bimark_provenance.text.tokenizer import StoredTokenizer

# With this much evidence the bound is near its floor, so no other bet is worth making.
_PLENTY_OF_BITS = 120
_CONFIDENT = 0.5
_MAX_GAP_TOKENS = 8
# Texts on different subjects share about this much, so less is not worth a bet on odds.
_MIN_SIMILARITY = 0.08
_FEW_TERMS = 8
_BETS_PER_TILE = 8


@dataclass(frozen=True)
class Bet:
    """What one record's draws and odds say about the text.

    Attributes:
        bits: The evidence.
        bound: The false-match bound.
        outline: Roughly where the text follows the record's draws.
    """

    bits: float
    bound: float
    outline: list[Span]


@dataclass(frozen=True, repr=False)
class TileComparison:
    """A record's kept reply, with the tile of the text that it has most in common with."""

    reply: OwnWords
    tile: Tile
    similarity: float


class Bets:
    """The bets on one text. A record's wealth is shared among its bets, and the best counts."""

    def __init__(self, scope: AuditScope, text: str, tiles: Tiles) -> None:
        self._scope, self._keyring = scope, scope.registry.keyring
        self._text, self.tiles = text, tiles
        self.assist = scope.assist if isinstance(scope.assist, RewriteAssist) else None
        self._tokenizers = {index.scheme_id: it.tokenizer for it, index in scope.indexes.items()}
        self._trackers: dict[tuple[str, str], tuple[TokenizedText, Tracker]] = {}
        self._outcomes: dict[str, Bet | None] = {}
        self._comparisons: dict[str, TileComparison] = {}
        self._odds_bits: dict[str, float] = {}
        self._skipped: set[str] = set()
        self._always_bet: Collection[str] = ()

    def on(self, stored: StoredRecord) -> Bet | None:
        """The outcome for a record, or None if it has neither draws nor odds."""
        if stored.record.id not in self._outcomes:
            self._outcomes[stored.record.id] = self._play(stored)
        return self._outcomes[stored.record.id]

    def add_assisted_bet(self, stored: StoredRecord) -> None:
        """Bet on a record with the assist too. :meth:`on` then gives the better outcome."""
        before = self.on(stored)
        if self.assist is None or before is None or not stored.record.has_odds:
            return
        tile = self.compare(stored).tile
        steps, share = odds_bet.likeliest_part(self._steps(stored), tile.letters)
        scores = self.assist.rewrite_scores(tile.text, steps)
        wealth = odds_bet.wealth(feature_table(steps, tile.letters), scores)
        bits = float(wealth.max()) + math.log2(share) - self.tiles.cost
        bits += math.log2(_share_alone(stored.record) * ASSISTED_SHARE)
        if bits > before.bits:
            bound = self._bound(bits, [stored])
            self._outcomes[stored.record.id] = Bet(bits, bound, before.outline)

    def on_conversation(self, replies: Sequence[StoredRecord], carried_bits: float) -> Bet:
        """The outcome for a run of a conversation's replies, from the sum of what each carried."""
        share = ODDS_SHARE * CONVERSATION_SHARE
        bits = carried_bits + math.log2(share) - self.tiles.cost
        return Bet(bits, self._bound(bits, replies), [])

    def compare(self, stored: StoredRecord) -> TileComparison:
        """Find a record's tile. One that keeps no wording has nothing in common with any."""
        if stored.record.id not in self._comparisons:
            reply = OwnWords(self._keyring, stored)
            tile = self.tiles.likeliest(reply.terms)
            self._comparisons[stored.record.id] = TileComparison(
                reply, tile, similarity(reply.terms, tile.terms)
            )
        return self._comparisons[stored.record.id]

    def limit_odds_bets(self, records: Sequence[StoredRecord], always_bet: Collection[str]) -> None:
        """A bet takes time, so make only a few on each tile, and on the ids in ``always_bet``."""
        made, self._always_bet = Counter[Tile](), always_bet
        with_odds = (stored for stored in records if stored.record.has_odds)
        for stored in sorted(with_odds, key=lambda it: self.compare(it).similarity, reverse=True):
            made[tile := self.compare(stored).tile] += 1
            if made[tile] > _BETS_PER_TILE:
                self._skipped.add(stored.record.id)

    def odds_bits(self, stored: StoredRecord, *, force: bool = False) -> float:
        """What a record's odds win with all of its wealth. A skipped one has 0, unless forced."""
        if stored.record.id not in self._odds_bits:
            if not stored.record.has_odds or stored.record.problems:
                return 0.0
            comparison = self.compare(stored)
            few = min(len(comparison.reply.terms), len(comparison.tile.terms)) < _FEW_TERMS
            unlike = comparison.similarity < _MIN_SIMILARITY and not few
            force |= stored.record.id in self._always_bet
            if (unlike or stored.record.id in self._skipped) and not force:
                return 0.0
            bits = odds_bet.evidence(self._steps(stored), comparison.tile.letters)
            self._odds_bits[stored.record.id] = bits - self.tiles.cost
        return self._odds_bits[stored.record.id]

    def carried_bits(self, stored: StoredRecord, tile: Tile) -> float:
        """What a reply adds to its conversation's evidence. An unrelated one takes some away."""
        terms = self.compare(stored).reply.terms
        related = len(terms) < _FEW_TERMS or similarity(terms, tile.terms) >= _MIN_SIMILARITY
        steps = self._steps(stored) if related else ()
        return odds_bet.carried(steps, tile.letters, stored.record.sampling.get("max_new_tokens"))

    def _steps(self, stored: StoredRecord) -> Sequence[Step]:
        reply = stored.reply(self._keyring) if stored.record.has_odds else None
        return reply.steps if reply else ()

    def _play(self, stored: StoredRecord) -> Bet | None:
        record = stored.record
        if record.problems or not record.can_be_bet_on:
            return None
        bits, outline = self._on_draws(stored)
        if record.has_odds:
            if not record.has_draws:
                bits = verbatim.evidence(self._steps(stored), self.tiles.all[0].letters)
            bits += math.log2(ODDS_SHARE)
            if bits < _PLENTY_OF_BITS:
                share = _share_alone(record) * (1 if self.assist is None else 1 - ASSISTED_SHARE)
                bits = max(bits, self.odds_bits(stored) + math.log2(share))
        return Bet(max(0.0, bits), self._bound(bits, [stored]), outline)

    def _bound(self, bits: float, replies: Sequence[StoredRecord]) -> float:
        marked = (it.scheme.profile for it in replies if it.scheme and it.record.message)
        profile = min(filter(has_margin, marked), key=lambda it: it.message_bits, default=None)
        cost = self._scope.costs.of(replies[0]) / self._scope.passage_share
        bound = p_value(bits, profile, len(replies)) * cost
        if any(stored.record.server_check for stored in replies):
            bound += same_seed_chance(cost)
        return min(1.0, bound)

    def _on_draws(self, stored: StoredRecord) -> tuple[float, list[Span]]:
        draws = stored.draws(self._keyring)
        if draws is None:
            return 0.0, []
        tokenizer, outcomes = self._tokenizers[stored.row["scheme_id"]], []
        for variant, share in self._variants():
            tokens, tracker = self._tracker(tokenizer, variant)
            guesses = list(tracker.follow(draws.codes))
            bits = draws_bet.evidence(draws, guesses) + math.log2(share)
            outcomes.append((bits, tokens, guesses))
            if bits >= _PLENTY_OF_BITS:
                break
        bits, tokens, guesses = max(outcomes, key=lambda outcome: outcome[0])
        return bits, _outline(tokens, guesses)

    def _variants(self) -> Iterator[tuple[MappedText, float]]:
        """The text as submitted and then its repairs, each with its share of the wealth."""
        yield self._plain, SUBMITTED_SHARE
        for variant in self._repairs:
            yield variant, (1 - SUBMITTED_SHARE) / len(self._repairs)

    @cached_property
    def _plain(self) -> MappedText:
        return MappedText.of(self._text)

    @cached_property
    def _repairs(self) -> list[MappedText]:
        return repaired_variants(self._text)

    def _tracker(
        self, tokenizer: StoredTokenizer, variant: MappedText
    ) -> tuple[TokenizedText, Tracker]:
        key = tokenizer.digest, variant.text
        if key not in self._trackers:
            tokens = TokenizedText(variant, tokenizer)
            self._trackers[key] = tokens, Tracker(codes_of(tokenizer, tokens.ids))
        return self._trackers[key]


def _share_alone(record: Record) -> float:
    """The wealth that a record's odds have, less what goes to its conversation."""
    return ODDS_SHARE * (1 - CONVERSATION_SHARE * (record.conversation_id is not None))


def _outline(tokens: TokenizedText, guesses: list[Guess]) -> list[Span]:
    found = [guess.token for guess in guesses if guess.right > _CONFIDENT]
    runs = merge((token, token + 1 + _MAX_GAP_TOKENS) for token in found)
    return [
        TextWindow(tokens, start, end - _MAX_GAP_TOKENS).span
        for start, end in runs
        if end - start > 2 * _MAX_GAP_TOKENS  # A few tokens agree in any long text.
    ]
