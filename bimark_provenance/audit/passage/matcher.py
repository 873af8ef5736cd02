"""Turn the records that the wording proposes into attributions and leads."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from bimark_provenance.audit.findings import Findings, message_key
from bimark_provenance.audit.passage.bets import Bet
from bimark_provenance.audit.passage.candidates import Candidates
from bimark_provenance.audit.passage.conversations import best_runs
from bimark_provenance.audit.passage.search import PassageHit, find_passages
from bimark_provenance.audit.passage.similar import distinct
from bimark_provenance.audit.result import LEAD_BOUND, Conversation
from bimark_provenance.registry.records.reader import StoredRecord

# The assist reads a long text against this many records at most.
_MAX_ASSISTED = 8
_SIMILAR_LISTED = 3


class PassageMatcher:
    """Adds to an audit's matches. Weak leads are only counted, unless they were asked for."""

    def __init__(self, findings: Findings) -> None:
        self._findings, self._scope = findings, findings.scope
        self._bets, self._similar = findings.bets, findings.similar
        self._lead_bound = max(findings.scope.alpha, LEAD_BOUND)

    def add_matches(self, candidates: Candidates) -> None:
        """Add the records that the wording attributes, then those that it only leads to."""
        findings, similar = self._findings, self._similar

        # 1. Bet on the likeliest records, one at a time and then by conversation.
        likeliest = distinct([*candidates.likeliest, *similar.records])
        copied = (it for it in likeliest if it.row["seq"] in candidates.live_rows)
        always_bet = {it.record.id for it in copied if not it.record.has_draws}
        self._bets.limit_odds_bets(likeliest, always_bet)
        if self._bets.assist is not None:
            self._bet_with_assist(likeliest)
        winners = self._winning_bets(likeliest)
        attributed = {match.record.id for match in findings.matches}
        attributed |= {it.record.id for it, bet in winners if bet.bound <= self._scope.alpha}
        in_conversations = self._add_conversations(likeliest, attributed)
        attributed |= {match.record.id for match in findings.matches if match.attributed}

        # 2. Find the records that have a passage of the text, word for word.
        passages = find_passages(findings, candidates.matching_records, attributed)
        hits = {hit.stored.record.id: hit for hit in passages}

        # 3. List the winners of the bets, and then the other records with a passage, as leads.
        tied = Counter(message_key(stored) for stored, _ in winners)
        for stored, bet in winners:
            hit = hits.pop(stored.record.id, None)
            if stored.record.id not in in_conversations and findings.verified([stored]):
                self._add_bet(stored, bet, hit.record_count if hit else tied[message_key(stored)])
        findings.bounded_messages.update(tied)
        self._add_leads(hit for record_id, hit in hits.items() if record_id not in in_conversations)

        # 4. Add the weak leads: copies of an attributed text, or else records that resemble it.
        listed = {match.record.id for match in findings.matches} | hits.keys()
        if attributed:
            self._add_copies([it for it in candidates.identical if it.record.id not in listed])
        else:
            leads = [*findings.stored.values(), *(hit.stored for hit in hits.values())]
            best_rank = max(map(similar.rank, leads), default=-math.inf)
            others = (it for it in similar.records if it.record.id not in listed)
            self._add_similar([it for it in others if similar.rank(it) > best_rank])

    def _own_bet(self, stored: StoredRecord) -> Bet | None:
        """None if its message has a bound already: no bound tells apart records that share one."""
        return None if self._has_bound(stored) else self._bets.on(stored)

    def _has_bound(self, stored: StoredRecord) -> bool:
        return message_key(stored) in self._findings.bounded_messages

    def _bet_with_assist(self, records: Sequence[StoredRecord]) -> None:
        """The assist is slow, so it reads only the likeliest record for each part of the text."""
        tiles = set()
        for stored in sorted(records, key=self._similar.rank, reverse=True):
            tile = self._bets.compare(stored).tile
            if tile in tiles or not stored.record.has_odds:
                continue
            tiles.add(tile)
            unproven = (bet := self._own_bet(stored)) and bet.bound > self._scope.alpha
            if unproven and len(tiles) <= _MAX_ASSISTED and self._similar.is_promising(stored):
                self._bets.add_assisted_bet(stored)

    def _winning_bets(self, records: Sequence[StoredRecord]) -> list[tuple[StoredRecord, Bet]]:
        """The bets that get their records listed. Of those with one message, only the best do."""
        by_message = defaultdict(list)
        for stored in records:
            if (bet := self._own_bet(stored)) is not None and bet.bound <= self._lead_bound:
                by_message[message_key(stored)].append((stored, bet))
        winners = []
        for outcomes in by_message.values():
            most = max(bet.bits for _, bet in outcomes)
            winners += [(stored, bet) for stored, bet in outcomes if bet.bits == most]
        return winners

    def _add_bet(
        self,
        stored: StoredRecord,
        bet: Bet,
        record_count: int,
        conversation: Conversation | None = None,
    ) -> None:
        self._findings.add(
            "passage",
            stored,
            self._findings.compare_wording(stored, bet.outline),
            record_count,
            bet.bound,
            bet.outline,
            tile=self._bets.compare(stored).tile.span if stored.record.has_wording else None,
            conversation=conversation,
        )

    def _add_conversations(self, records: Sequence[StoredRecord], attributed: set[str]) -> set[str]:
        """Add the replies that get listed together, and return their ids."""
        added: set[str] = set()
        for replies, joint in best_runs(self._scope, records, self._bets, attributed):
            ids, bound = [stored.record.id for stored in replies], joint.bound
            alone = (bet.bound for stored in replies if (bet := self._bets.on(stored)))
            if bound > self._lead_bound or bound >= min(alone, default=1.0) or added & set(ids):
                continue
            if len(self._findings.verified(replies)) == len(ids):
                conversation = Conversation(str(replies[0].record.conversation_id), ids)
                for stored in replies:
                    self._add_bet(stored, joint, 1, conversation)
                added.update(ids)
        return added

    def _add_leads(self, hits: Iterable[PassageHit]) -> None:
        findings = self._findings
        for hit in hits:
            bound = bet.bound if (bet := self._own_bet(hit.stored)) else None
            is_weak = bound is not None and bound > self._lead_bound
            if is_weak and not self._scope.weak_leads and not hit.wording.is_most_of_the_text():
                findings.withheld_leads += self._scope.where.admits(hit.stored.record)
            elif findings.verified([hit.stored]):
                findings.add("passage", hit.stored, hit.wording, hit.record_count, bound)

    def _add_copies(self, copies: Sequence[StoredRecord]) -> None:
        """Someone who had another's reply edited has this very text, though only as an echo."""
        findings = self._findings
        for stored in findings.verified(copies):
            if self._has_bound(stored):
                continue
            if self._scope.weak_leads:
                bound = bet.bound if (bet := self._bets.on(stored)) else None
                wording = findings.compare_wording(stored)
                findings.add("passage", stored, wording, len(copies), bound)
            else:
                findings.withheld_leads += 1

    def _add_similar(self, records: Sequence[StoredRecord]) -> None:
        scope, findings, similar = self._scope, self._findings, self._similar
        is_close = similar.is_promising if scope.weak_leads else similar.is_close
        close = [it for it in records if is_close(it) and scope.where.admits(it.record)]
        close = [it for it in close if not self._has_bound(it)]
        close = sorted(close, key=similar.rank, reverse=True)[:_SIMILAR_LISTED]
        if not scope.weak_leads:
            findings.withheld_leads += len(close)
            return
        for stored in findings.verified(close):
            findings.add_similar(stored, bet.bound if (bet := self._bets.on(stored)) else None)
