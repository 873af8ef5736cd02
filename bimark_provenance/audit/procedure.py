"""An audit, from text to verdict."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Literal

import sqlalchemy as sa

from bimark_provenance.audit import caveats, lost
from bimark_provenance.audit.labels import check_labels
from bimark_provenance.audit.matching import Matching
from bimark_provenance.audit.notes import Note, NoteCode
from bimark_provenance.audit.passage.bets import Bets
from bimark_provenance.audit.passage.candidates import propose
from bimark_provenance.audit.passage.matching import PassageMatching
from bimark_provenance.audit.passage.odds_bets import OddsBets
from bimark_provenance.audit.passage.search import PassageFindings
from bimark_provenance.audit.passage.similar import Similar, find_similar, reaches_all_odds
from bimark_provenance.audit.result import LEAD_BOUND, AuditResult, Match, Verdict
from bimark_provenance.audit.watermark.attribution import (
    UNSCREENED_SCHEMES,
    WatermarkFindings,
    WatermarkSearch,
    find_messages,
)
from bimark_provenance.audit.watermark.schemes import SchemeSearch
from bimark_provenance.audit.weights import Assist, LayerAssist, RewriteAssist
from bimark_provenance.base.canonical import timestamp, utf8
from bimark_provenance.documents.document import Document, ExtractedText
from bimark_provenance.errors import InputError
from bimark_provenance.keys.messages import format_message
from bimark_provenance.keys.signing import PublicKeys
from bimark_provenance.passages.tiles import Tiles
from bimark_provenance.recording import Technique
from bimark_provenance.registry.database.tables import records
from bimark_provenance.registry.indexes.meaning import MeaningIndex
from bimark_provenance.registry.records.budget import DRAWS_SHARE, RecordCosts
from bimark_provenance.registry.records.finder import count_matching
from bimark_provenance.registry.records.reader import RecordFilter
from bimark_provenance.registry.records.search import MessageIndex, keep_odds, unmarked_count
from bimark_provenance.registry.registry import Registry
from bimark_provenance.registry.schemes import StoredScheme

MAX_CHARACTERS = 2_000_000

Techniques = Literal["watermark", "passage", "all"]
_TECHNIQUES: dict[str, list[Technique]] = {
    "watermark": ["watermark"],
    "passage": ["passage"],
    "all": ["watermark", "passage"],
}


def check_alpha(alpha: float) -> None:
    """Refuse a bound that is not a probability."""
    if not isinstance(alpha, int | float) or not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, such as 1e-6, not {alpha!r}.")


def as_document(text: str | Document) -> Document:
    """What was submitted, with whatever is known of the file that it came from."""
    if isinstance(text, Document):
        return text
    return text.document() if isinstance(text, ExtractedText) else Document(text)


def check_request(text: str, technique: str, alpha: float) -> None:
    """Refuse what cannot be audited, before any work is done."""
    if not isinstance(text, str):
        raise InputError(f"The text must be a str, not {type(text).__name__}.")
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"The text has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}. "
            "Audit it in parts."
        )
    if technique not in _TECHNIQUES:
        raise InputError(f"The technique must be watermark, passage or all, not {technique!r}.")
    check_alpha(alpha)


def audit_text(
    connection: sa.Connection,
    registry: Registry,
    document: Document,
    *,
    technique: Techniques,
    alpha: float,
    assist: Assist | None,
    where: RecordFilter,
    knows_request: bool = False,
    weak_leads: bool = False,
    meaning: MeaningIndex | None = None,
    empty_filter: str | None = None,
) -> AuditResult:
    """Audit a text against the tenant's records. ``empty_filter`` says why ``where`` has none."""
    text, techniques = document.text, _TECHNIQUES[technique]
    found = Matching(connection, registry, document, where, alpha)
    stored = registry.schemes.of_tenant(connection, registry.tenant)
    # Odds hold all the evidence that a watermark does, so weighing votes would only cost time.
    weigher = assist
    if technique == "all" and isinstance(assist, RewriteAssist) and not knows_request:
        weigher = None if stored and keep_odds(connection, registry, stored) else assist
    indexes = _indexes(connection, registry, stored, isinstance(weigher, LayerAssist))
    draws_share = {"watermark": 0.0, "passage": 1.0, "all": DRAWS_SHARE}[technique]
    counts = {index.scheme_id: index.count for index in indexes.values()}
    unmarked = unmarked_count(connection, registry) if "passage" in techniques else 0
    costs = RecordCosts(counts, unmarked)

    # 1. Read the watermark under every scheme that the tenant has used.
    marks, settled, tiles = WatermarkFindings(), False, Tiles(text, found.words)
    if technique == "all" and len(indexes) > UNSCREENED_SCHEMES:
        leaves_odds = reaches_all_odds(connection, registry, tiles)
        for index in indexes.values():
            index.leaves_odds = leaves_odds
    if "watermark" in techniques:
        by_scheme = {scheme: costs.of_scheme(index.scheme_id) for scheme, index in indexes.items()}
        search = WatermarkSearch(text, by_scheme, alpha, weigher)
        settled = any(found.wrote_it_all(hit, indexes[hit.scheme]) for hit in search.start())
        if not settled:
            search.finish()
        marks = search.findings(shortlist=technique == "all")
    # 2. Load the records behind each message that passed.
    for hit in marks.hits:
        found.add_watermark(hit, indexes[hit.scheme], 1 - draws_share)
    # 3. Look the wording up, and bet it against the draws and odds of the records that may hold it.
    passages, odds = PassageFindings(), OddsBets(registry.keyring, tiles)
    similar = Similar(odds)
    if "passage" in techniques:
        unproven = (*found.fell_short, *found.contradicted)
        favoured = [*marks.shortlist, *((hit.scheme, hit.message) for hit in unproven)]
        shortlist = [indexes[target].holding(message) for target, message in favoured]
        candidates = propose(connection, registry, found.words, shortlist, settled=settled)
        if not settled and not found.has_verbatim:
            similar = find_similar(connection, registry, odds, meaning)
        bets = Bets(
            registry.keyring,
            text,
            odds,
            {index.scheme_id: target for target, index in indexes.items()},
            lambda stored: costs.of(stored) / draws_share,
            assist if isinstance(assist, RewriteAssist) else None,
        )
        matching = PassageMatching(connection, registry, found, bets, weak_leads)
        passages = matching.add(candidates, similar)
    # 4. Failing all that, read the watermark under keys whose records a restore may have lost.
    if "watermark" in techniques and (
        unseen := lost.unseen_targets(connection, registry, (scheme for _, scheme in stored))
    ):
        if not found.matches and not marks.hits and 2 * marks.presence_bound > alpha:
            later = find_messages(text, unseen, alpha)
            if later.presence_bound < marks.presence_bound:
                marks.presence_bound, marks.extracted = later.presence_bound, later.extracted
        marks.presence_bound = min(1.0, 2 * marks.presence_bound)  # The two searches share alpha.
    # 5. Decide.
    matches, marked = _ranked(found, similar), marks.presence_bound <= alpha
    doubts = caveats.doubts(found, marks, passages, marked)
    if not matches and not marked and lost.lacks_a_key(connection, registry):
        doubts.append(Note(NoteCode.NEWER_KEY))
    verdict: Verdict = "inconclusive" if doubts else "unregistered" if marked else "no_evidence"
    if verdict == "no_evidence" and (
        document.unread or empty_filter or found.contradicted or similar.is_partial
    ):
        verdict = "inconclusive"
    if matches:
        verdict = "attributed" if matches[0].attributed else "passage_match"
    notes = caveats.cautions(found, passages) + similar.notes
    if where != RecordFilter() and any(match.false_match_bound is not None for match in matches):
        count = count_matching(connection, registry, where)
        matches = [_narrowed(it, count / costs.of(found.stored[it.record.id])) for it in matches]
        notes.append(Note(NoteCode.NARROWED, {"count": f"{count:,}"}))
    if not matches:
        notes += ([] if marked else caveats.skipped(marks)) + doubts
        notes += lost.restore_notes(connection, registry)
    if empty_filter:
        notes.append(Note(NoteCode.EMPTY_FILTER, {"reason": empty_filter}))
    elif not matches and not _has_records(connection, registry.tenant):
        notes.append(Note(NoteCode.EMPTY_TENANT, {"tenant": registry.tenant}))
    extracted = marks.extracted if marked or marks.hits else None
    result = AuditResult(
        verdict=verdict,
        matches=matches,
        withheld_leads=found.withheld,
        damaged_records={value.id: list(value.problems) for value in found.damaged.values()},
        damage_codes={value.id: list(value.problem_codes) for value in found.damaged.values()},
        alpha=alpha,
        techniques=list(techniques),
        records_searched=sum(counts.values()) + unmarked,
        presence_bound=marks.presence_bound if indexes and "watermark" in techniques else None,
        extracted_message=format_message(*extracted) if extracted else None,
        text_sha256=hashlib.sha256(utf8(text)).hexdigest(),
        audited_at=datetime.now(UTC),
        reading=document.reading,
        file_sha256=document.sha256,
        filters=_filters(where),
    )
    # 6. Only now look at the file's labels, so that nothing above can rest on one.
    if document.labels:
        result.labels.extend(check_labels(document.labels, PublicKeys.of(registry.keyring)))
    result.add_notes(*notes, *caveats.about_labels(result.labels))
    result.add_notes(*caveats.about_the_file(document))
    return result


def _filters(where: RecordFilter) -> dict[str, str]:
    times = {"since": where.since, "until": where.until}
    model = {} if where.model_id is None else {"model_id": where.model_id}
    return model | {name: timestamp(moment) for name, moment in times.items() if moment}


def _ranked(found: Matching, similar: Similar) -> list[Match]:
    """Weak leads' bounds are all near 1, so they go by how much they resemble the text."""

    def rank(match: Match) -> tuple[bool, float, float]:
        bound = math.inf if match.false_match_bound is None else match.false_match_bound
        if match.attributed or bound <= LEAD_BOUND:
            return match.technique != "watermark", bound, 0.0
        stored = found.stored[match.record.id]
        return (
            (True, 2.0, -similar.rank(stored))
            if stored.record.has_wording
            else (True, min(bound, 1.5), 0.0)
        )

    return sorted(found.matches, key=lambda it: (rank(it), it.record.imported_at is not None))


def _narrowed(match: Match, share: float) -> Match:
    bound = match.false_match_bound
    if bound is None or bound >= 1:  # It was cut off there, and so cannot be scaled.
        return match
    return replace(match, narrowed_bound=bound * min(1.0, share))


def _has_records(connection: sa.Connection, tenant: str) -> bool:
    # The order keeps the planner on the index.
    first = sa.select(records.c.id).filter_by(tenant=tenant).order_by(records.c.created_at)
    return connection.scalar(first.limit(1)) is not None


def _indexes(
    connection: sa.Connection,
    registry: Registry,
    stored: Sequence[StoredScheme],
    with_temperature: bool,
) -> dict[SchemeSearch, MessageIndex]:
    indexes, catalogue = {}, registry.schemes
    counted = MessageIndex.counted(connection, [scheme_id for scheme_id, _ in stored])
    for (_, scheme), index in zip(stored, counted, strict=True):
        prf = catalogue.prf(registry.keyring, scheme)
        tokenizer = catalogue.tokenizer(connection, scheme.tokenizer)
        temperature = index.usual_temperature() if with_temperature else None
        indexes[SchemeSearch(prf, tokenizer, index, temperature)] = index
    return indexes
