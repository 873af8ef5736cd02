"""From what each technique found to the matches that a result lists."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sqlalchemy as sa

from bimark_provenance.audit.passage.wording import Wording, contradicts
from bimark_provenance.audit.result import LEAD_BOUND, Conversation, Match
from bimark_provenance.audit.shown import Shown, by_fingerprints, by_wording
from bimark_provenance.audit.watermark.attribution import WatermarkHit
from bimark_provenance.documents.document import Document
from bimark_provenance.documents.places import listed
from bimark_provenance.recording import Technique
from bimark_provenance.registry.records import statements
from bimark_provenance.registry.records.proofs import check_in_ledger
from bimark_provenance.registry.records.reader import RecordFilter, StoredRecord, fetch
from bimark_provenance.registry.records.record import Record
from bimark_provenance.registry.records.search import MessageIndex
from bimark_provenance.registry.registry import Registry
from bimark_provenance.text.spans import Span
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
        messages: The :func:`message_key` of each record that has a bound of its own.
        stored: The record behind each match, by its id.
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
        self._document, self.where, self.alpha = document, where, alpha
        self.messages: set[tuple[int | None, str]] = set()
        self.words = Words(document.text)
        self.matches: list[Match] = []
        self.damaged: dict[str, Record] = {}
        self.filtered_out = False
        self.fell_short: list[WatermarkHit] = []
        self.contradicted: list[WatermarkHit] = []
        self.outlined_only = False
        self.withheld = 0
        self.stored: dict[str, StoredRecord] = {}

    @property
    def has_verbatim(self) -> bool:
        """Whether the text is one reply and nothing else, so that it is no rewrite of another."""
        return any(match.verbatim for match in self.matches)

    def wrote_it_all(self, hit: WatermarkHit, index: MessageIndex) -> bool:
        """Whether the text is a hit's own wording throughout, and so can have no other source."""
        for stored in fetch(self._connection, self._registry, index.holding(hit.message), limit=1):
            if wording := Wording.compare(self._keyring, stored, self.words, hit.outline):
                written = np.zeros(len(self.words), dtype=np.bool_)
                for passage in wording.passages:
                    written[wording.written(passage)] = True
                return bool(written.any() and (~written).sum() < _STRAY_WORDS)
        return False

    def add_watermark(self, hit: WatermarkHit, index: MessageIndex, share: float) -> None:
        """Add the records behind a message. One that can be bet on has ``share`` of alpha."""
        holding = index.holding(hit.message)
        sharers = fetch(self._connection, self._registry, holding, limit=MAX_SHARERS)
        bound = (
            hit.bound / share
            if any(sharer.record.can_be_bet_on for sharer in sharers)
            else hit.bound
        )
        if bound > self.alpha:
            self.fell_short.append(hit)
            return
        compared = [
            (stored, Wording.compare(self._keyring, stored, self.words, hit.outline))
            for stored in self.sound(sharers)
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
            self.add("watermark", stored, wording, len(best), bound, hit.outline)
            self.messages.add(message_key(stored))

    def sound(self, found: Sequence[StoredRecord]) -> list[StoredRecord]:
        """The records that pass the ledger check and the filters."""
        sound = []
        for stored in check_in_ledger(self._connection, self._keyring, found) if found else ():
            if stored.record.problems:
                self.damaged[stored.record.id] = stored.record
            elif self.where.admits(stored.record):
                sound.append(stored)
            else:
                self.filtered_out = True
        return sound

    def add(
        self,
        technique: Technique,
        stored: StoredRecord,
        wording: Wording | None,
        holders: int,
        bound: float | None,
        outline: list[Span],
        *,
        tile: Span | None = None,
        conversation: Conversation | None = None,
    ) -> None:
        """Add a match. ``tile`` says where to compare, if no run of words or outline does."""
        record, text = stored.record, self._document.text[: self._document.own_length]
        verbatim = self._is_verbatim(record, text, wording)
        attributed = bound is not None and bound <= self.alpha
        # A loose alpha must not become a way to read other people's replies.
        may_show = attributed and bound is not None and bound <= LEAD_BOUND
        reply = (
            stored.reply(self._keyring, with_steps=False)
            if may_show and record.status != "started"
            else None
        )
        if verbatim:
            shown = Shown([(0, len(text))], [], None if reply is None else [])
        elif reply is not None:
            near = [*outline, *(wording.spans() if wording else ())]
            near = near or ([tile] if tile else [])
            shown = by_wording(self._document.text, reply.text, near)
        else:
            shown = by_fingerprints(self._document.text, record, wording, outline)
        self.outlined_only |= wording is None and not verbatim
        self.stored[record.id] = stored
        match = Match(
            technique=technique,
            false_match_bound=bound,
            record=record,
            spans=shown.spans,
            wording_checked=shown.unmatched is not None,
            unmatched_spans=shown.unmatched,
            verbatim=verbatim,
            holders=holders,
            attributed=attributed,
            places=listed(self._document.places(shown.spans), _PLACES_LISTED),
            differences=shown.differences,
            rewritten=shown.rewritten,
            conversation=conversation,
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


def message_key(stored: StoredRecord) -> tuple[int | None, str]:
    """What a bound tells apart. Records that share a packed message have the same."""
    return stored.row["scheme_id"], stored.record.message or stored.record.id
