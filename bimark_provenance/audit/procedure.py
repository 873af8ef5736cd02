"""An audit, from text to verdict."""

from __future__ import annotations

import hashlib
from datetime import UTC, datetime

from bimark_provenance.audit import restores
from bimark_provenance.audit.labels import check_labels
from bimark_provenance.audit.matches import MatchCollector
from bimark_provenance.audit.passage.bets import Bets
from bimark_provenance.audit.passage.candidates import find_candidates
from bimark_provenance.audit.passage.matcher import PassageMatcher
from bimark_provenance.audit.passage.odds_bets import OddsBets
from bimark_provenance.audit.passage.search import PassageFindings
from bimark_provenance.audit.passage.similar import SimilarRecords, find_similar, reaches_all_odds
from bimark_provenance.audit.result import AuditResult, Verdict
from bimark_provenance.audit.scope import AuditScope
from bimark_provenance.audit.verdict import Findings, decide, notes_on_file, notes_on_verdict
from bimark_provenance.audit.watermark.search import (
    UNSCREENED_SCHEMES,
    WatermarkFindings,
    WatermarkSearch,
    find_messages,
)
from bimark_provenance.base.canonical import timestamp, utf8
from bimark_provenance.documents.document import Document
from bimark_provenance.keys.messages import format_message
from bimark_provenance.keys.signing import PublicKeys
from bimark_provenance.passages.tiles import Tiles
from bimark_provenance.registry.records.reader import RecordFilter


def audit_text(scope: AuditScope, document: Document) -> AuditResult:
    """Audit a text against the tenant's records, whose shares of alpha are already fixed."""
    collector = MatchCollector(scope, document)
    tiles = Tiles(document.text, collector.words)

    # 1. Read the watermark under every scheme, and load the records behind each message found.
    marks = WatermarkFindings()
    if "watermark" in scope.techniques:
        marks = _search_watermark(scope, collector, tiles)

    # 2. Look the wording up, and bet it against the draws and odds of the records that may have it.
    passages, similar = PassageFindings(), SimilarRecords(OddsBets(scope.registry.keyring, tiles))
    if "passage" in scope.techniques:
        candidates = find_candidates(scope, collector, marks)
        if not collector.has_sole_source and not collector.has_verbatim:
            similar = find_similar(scope, similar.bets)
        bets = Bets(scope, document.text, similar.bets)
        passages = PassageMatcher(scope, collector, bets, similar).add_matches(candidates)

    # 3. Failing all that, read the watermark under keys whose records a restore may have lost.
    if "watermark" in scope.techniques:
        _search_lost_schemes(scope, collector, marks)

    # 4. Decide, and say what qualifies the verdict.
    findings = Findings(scope, collector, marks, passages, similar)
    result = _result(decide(findings), findings)
    result.add_notes(*notes_on_verdict(findings))

    # 5. Only now look at the file's labels, so that nothing above can rest on one.
    if document.labels:
        result.labels.extend(check_labels(document.labels, PublicKeys.of(scope.registry.keyring)))
    result.add_notes(*notes_on_file(document, result.labels))
    return result


def _search_watermark(
    scope: AuditScope, collector: MatchCollector, tiles: Tiles
) -> WatermarkFindings:
    wording_follows = scope.technique == "all"
    if wording_follows and len(scope.indexes) > UNSCREENED_SCHEMES:
        # The screen can skip the records that the search of the wording will compare anyway.
        skips_odds = reaches_all_odds(scope, tiles)
        for index in scope.indexes.values():
            index.skips_odds = skips_odds
    costs = {it: scope.costs.of_scheme(index.scheme_id) for it, index in scope.indexes.items()}
    search = WatermarkSearch(collector.document.text, costs, scope.alpha, scope.vote_assist)
    collector.has_sole_source = any(collector.is_sole_source(hit) for hit in search.start())
    if not collector.has_sole_source:
        search.finish()
    marks = search.findings(shortlist=wording_follows)
    for hit in marks.hits:
        collector.add_watermark_hit(hit)
    return marks


def _search_lost_schemes(
    scope: AuditScope, collector: MatchCollector, marks: WatermarkFindings
) -> None:
    """These schemes have no records, so they change only whether ``marks`` shows a mark."""
    if not (schemes := restores.lost_schemes(scope)):
        return
    alpha = scope.alpha
    if not collector.matches and not marks.hits and 2 * marks.presence_bound > alpha:
        lost = find_messages(collector.document.text, schemes, alpha)
        if lost.presence_bound < marks.presence_bound:
            marks.presence_bound, marks.extracted = lost.presence_bound, lost.extracted
    marks.presence_bound = min(1.0, 2 * marks.presence_bound)  # The two searches share alpha.


def _result(verdict: Verdict, findings: Findings) -> AuditResult:
    scope, collector, marks = findings.scope, findings.collector, findings.marks
    document, damaged = collector.document, collector.damaged.values()
    read_watermark = scope.indexes and "watermark" in scope.techniques
    extracted = marks.extracted if findings.is_marked or marks.hits else None
    return AuditResult(
        verdict=verdict,
        matches=findings.matches,
        withheld_leads=collector.withheld_leads,
        damaged_records={record.id: list(record.problems) for record in damaged},
        damage_codes={record.id: list(record.problem_codes) for record in damaged},
        alpha=scope.alpha,
        techniques=scope.techniques,
        records_searched=scope.record_count,
        presence_bound=marks.presence_bound if read_watermark else None,
        extracted_message=format_message(*extracted) if extracted else None,
        text_sha256=hashlib.sha256(utf8(document.text)).hexdigest(),
        audited_at=datetime.now(UTC),
        reading=document.reading,
        file_sha256=document.sha256,
        filters=_filters(scope.where),
    )


def _filters(where: RecordFilter) -> dict[str, str]:
    times = {"since": where.since, "until": where.until}
    model = {} if where.model_id is None else {"model_id": where.model_id}
    return model | {name: timestamp(moment) for name, moment in times.items() if moment}
