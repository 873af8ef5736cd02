"""From what each technique found to the matches that a result lists."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sqlalchemy as sa

from bimark_provenance.audit.passage.bets import Bet, Bets
from bimark_provenance.audit.passage.candidates import Candidates
from bimark_provenance.audit.passage.search import PassageFindings, find_passages
from bimark_provenance.audit.passage.wording import Wording, contradicts
from bimark_provenance.audit.result import LEAD_BOUND, Match
from bimark_provenance.audit.watermark.attribution import Hit
from bimark_provenance.documents.document import Document
from bimark_provenance.documents.places import listed
from bimark_provenance.recording import Technique
from bimark_provenance.registry.records import statements
from bimark_provenance.registry.records.proofs import check_in_ledger
from bimark_provenance.registry.records.reader import RecordFilter, StoredRecord, fetch
from bimark_provenance.registry.records.record import Record
from bimark_provenance.registry.records.search import MessageIndex
from bimark_provenance.registry.registry import Registry
from bimark_provenance.text.spans import Span, merge
from bimark_provenance.text.words import Words

#: How many of the records that share one packed message are compared with the text.
MAX_SHARERS = 200

# Fewer words than this cannot carry a mark that shows in a look at the whole text.
_STRAY_WORDS = 8
_PLACES_LISTED = 50


class Matching:
    """One audit's matches, and what was kept out of them.

    Attributes:
        words: The text's words.
        matches: In the order that they were added.
        damaged: Records that fit but failed their integrity check, with how.
        filtered_out: Whether a record that fits lies outside the filters.
        fell_short: The hits that would have passed had they not shared alpha with draws.
        contradicted: The hits whose records have none of the text's wording.
        outlined_only: Whether some match has no wording to show where it lies.
        withheld: How many weak leads were left out.
    """

    def __init__(
        self,
        connection: sa.Connection,
        registry: Registry,
        document: Document,
        where: RecordFilter,
        alpha: float,
    ) -> None:
        self._connection, self._registry, self._keyring = connection, registry, registry.keyring
        self._document, self._where, self._alpha = document, where, alpha
        self._listed_up_to = max(alpha, LEAD_BOUND)
        self._messages: set[tuple[int, str | None]] = set()
        self.words = Words(document.text)
        self.matches: list[Match] = []
        self.damaged: dict[str, Record] = {}
        self.filtered_out = False
        self.fell_short: list[Hit] = []
        self.contradicted: list[Hit] = []
        self.outlined_only = False
        self.withheld = 0

    def wrote_it_all(self, hit: Hit, index: MessageIndex) -> bool:
        """Whether the text is a hit's own wording throughout, and so can have no other source."""
        for stored in fetch(self._connection, self._registry, index.holding(hit.message), limit=1):
            if wording := Wording.compare(self._keyring, stored, self.words, hit.outline):
                written = np.zeros(len(self.words), dtype=np.bool_)
                for passage in wording.passages:
                    written[wording.written(passage)] = True
                return bool(written.any() and (~written).sum() < _STRAY_WORDS)
        return False

    def add_watermark(self, hit: Hit, index: MessageIndex, share: float) -> None:
        """Add the records behind a message. Those with draws have only ``share`` of alpha."""
        holding = index.holding(hit.message)
        sharers = fetch(self._connection, self._registry, holding, limit=MAX_SHARERS)
        bound = (
            hit.bound / share if any(sharer.record.has_draws for sharer in sharers) else hit.bound
        )
        if bound > self._alpha:
            self.fell_short.append(hit)
            return
        compared = [
            (stored, Wording.compare(self._keyring, stored, self.words, hit.outline))
            for stored in self._sound(sharers)
        ]
        agreeing = [
            (stored, wording)
            for stored, wording in compared
            if wording is None or not contradicts(self._keyring, stored, wording, hit.outline)
        ]
        if compared and not agreeing:
            if len(sharers) < MAX_SHARERS:
                self.contradicted.append(hit)
                return
            agreeing = [(stored, None) for stored, _ in compared]  # Its own may not have been read.
        # Records that share a packed message share a user. Their wording may tell them apart.
        most = max((len(wording.found) for _, wording in agreeing if wording), default=0)
        best = [pair for pair in agreeing if pair[1] is None or len(pair[1].found) == most]
        for stored, wording in best:
            self._add("watermark", stored, wording, len(best), bound, hit.outline)
            self._messages.add(_message(stored))

    def add_passages(self, candidates: Candidates, bets: Bets, weak_leads: bool) -> PassageFindings:
        """Add the records that the wording attributes, then those that it only leads to."""
        attributed = {match.record.id for match in self.matches}
        strong = self._strongest(candidates.likeliest, bets)
        attributed |= {stored.record.id for stored, bet, _ in strong if bet.bound <= self._alpha}
        found = find_passages(self._keyring, candidates, self.words, attributed)
        hits = {hit.stored.record.id: hit for hit in found.hits}

        self._sound(found.damaged)
        for stored, bet, equals in strong:
            hit = hits.pop(stored.record.id, None)
            if self._sound([stored]):
                wording = Wording.compare(self._keyring, stored, self.words, bet.outline)
                holders = hit.holders if hit else equals
                self._add("passage", stored, wording, holders, bet.bound, bet.outline)
        self._messages.update(_message(stored) for stored, _, _ in strong)
        for hit in hits.values():
            # The bound tells messages apart, and not records that share one.
            own_bet = None if _message(hit.stored) in self._messages else bets.on(hit.stored)
            bound = None if own_bet is None else own_bet.bound
            weak = bound is not None and bound > self._listed_up_to
            if weak and not weak_leads and not hit.wording.is_most_of_the_text():
                self.withheld += self._where.admits(hit.stored.record)
            elif self._sound([hit.stored]):
                self._add("passage", hit.stored, hit.wording, hit.holders, bound, [])
        if any(match.attributed for match in self.matches):
            listed = {match.record.id for match in self.matches} | hits.keys()
            copies = [stored for stored in candidates.identical if stored.record.id not in listed]
            self._add_copies(copies, bets, weak_leads)
        return found

    def _add_copies(self, copies: Sequence[StoredRecord], bets: Bets, weak_leads: bool) -> None:
        """Someone who had another's reply edited holds this very text, though only as an echo."""
        for stored in self._sound(copies):
            if _message(stored) in self._messages:
                continue
            if weak_leads:
                wording, bet = Wording.compare(self._keyring, stored, self.words), bets.on(stored)
                bound = None if bet is None else bet.bound
                self._add("passage", stored, wording, len(copies), bound, [])
            else:
                self.withheld += 1

    def _strongest(
        self, records: Sequence[StoredRecord], bets: Bets
    ) -> list[tuple[StoredRecord, Bet, int]]:
        """The records that their draws alone get listed, each with how many fit as well as it."""
        by_message: dict[tuple[int, str | None], list[tuple[StoredRecord, Bet]]] = {}
        for stored in records:
            bet = None if _message(stored) in self._messages else bets.on(stored)
            if bet is not None and bet.bound <= self._listed_up_to:
                by_message.setdefault(_message(stored), []).append((stored, bet))
        strongest = []
        for sharers in by_message.values():
            most = max(bet.bits for _, bet in sharers)
            best = [(stored, bet) for stored, bet in sharers if bet.bits == most]
            strongest += [(stored, bet, len(best)) for stored, bet in best]
        return strongest

    def _sound(self, found: Sequence[StoredRecord]) -> list[StoredRecord]:
        """The records that pass the ledger check and the filters."""
        sound = []
        for stored in check_in_ledger(self._connection, self._keyring, found) if found else ():
            if stored.record.problems:
                self.damaged[stored.record.id] = stored.record
            elif self._where.admits(stored.record):
                sound.append(stored)
            else:
                self.filtered_out = True
        return sound

    def _add(
        self,
        technique: Technique,
        stored: StoredRecord,
        wording: Wording | None,
        holders: int,
        bound: float | None,
        outline: list[Span],
    ) -> None:
        record, text = stored.record, self._document.text[: self._document.own_length]
        verbatim = self._is_verbatim(record, text, wording)
        spans, unmatched = outline, None
        if verbatim:
            spans, unmatched = [(0, len(text))], []
        elif wording is not None and record.status == "started":
            spans = merge([*wording.spans(), *outline])  # Its last words may not have been saved.
        elif wording is not None:
            spans, unmatched = wording.spans(), wording.unmatched_spans()
        self.outlined_only |= wording is None and not verbatim
        match = Match(
            technique=technique,
            false_match_bound=bound,
            record=record,
            spans=spans,
            wording_checked=unmatched is not None,
            unmatched_spans=unmatched,
            verbatim=verbatim,
            holders=holders,
            attributed=bound is not None and bound <= self._alpha,
            places=listed(self._document.places(spans), _PLACES_LISTED),
        )
        self.matches.append(match)

    def _is_verbatim(self, record: Record, text: str, wording: Wording | None) -> bool | None:
        if record.output_digest is None:
            return None
        is_whole = len(text) == len(self._document.text)
        if is_whole and wording is not None and len(self.words) > len(wording.echoed):
            return False  # Which spares hashing a long text once for each of its matches.
        key = self._keyring.get(record.key_id)
        digest = statements.text_digest(key, record.tenant, f"output {record.id}", text)
        return digest.hex() == record.output_digest


def _message(stored: StoredRecord) -> tuple[int, str | None]:
    return stored.row["scheme_id"], stored.record.message
