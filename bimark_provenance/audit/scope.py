"""What one audit was asked to do, the records that it searches, and their shares of alpha."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from bimark_provenance.audit.assist import Assist, LayerAssist, RewriteAssist
from bimark_provenance.audit.options import Techniques
from bimark_provenance.audit.watermark.schemes import Messages, SchemeSearch
from bimark_provenance.base.forks import cached_property
from bimark_provenance.keys import Scheme
from bimark_provenance.recording import Technique
from bimark_provenance.registry.database.tables import records
from bimark_provenance.registry.indexes.meaning import MeaningIndex
from bimark_provenance.registry.records.budget import DRAWS_SHARE, RecordCosts
from bimark_provenance.registry.records.finder import count_matching
from bimark_provenance.registry.records.message_index import (
    MessageIndex,
    schemes_have_odds,
    unmarked_count,
)
from bimark_provenance.registry.records.reader import RecordFilter, StoredRecord, fetch, of_tenant
from bimark_provenance.registry.registry import Registry


@dataclass(kw_only=True, repr=False)
class AuditScope:
    """One tenant in one snapshot of the database. It is never given the text.

    Attributes:
        knows_request: Whether ``assist`` has been told what the model was asked.
        meaning_index: Set for a search by meaning.
        empty_filter: Why no record passes ``where``, if none does.
        stored_schemes: Every scheme that the tenant has used.
        vote_assist: The assist, if it is to weigh the watermark's votes.
        indexes: The registered messages of each scheme.
        record_count: An upper bound on the records that could be attributed.
        costs: For each record, one over its share of alpha.
        passage_share: How much of that share goes to a record's draws and odds, if it has any.
    """

    connection: sa.Connection
    registry: Registry
    technique: Techniques
    alpha: float
    where: RecordFilter
    weak_leads: bool
    assist: Assist | None
    knows_request: bool
    meaning_index: MeaningIndex | None
    empty_filter: str | None

    def __post_init__(self) -> None:
        connection, registry = self.connection, self.registry
        self.stored_schemes = registry.schemes.of_tenant(connection, registry.tenant)
        self.vote_assist = self._choose_vote_assist()
        self.indexes: dict[SchemeSearch, MessageIndex] = {}
        counted = MessageIndex.counted(connection, [stored.id for stored in self.stored_schemes])
        needs_temperature = isinstance(self.vote_assist, LayerAssist)
        for (_, scheme), index in zip(self.stored_schemes, counted, strict=True):
            temperature = index.usual_temperature() if needs_temperature else None
            self.indexes[self.search_of(scheme, index, temperature)] = index

        counts = {index.scheme_id: index.count for index in counted}
        unmarked = unmarked_count(connection, registry) if "passage" in self.techniques else 0
        self.record_count = sum(counts.values()) + unmarked
        self.costs = RecordCosts(counts, unmarked)
        self.passage_share = {"watermark": 0.0, "passage": 1.0, "all": DRAWS_SHARE}[self.technique]

    @property
    def techniques(self) -> list[Technique]:
        return ["watermark", "passage"] if self.technique == "all" else [self.technique]

    @cached_property
    def filtered_count(self) -> int | None:
        """How many records pass the audit's filters, if it has any."""
        if self.where == RecordFilter():
            return None
        return count_matching(self.connection, self.registry, self.where)

    def narrowed(self, bound: float | None, stored: StoredRecord) -> float | None:
        """A record's bound among only the records that pass the filters."""
        # A bound of 1 was cut off there, and so cannot be scaled.
        if bound is None or bound >= 1 or self.filtered_count is None:
            return None
        return bound * min(1.0, self.filtered_count / self.costs.of(stored))

    def search_of(
        self, scheme: Scheme, messages: Messages, temperature: float | None = None
    ) -> SchemeSearch:
        prf = self.registry.schemes.prf(self.registry.keyring, scheme)
        tokenizer = self.registry.schemes.tokenizer(self.connection, scheme.tokenizer)
        return SchemeSearch(prf, tokenizer, messages, temperature)

    def fetch(self, *conditions: sa.ColumnElement[bool], **options: Any) -> list[StoredRecord]:
        """The tenant's records that meet the conditions, by default oldest first."""
        ours = of_tenant(self.registry.tenant)
        return fetch(self.connection, self.registry, *conditions, ours, **options)

    def has_records(self) -> bool:
        ids = sa.select(records.c.id).filter_by(tenant=self.registry.tenant)
        # The order keeps the planner on the index.
        return self.connection.scalar(ids.order_by(records.c.created_at).limit(1)) is not None

    def _choose_vote_assist(self) -> Assist | None:
        # Odds hold all the evidence that a watermark does, so weighing votes would only cost time.
        odds_suffice = (
            self.technique == "all"
            and isinstance(self.assist, RewriteAssist)
            and not self.knows_request
            and self.stored_schemes
            and schemes_have_odds(self.connection, self.registry, self.stored_schemes)
        )
        return None if odds_suffice else self.assist
