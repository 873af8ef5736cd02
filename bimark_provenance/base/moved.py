"""Keep a module importable under the path that an earlier release gave it."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PREFIX = "bimark_provenance."

#: Each earlier path with today's. Move a module, and it needs a line here.
MOVED = {
    "audit.attribution": "audit.watermark.attribution",
    "audit.bets": "audit.passage.bets",
    "audit.budget": "registry.records.budget",
    "audit.candidates": "audit.passage.candidates",
    "audit.documents": "documents",
    "audit.fingerprints": "passages.fingerprints",
    "audit.lookalikes": "text.lookalikes",
    "audit.looks": "audit.watermark.looks",
    "audit.mapped": "text.mapped",
    "audit.passages": "audit.passage.search",
    "audit.readings": "audit.watermark.readings",
    "audit.repair": "text.repair",
    "audit.screen": "audit.watermark.screen",
    "audit.spans": "text.spans",
    "audit.targets": "audit.watermark.targets",
    "audit.wording": "audit.passage.wording",
    "audit.words": "text.words",
    "backends.candidates": "backends.step.candidates",
    "backends.choices": "backends.step.choices",
    "backends.constraint": "backends.step.constraint",
    "backends.history": "backends.step.history",
    "backends.host": "backends.step.host",
    "backends.logits": "backends.step.logits",
    "backends.masks": "backends.step.masks",
    "backends.shaping": "backends.step.shaping",
    "backends.shards": "backends.loading.shards",
    "backends.sources": "backends.loading.sources",
    "backends.survivors": "backends.step.survivors",
    "backends.tokenizing": "backends.loading.tokenizing",
    "backends.transformers.checkpoints": "backends.loading.checkpoints",
    "backends.transformers.loading": "backends.loading.pretrained",
    "canonical": "base.canonical",
    "deployment": "registry.deployment",
    "documents.hyphens": "text.hyphens",
    "files": "base.files",
    "forks": "base.forks",
    "gateway.upstream_reply": "capture.chat",
    "generation.pending_batch": "generation.batching",
    "langchain.batches": "langchain.model_runner",
    "periods": "base.periods",
    "registry.consistency": "registry.ledger.consistency",
    "registry.erasure": "registry.privacy.erasure",
    "registry.events": "registry.ledger.events",
    "registry.filters": "registry.records.filters",
    "registry.holds": "registry.privacy.holds",
    "registry.key_history": "registry.ledger.key_history",
    "registry.merkle": "registry.ledger.merkle",
    "registry.migrate": "registry.database.migrate",
    "registry.passages": "registry.records.passage_index",
    "registry.postgresql": "registry.database.postgresql",
    "registry.proofs": "registry.records.proofs",
    "registry.reader": "registry.records.reader",
    "registry.record": "registry.records.record",
    "registry.record_rows": "registry.records.rows",
    "registry.records.recording": "recording.recording",
    "registry.retention": "registry.privacy.retention",
    "registry.sealer": "registry.ledger.sealer",
    "registry.search": "registry.records.message_index",
    "registry.sqlite": "registry.database.sqlite",
    "registry.statements": "registry.records.statements",
    "registry.tables": "registry.database.tables",
    "registry.tokens": "registry.access.tokens",
    "registry.urls": "registry.database.urls",
    "registry.users": "registry.records.users",
    "registry.verify": "registry.integrity.verify",
    "registry.view": "registry.registry",
    "registry.writer": "registry.records.start",
    "tokenizer": "text.tokenizer",
    "verification": "reports.verification",
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        is_moved = fullname.startswith(_PREFIX) and fullname.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(fullname, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        # An import returns whatever is left under its name, so both paths give the one module.
        name = module.__name__
        sys.modules[name] = import_module(_PREFIX + MOVED[name.removeprefix(_PREFIX)])


def install() -> None:
    """Have ``import`` look up the earlier paths, after it has found no file."""
    sys.meta_path.append(_Finder())
