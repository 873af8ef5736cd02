"""The records that one audit searches, and how alpha is shared among them."""

from __future__ import annotations

import sqlalchemy as sa

from bimark_provenance.audit.assist import Assist, LayerAssist, RewriteAssist
from bimark_provenance.audit.options import AuditOptions
from bimark_provenance.audit.watermark.schemes import SchemeSearch
from bimark_provenance.registry.database.tables import records
from bimark_provenance.registry.records.budget import DRAWS_SHARE, RecordCosts
from bimark_provenance.registry.records.message_index import (
    MessageIndex,
    schemes_have_odds,
    unmarked_count,
)
from bimark_provenance.registry.records.reader import StoredRecord, fetch, of_tenant
from bimark_provenance.registry.registry import Registry


class AuditScope:
    """One tenant in one snapshot of the database. It is never given the text.

    Attributes:
        stored_schemes: Every scheme that the tenant has used.
        vote_assist: The assist, if it is to weigh the watermark's votes.
        indexes: The registered messages of each scheme.
        record_count: An upper bound on the records that could be attributed.
        costs: For each record, one over its share of alpha.
        passage_share: How much of that share goes to a record's draws and odds, if it has any.
    """

    def __init__(
        self, connection: sa.Connection, registry: Registry, options: AuditOptions
    ) -> None:
        self.connection, self.registry, self.options = connection, registry, options
        self.stored_schemes = registry.schemes.of_tenant(connection, registry.tenant)
        self.vote_assist = self._choose_vote_assist()
        self.indexes = self._load_indexes()
        counts = {index.scheme_id: index.count for index in self.indexes.values()}
        unmarked = unmarked_count(connection, registry) if "passage" in options.techniques else 0
        self.record_count = sum(counts.values()) + unmarked
        self.costs = RecordCosts(counts, unmarked)
        shares = {"watermark": 0.0, "passage": 1.0, "all": DRAWS_SHARE}
        self.passage_share = shares[options.technique]

    def fetch(
        self, *conditions: sa.ColumnElement[bool], limit: int | None = None
    ) -> list[StoredRecord]:
        """The tenant's records that meet the conditions, oldest first."""
        ours = of_tenant(self.registry.tenant)
        return fetch(self.connection, self.registry, *conditions, ours, limit=limit)

    def has_records(self) -> bool:
        """Whether the tenant has any record at all."""
        ids = sa.select(records.c.id).filter_by(tenant=self.registry.tenant)
        # The order keeps the planner on the index.
        return self.connection.scalar(ids.order_by(records.c.created_at).limit(1)) is not None

    def _choose_vote_assist(self) -> Assist | None:
        options = self.options
        # Odds hold all the evidence that a watermark does, so weighing votes would only cost time.
        odds_suffice = (
            options.technique == "all"
            and isinstance(options.assist, RewriteAssist)
            and not options.knows_request
            and self.stored_schemes
            and schemes_have_odds(self.connection, self.registry, self.stored_schemes)
        )
        return None if odds_suffice else options.assist

    def _load_indexes(self) -> dict[SchemeSearch, MessageIndex]:
        connection, catalogue, indexes = self.connection, self.registry.schemes, {}
        counted = MessageIndex.counted(connection, [stored.id for stored in self.stored_schemes])
        needs_temperature = isinstance(self.vote_assist, LayerAssist)
        for (_, scheme), index in zip(self.stored_schemes, counted, strict=True):
            prf = catalogue.prf(self.registry.keyring, scheme)
            tokenizer = catalogue.tokenizer(connection, scheme.tokenizer)
            temperature = index.usual_temperature() if needs_temperature else None
            indexes[SchemeSearch(prf, tokenizer, index, temperature)] = index
        return indexes
