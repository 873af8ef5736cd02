"""An audit, from text to verdict."""

from __future__ import annotations

import hashlib
from datetime import UTC, datetime

from bimark_provenance.audit import restores, verdict
from bimark_provenance.audit.findings import Findings
from bimark_provenance.audit.labels import check_labels
from bimark_provenance.audit.passage.candidates import find_candidates
from bimark_provenance.audit.passage.matcher import PassageMatcher
from bimark_provenance.audit.passage.similar import find_similar, reaches_all_odds
from bimark_provenance.audit.result import AuditResult, Verdict
from bimark_provenance.audit.scope import AuditScope
from bimark_provenance.audit.watermark.search import (
    UNSCREENED_SCHEMES,
    WatermarkSearch,
    find_messages,
)
from bimark_provenance.base.canonical import timestamp, utf8
from bimark_provenance.documents.document import Document
from bimark_provenance.keys.messages import format_message
from bimark_provenance.keys.signing import PublicKeys
from bimark_provenance.registry.records.reader import RecordFilter


def audit_text(scope: AuditScope, document: Document) -> AuditResult:
    """Audit a text against the tenant's records, whose shares of alpha are already fixed."""
    findings = Findings(scope, document)

    # 1. Read the watermark under every scheme, and load the records behind each message found.
    if "watermark" in scope.techniques:
        _search_watermark(scope, findings)

    # 2. Look the wording up, and bet it against the draws and odds of the records that may have it.
    if "passage" in scope.techniques:
        candidates = find_candidates(findings)
        # A text that is one reply and nothing else is no rewrite of another.
        if not findings.has_sole_source and not any(it.verbatim for it in findings.matches):
            findings.similar = find_similar(scope, findings.bets)
        PassageMatcher(findings).add_matches(candidates)

    # 3. Failing all that, read the watermark under keys whose records a restore may have lost.
    if "watermark" in scope.techniques:
        _search_lost_schemes(scope, findings)

    # 4. Decide, and say what qualifies the verdict.
    verdict.rank(findings)
    doubts = [] if findings.matches else verdict.find_doubts(findings)
    result = _result(verdict.decide(findings, doubts), findings)
    result.add_notes(*verdict.notes_on_verdict(findings, doubts))

    # 5. Only now look at the file's labels, so that nothing above can rest on one.
    if document.labels:
        result.labels.extend(check_labels(document.labels, PublicKeys.of(scope.registry.keyring)))
    result.add_notes(*verdict.notes_on_file(document, result.labels))
    return result


def _search_watermark(scope: AuditScope, findings: Findings) -> None:
    wording_follows = scope.technique == "all"
    if wording_follows and len(scope.indexes) > UNSCREENED_SCHEMES:
        # The screen can skip the records that the search of the wording will compare anyway.
        skips_odds = reaches_all_odds(scope, findings.bets.tiles)
        for index in scope.indexes.values():
            index.skips_odds = skips_odds
    costs = {it: scope.costs.of_scheme(index.scheme_id) for it, index in scope.indexes.items()}
    search = WatermarkSearch(findings.document.text, costs, scope.alpha, scope.vote_assist)
    findings.has_sole_source = any(findings.is_sole_source(hit) for hit in search.start())
    if not findings.has_sole_source:
        search.finish()
    findings.marks = search.findings(shortlist=wording_follows)
    for hit in findings.marks.hits:
        findings.add_watermark_hit(hit)


def _search_lost_schemes(scope: AuditScope, findings: Findings) -> None:
    """These schemes have no records, so they change only whether the text counts as marked."""
    if not (schemes := restores.lost_schemes(scope)):
        return
    marks = findings.marks
    if not findings.matches and not marks.hits and 2 * marks.presence_bound > scope.alpha:
        lost = find_messages(findings.document.text, schemes, scope.alpha)
        if lost.presence_bound < marks.presence_bound:
            marks.presence_bound, marks.extracted = lost.presence_bound, lost.extracted
    marks.presence_bound = min(1.0, 2 * marks.presence_bound)  # The two searches share alpha.


def _result(decided: Verdict, findings: Findings) -> AuditResult:
    scope, document, marks = findings.scope, findings.document, findings.marks
    damaged = findings.damaged.values()
    read_watermark = scope.indexes and "watermark" in scope.techniques
    extracted = marks.extracted if findings.is_marked or marks.hits else None
    return AuditResult(
        verdict=decided,
        matches=findings.matches,
        withheld_leads=findings.withheld_leads,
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
