"""Run audits for one tenant, log them, and sign their results."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from bimark_provenance.audit import signed
from bimark_provenance.audit.assist import Assist, LayerAssist
from bimark_provenance.audit.notes import Note, NoteCode
from bimark_provenance.audit.options import MAX_CHARACTERS, Techniques, as_document, check_arguments
from bimark_provenance.audit.procedure import audit_text
from bimark_provenance.audit.result import AuditResult
from bimark_provenance.audit.scope import AuditScope
from bimark_provenance.documents.document import Document
from bimark_provenance.errors import EmptyFilterWarning, InputError, RegistryError
from bimark_provenance.keys.signing import sign
from bimark_provenance.passages.embedder import Embedder
from bimark_provenance.registry.database import tables
from bimark_provenance.registry.indexes import updating
from bimark_provenance.registry.indexes.meaning import MeaningIndex
from bimark_provenance.registry.indexes.updating import Progress
from bimark_provenance.registry.indexes.words import WordIndex
from bimark_provenance.registry.records.filters import why_empty
from bimark_provenance.registry.records.proofs import inclusion_proofs
from bimark_provenance.registry.records.reader import RecordFilter
from bimark_provenance.registry.records.statements import text_digest
from bimark_provenance.registry.registry import Registry


@dataclass(frozen=True)
class Auditor:
    """``Provenance`` describes the arguments of these methods."""

    registry: Registry

    def audit(
        self,
        text: str | Document,
        *,
        technique: Techniques,
        alpha: float,
        load_assist: Callable[[], Assist | None],
        request: str | None,
        where: RecordFilter,
        weak_leads: bool,
        must_log: bool,
        load_embedder: Callable[[], Embedder] | None = None,
        progress: Progress | None = None,
        index_seconds: float | None = None,
        logged: bool = True,
    ) -> AuditResult:
        """Audit a text. The assist is loaded only once the text and the registry are usable."""
        document = as_document(text)
        check_arguments(document.text, technique, alpha)
        registry = self.registry.checked()
        assist = _with_request(load_assist(), request)
        if empty_filter := why_empty(registry, where):
            warnings.warn(empty_filter, EmptyFilterWarning, stacklevel=3)
        meaning_index = None
        if technique != "watermark":
            meaning_index = load_embedder and MeaningIndex(registry, load_embedder())
            # This fails on a read-only copy, and the result then says what is missing.
            with suppress(RegistryError):
                self._update(meaning_index, progress, index_seconds)
        elif load_embedder is not None:
            raise InputError("A search by meaning looks at wording, and this technique does not.")
        is_slow = meaning_index is not None or where != RecordFilter()
        with registry.database.read(slow=is_slow) as connection:
            scope = AuditScope(
                connection=connection,
                registry=registry,
                technique=technique,
                alpha=alpha,
                where=where,
                weak_leads=weak_leads,
                assist=assist,
                knows_request=request is not None,
                meaning_index=meaning_index,
                empty_filter=empty_filter,
            )
            result = audit_text(scope, document)
        try:
            if logged:
                self._log(result, document.text)
        except RegistryError as error:
            if must_log:
                raise
            result.add_notes(Note(NoteCode.NOT_LOGGED, {"reason": str(error)}))
        return result

    def update_indexes(
        self, embedder: Embedder | None, rebuild: bool, progress: Progress | None
    ) -> dict[str, int]:
        """Bring the indexes up to date, and say how many records each gained."""
        registry = self.registry.checked()
        if rebuild:
            updating.clear(registry)
        return self._update(MeaningIndex(registry, embedder) if embedder else None, progress, None)

    def sign(self, result: AuditResult, detection_only: bool, file_sha256: str | None) -> str:
        """A result as a JWS, with the inclusion proof of each record that it names."""
        keyring = self.registry.deployment.for_reading()
        ids = [match.record.id for match in result.matches]
        proofs = None if detection_only else inclusion_proofs(self.registry, ids)
        file_sha256 = file_sha256 or result.file_sha256
        statement = signed.statement(keyring, self.registry.tenant, result, proofs, file_sha256)
        return sign(keyring.active, statement)

    def _update(
        self, meaning: MeaningIndex | None, progress: Progress | None, seconds: float | None
    ) -> dict[str, int]:
        if tables.words.name in self.registry.database.missing_schema:
            return {}
        indexes: list[updating.Index] = [WordIndex(self.registry), *filter(None, [meaning])]
        return {it.name: updating.update(self.registry, it, progress, seconds) for it in indexes}

    def _log(self, result: AuditResult, text: str) -> None:
        registry = self.registry
        details = {
            "verdict": result.verdict,
            "technique": result.technique,
            "standing": result.standing,
            "records": [match.record.id for match in result.matches],
            "standings": [match.standing for match in result.matches],
            "text_digest": text_digest(
                registry.keyring.active, registry.tenant, "audit", text
            ).hex(),
        }
        registry.commit_event("audit", details)


def _with_request(assist: Assist | None, request: str | None) -> Assist | None:
    if request is None:
        return assist
    if not isinstance(assist, LayerAssist):
        raise InputError("A request is only of use to an assisting model. Pass assist= as well.")
    if not isinstance(request, str) or len(request) > MAX_CHARACTERS:
        raise InputError(f"The request must be text of up to {MAX_CHARACTERS:,} characters.")
    return assist.knowing(request)
