"""Collect what each technique finds, and turn it into the matches that a result lists."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import regex

from bimark_provenance.audit.passage.bets import Bets
from bimark_provenance.audit.passage.similar import SimilarRecords
from bimark_provenance.audit.passage.wording import Wording, contradicts
from bimark_provenance.audit.result import LEAD_BOUND, Conversation, Match
from bimark_provenance.audit.scope import AuditScope
from bimark_provenance.audit.watermark.search import WatermarkFindings, WatermarkHit
from bimark_provenance.documents.document import Document
from bimark_provenance.documents.places import first_few
from bimark_provenance.passages.tiles import Tiles
from bimark_provenance.recording import Technique
from bimark_provenance.registry.records import statements
from bimark_provenance.registry.records.proofs import check_in_ledger
from bimark_provenance.registry.records.reader import StoredRecord, fetch
from bimark_provenance.registry.records.record import Record
from bimark_provenance.text.differences import Difference, compare
from bimark_provenance.text.spans import Span, merge
from bimark_provenance.text.words import Words

#: How many of the records that share one packed message are compared with the text.
MAX_RECORDS_PER_MESSAGE = 200

# Fewer words than this cannot carry a mark that shows when the whole text is read at once.
_STRAY_WORDS = 8
_PLACES_LISTED = 50
_EMOJI = regex.compile(r" ?(?:(?=[\p{Extended_Pictographic}\p{Regional_Indicator}])\X ?)+")
# A reply is compared with at most this many times its length, plus a margin, of the text.
_MAX_COMPARED_LENGTHS, _MARGIN_CHARACTERS = 12, 200


class Findings:
    """What an audit has found in a text so far. Each search adds to it.

    Attributes:
        marks: What the watermark says.
        similar: The records that resemble the text.
        matches: In the order that they were added, until they are ranked.
        stored: The record behind each match, by its id.
        bounded_messages: The :func:`message_key` of each record that has a bound of its own.
        has_sole_source: Whether the watermark search stopped at a record that wrote all the text.
        damaged: Records that fit but failed their integrity check, by their ids.
        filtered_out: Whether a record that fits lies outside the filters.
        near_misses: The hits that would have passed had they not shared alpha with draws.
        contradicted: The hits whose records have none of the text's wording.
        wording_unchecked: Whether some match has no wording to show where it lies.
        withheld_leads: How many weak leads were left out.
        boilerplate: Whether some passage is held by too many records to name any.
        superseded: How many records were left out because another holds their passage and more.
        truncated: Whether so many records share passages with the text that none was checked.
    """

    def __init__(self, scope: AuditScope, document: Document) -> None:
        self.scope, self._keyring = scope, scope.registry.keyring
        self.document, self.words = document, Words(document.text)
        self.bets = Bets(scope, document.text, Tiles(document.text, self.words))
        self.marks, self.similar = WatermarkFindings(), SimilarRecords(self.bets)
        self.matches: list[Match] = []
        self.stored: dict[str, StoredRecord] = {}
        self.bounded_messages: set[tuple[int | None, str]] = set()
        self.has_sole_source = False
        self.damaged: dict[str, Record] = {}
        self.filtered_out = False
        self.near_misses: list[WatermarkHit] = []
        self.contradicted: list[WatermarkHit] = []
        self.wording_unchecked = False
        self.withheld_leads = 0
        self.boilerplate = False
        self.superseded = 0
        self.truncated = False

    @property
    def is_marked(self) -> bool:
        """Whether the text carries our watermark, whether or not a record fits it."""
        return self.marks.presence_bound <= self.scope.alpha

    def compare_wording(self, stored: StoredRecord, near: Sequence[Span] = ()) -> Wording | None:
        return Wording.compare(self._keyring, stored, self.words, near)

    def is_sole_source(self, hit: WatermarkHit) -> bool:
        """Whether the text is a hit's own wording throughout, and so can have no other source."""
        for stored in self._records_of(hit, limit=1):
            if wording := self.compare_wording(stored, hit.outline):
                written = np.zeros(len(self.words), dtype=np.bool_)
                for passage in wording.passages:
                    written[wording.not_echoed(passage)] = True
                return bool(written.any() and (~written).sum() < _STRAY_WORDS)
        return False

    def add_watermark_hit(self, hit: WatermarkHit) -> None:
        """Add the records behind a message."""
        records, bound = self._records_of(hit, MAX_RECORDS_PER_MESSAGE), hit.bound
        if any(stored.record.can_be_bet_on for stored in records):
            bound /= 1 - self.scope.passage_share
        if bound > self.scope.alpha:
            self.near_misses.append(hit)
            return
        compared = [(it, self.compare_wording(it, hit.outline)) for it in self.verified(records)]
        agreeing = [
            (stored, wording)
            for stored, wording in compared
            if wording is None or not contradicts(self._keyring, stored, wording, hit.outline)
        ]
        if compared and not agreeing:
            if len(records) < MAX_RECORDS_PER_MESSAGE:
                self.contradicted.append(hit)
                return
            # The text's own record may be among those that were not read.
            agreeing = [(stored, None) for stored, _ in compared]
        # Records that share a packed message share a user. Their wording may tell them apart.
        most = max((len(wording.found) for _, wording in agreeing if wording), default=0)
        best = [
            (stored, wording)
            for stored, wording in agreeing
            if wording is None or len(wording.found) == most
        ]
        for stored, wording in best:
            self.add("watermark", stored, wording, len(best), bound, hit.outline)
            self.bounded_messages.add(message_key(stored))

    def verified(self, records: Sequence[StoredRecord]) -> list[StoredRecord]:
        """The records that pass the ledger check and the filters. The others are noted."""
        if not records:
            return []
        verified = []
        for stored in check_in_ledger(self.scope.connection, self._keyring, records):
            if stored.record.problems:
                self.damaged[stored.record.id] = stored.record
            elif self.scope.where.admits(stored.record):
                verified.append(stored)
            else:
                self.filtered_out = True
        return verified

    def add(
        self,
        technique: Technique,
        stored: StoredRecord,
        wording: Wording | None,
        record_count: int,
        bound: float | None,
        outline: Sequence[Span] = (),
        *,
        tile: Span | None = None,
        conversation: Conversation | None = None,
    ) -> None:
        """Add a verified record, which is one of ``record_count`` that fit equally well.

        ``tile`` says where to compare it with the text, if no run of words or outline does.
        """
        record, text = stored.record, self.document.text
        own_text = text[: self.document.own_length]
        verbatim = self._is_verbatim(record, own_text, wording)
        attributed = bound is not None and bound <= self.scope.alpha
        # A loose alpha must not become a way to read other people's replies.
        may_show = attributed and bound is not None and bound <= LEAD_BOUND
        reply = None
        if may_show and record.status != "started":
            reply = stored.reply(self._keyring, with_steps=False)
        unmatched: list[Span] | None = None
        differences: list[Difference] | None = None
        rewritten = False
        if verbatim:
            spans, unmatched, differences = [(0, len(own_text))], [], None if reply is None else []
        elif reply is not None:
            near = [*outline, *(wording.spans() if wording else ())] or [tile or (0, len(text))]
            regions = _regions_to_compare(text, reply.text, near)
            differences, spans, rewritten = compare(text, reply.text, regions)
            new = (it for it in differences if it.kind in ("inserted", "changed"))
            unmatched = [it.span for it in new if not it.form_only]
        elif wording is None:
            spans = list(outline)
        elif record.status == "started":  # Its last words may not have been saved.
            spans = _without_emoji(text, merge([*wording.spans(), *outline]))
        else:
            spans, unmatched = _without_emoji(text, wording.spans()), wording.unmatched_spans()
        self.wording_unchecked |= wording is None and not verbatim
        self.stored[record.id] = stored
        match = Match(
            technique=technique,
            false_match_bound=bound,
            record=record,
            spans=spans,
            wording_checked=unmatched is not None,
            unmatched_spans=unmatched,
            verbatim=verbatim,
            holders=record_count,
            attributed=attributed,
            places=first_few(self.document.places(spans), _PLACES_LISTED),
            differences=differences,
            rewritten=rewritten,
            conversation=conversation,
            narrowed_bound=self.scope.narrowed(bound, stored),
        )
        self.matches.append(match)

    def add_similar(self, stored: StoredRecord, bound: float | None) -> None:
        """Add a verified record that only resembles the text. Spans would give its words away."""
        self.stored[stored.record.id] = stored
        match = Match(
            technique="passage",
            false_match_bound=bound,
            record=stored.record,
            spans=[],
            wording_checked=False,
            unmatched_spans=None,
            verbatim=None,
            only_similar=True,
            narrowed_bound=self.scope.narrowed(bound, stored),
        )
        self.matches.append(match)

    def _records_of(self, hit: WatermarkHit, limit: int) -> list[StoredRecord]:
        scope = self.scope
        has_message = scope.indexes[hit.scheme].holding(hit.message)
        return fetch(scope.connection, scope.registry, has_message, limit=limit)

    def _is_verbatim(self, record: Record, text: str, wording: Wording | None) -> bool | None:
        if record.output_digest is None:
            return None
        is_whole = len(text) == len(self.document.text)
        if is_whole and wording is not None and len(self.words) > len(wording.echoed):
            return False  # This spares hashing a long text once for each of its matches.
        key = self._keyring.get(record.key_id)
        digest = statements.text_digest(key, record.tenant, f"output {record.id}", text)
        return digest.hex() == record.output_digest


def message_key(stored: StoredRecord) -> tuple[int | None, str]:
    """What a bound tells apart. Records that share a packed message have the same."""
    return stored.row["scheme_id"], stored.record.message or stored.record.id


def _regions_to_compare(text: str, reply: str, near: list[Span]) -> list[Span]:
    """Enough of the text, ``near`` where the record was found in it, to hold all of the reply."""
    reach = len(reply) + _MARGIN_CHARACTERS
    most = _MAX_COMPARED_LENGTHS * reach
    around: list[Span] = []
    # A text may repeat a passage any number of times, and the reply has it only once.
    for start, end in sorted(near, key=lambda span: span[0] - span[1]):
        if sum(last - first for first, last in around) < most:
            end = min(end, start + most)
            around = merge([*around, (max(0, start - reach), min(len(text), end + reach))])
    return around


def _without_emoji(text: str, spans: list[Span]) -> list[Span]:
    """Fingerprints know only words, so no emoji is put down to the record."""
    kept = []
    for start, end in spans:
        emoji = (edge for match in _EMOJI.finditer(text, start, end) for edge in match.span())
        edges = [start, *emoji, end]
        kept += [span for span in zip(edges[::2], edges[1::2], strict=True) if span[0] < span[1]]
    return kept
