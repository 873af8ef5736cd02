"""Run an audit for one tenant: check its arguments, update the indexes, and log the result."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress

from bimark_provenance.audit.assist import Assist, LayerAssist
from bimark_provenance.audit.notes import Note, NoteCode
from bimark_provenance.audit.options import MAX_CHARACTERS, Techniques, as_document, check_arguments
from bimark_provenance.audit.procedure import audit_text
from bimark_provenance.audit.result import AuditResult
from bimark_provenance.audit.scope import AuditScope
from bimark_provenance.documents.document import Document
from bimark_provenance.errors import EmptyFilterWarning, InputError, RegistryError
from bimark_provenance.passages.embedder import Embedder
from bimark_provenance.registry.database import tables
from bimark_provenance.registry.indexes import updating
from bimark_provenance.registry.indexes.meaning import MeaningIndex
from bimark_provenance.registry.indexes.updating import Progress
from bimark_provenance.registry.indexes.words import WordIndex
from bimark_provenance.registry.records.filters import why_empty
from bimark_provenance.registry.records.reader import RecordFilter
from bimark_provenance.registry.records.statements import text_digest
from bimark_provenance.registry.registry import Registry


def run_audit(
    registry: Registry,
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
    """``Provenance.audit``. The assist is loaded only once the text and the registry are usable."""
    document = as_document(text)
    check_arguments(document.text, technique, alpha)
    registry = registry.checked()
    assist = _with_request(load_assist(), request)
    if empty_filter := why_empty(registry, where):
        warnings.warn(empty_filter, EmptyFilterWarning, stacklevel=3)
    meaning_index = None
    if technique != "watermark":
        meaning_index = load_embedder and MeaningIndex(registry, load_embedder())
        # This fails on a read-only copy, and the result then says what is missing.
        with suppress(RegistryError):
            _update(registry, meaning_index, progress, index_seconds)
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
            _log(registry, result, document.text)
    except RegistryError as error:
        if must_log:
            raise
        result.add_notes(Note(NoteCode.NOT_LOGGED, {"reason": str(error)}))
    return result


def update_indexes(
    registry: Registry, embedder: Embedder | None, rebuild: bool, progress: Progress | None
) -> dict[str, int]:
    """Bring the indexes up to date, and say how many records each gained."""
    registry = registry.checked()
    if rebuild:
        updating.clear(registry)
    return _update(registry, MeaningIndex(registry, embedder) if embedder else None, progress, None)


def _update(
    registry: Registry,
    meaning: MeaningIndex | None,
    progress: Progress | None,
    seconds: float | None,
) -> dict[str, int]:
    if tables.words.name in registry.database.missing_schema:
        return {}
    indexes: list[updating.Index] = [WordIndex(registry), *filter(None, [meaning])]
    return {it.name: updating.update(registry, it, progress, seconds) for it in indexes}


def _log(registry: Registry, result: AuditResult, text: str) -> None:
    details = {
        "verdict": result.verdict,
        "technique": result.technique,
        "standing": result.standing,
        "records": [match.record.id for match in result.matches],
        "standings": [match.standing for match in result.matches],
        "text_digest": text_digest(registry.keyring.active, registry.tenant, "audit", text).hex(),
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
