"""An audit, from text to verdict."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Literal

import sqlalchemy as sa

from bimark_provenance.audit.attribution import Findings, Hit, Target, find_messages
from bimark_provenance.audit.passages import MAX_HOLDERS, PassageFindings, find_passages
from bimark_provenance.audit.result import AuditResult, Match, Technique, Verdict
from bimark_provenance.audit.spans import Span
from bimark_provenance.audit.weights import Assist
from bimark_provenance.audit.wording import Wording
from bimark_provenance.audit.words import Words
from bimark_provenance.canonical import utf8
from bimark_provenance.errors import InputError
from bimark_provenance.keys.messages import format_message
from bimark_provenance.registry import statements
from bimark_provenance.registry.proofs import check_in_ledger
from bimark_provenance.registry.reader import RecordFilter, StoredRecord, fetch
from bimark_provenance.registry.registry import Registry
from bimark_provenance.registry.search import MessageIndex
from bimark_provenance.registry.tables import records

DEFAULT_ALPHA = 1e-6
MAX_CHARACTERS = 2_000_000
#: Below this many words even a strong mark often fails, so finding nothing says nothing.
TOO_FEW_WORDS = 35
#: How many of the records that share one packed message are compared with the text.
MAX_SHARERS = 200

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
    text: str,
    *,
    technique: Techniques,
    alpha: float,
    assist: Assist | None,
    where: RecordFilter,
) -> AuditResult:
    """Audit a text against the tenant's records."""
    techniques, audit = _TECHNIQUES[technique], _Audit(connection, registry, text, where)

    # 1. Read the watermark under every scheme that the tenant has used.
    indexes = _indexes(connection, registry) if "watermark" in techniques else {}
    marks = find_messages(text, list(indexes), alpha, assist)
    # 2. Load the records behind each message that passed.
    for hit in marks.hits:
        audit.add_watermark_matches(hit, indexes[hit.target])
    attributed = {match.record.id for match in audit.matches}
    # 3. Look the wording up. It can add records, and never changes a bound.
    passages = PassageFindings()
    if "passage" in techniques:
        passages = find_passages(connection, registry, audit.words, attributed)
        audit.add_passage_matches(passages)
    # 4. Decide.
    marked = marks.presence_bound <= alpha
    doubts = audit.doubts(marks, passages, marked)
    verdict: Verdict = "inconclusive" if doubts else "unregistered" if marked else "no_evidence"
    if audit.matches:
        verdict = "attributed" if attributed else "passage_match"
    notes = audit.cautions(passages) + ([] if audit.matches else doubts)
    if not audit.matches and not _has_records(connection, registry.tenant):
        notes.append(f"Tenant {registry.tenant!r} has no records. Is it the right tenant?")
    extracted = marks.extracted if marked or marks.hits else None
    return AuditResult(
        verdict=verdict,
        matches=audit.matches,
        notes=notes,
        damaged_records=audit.damaged,
        alpha=alpha,
        techniques=list(techniques),
        records_searched=sum(index.count for index in indexes.values()),
        presence_bound=marks.presence_bound if indexes else None,
        extracted_message=format_message(*extracted) if extracted else None,
        text_sha256=hashlib.sha256(utf8(text)).hexdigest(),
        audited_at=datetime.now(UTC),
    )


def _has_records(connection: sa.Connection, tenant: str) -> bool:
    # The order keeps the planner on the index.
    first = sa.select(records.c.id).filter_by(tenant=tenant).order_by(records.c.created_at)
    return connection.scalar(first.limit(1)) is not None


def _indexes(connection: sa.Connection, registry: Registry) -> dict[Target, MessageIndex]:
    indexes, catalogue = {}, registry.schemes
    for scheme_id, scheme in catalogue.of_tenant(connection, registry.tenant):
        index = MessageIndex(connection, scheme_id)
        tokenizer = catalogue.tokenizer(connection, scheme.tokenizer)
        indexes[Target(catalogue.prf(registry.keyring, scheme), tokenizer, index)] = index
    return indexes


class _Audit:
    def __init__(
        self, connection: sa.Connection, registry: Registry, text: str, where: RecordFilter
    ) -> None:
        self._connection, self._registry, self._text, self._where = (
            connection,
            registry,
            text,
            where,
        )
        self._keyring = registry.keyring
        self._filtered_out = False
        self.words = Words(text)
        self.matches: list[Match] = []
        self.damaged: dict[str, list[str]] = {}

    def add_watermark_matches(self, hit: Hit, index: MessageIndex) -> None:
        holding = index.holding(hit.message)
        sharers = fetch(self._connection, self._registry, holding, limit=MAX_SHARERS)
        compared = [
            (stored, Wording.compare(self._keyring, stored, self.words, hit.outline))
            for stored in self._sound(sharers)
        ]
        # Records that share a packed message share a user. Their wording may tell them apart.
        most = max((len(wording.found) for _, wording in compared if wording), default=0)
        best = [pair for pair in compared if pair[1] is None or len(pair[1].found) == most]
        for stored, wording in best:
            self._add(stored, wording, len(best), hit.bound, hit.outline)

    def add_passage_matches(self, found: PassageFindings) -> None:
        sound = self._sound([*found.damaged, *(hit.stored for hit in found.hits)])
        sound_ids = {stored.record.id for stored in sound}
        for hit in found.hits:
            if hit.stored.record.id in sound_ids:
                self._add(hit.stored, hit.wording, hit.holders, None, [])

    def cautions(self, passages: PassageFindings) -> list[str]:
        """What a reader must know, whatever the verdict."""
        matches = self.matches
        notes = {
            "A record that fits this text failed its integrity check, so it names nobody. "
            "Run `bimark verify`.": self.damaged,
            "A match is under a revoked key. Whoever has that key could have forged it.": any(
                match.record.key_revoked for match in matches
            ),
            "Several records fit equally well, so the text does not single one out.": any(
                match.holders > 1 for match in matches
            ),
            "The wording could not be checked against the record. The spans only outline the "
            "watermark, and may include words that someone else added.": any(
                not match.wording_checked for match in matches
            ),
            f"Some wording is held by more than {MAX_HOLDERS} records. It is treated as "
            "boilerplate, and points at none of them.": passages.boilerplate,
            f"Part of the wording is also held by {passages.outdone} other record(s), which fit "
            "less of the text.": passages.outdone,
            "Too many records share wording with this text, so passages were not checked. "
            "Audit it in parts.": passages.truncated,
        }
        return [note for note, applies in notes.items() if applies]

    def doubts(self, marks: Findings, passages: PassageFindings, marked: bool) -> list[str]:
        """Why finding no match does not settle the question, and what would help."""
        doubts = {
            "Restore the damaged record from a backup, then audit again.": self.damaged,
            "A record outside the chosen period or model fits. Audit again without the "
            "filters.": self._filtered_out,
            "The text is marked, but its message is too short to single out one of this many "
            "records. Use a larger alpha, or `bimark lookup`.": marked and marks.out_of_reach,
            "There is a faint trace of a watermark, too weak to name a record. More of the text, "
            "an unedited copy or --assist may settle it.": marks.near_miss,
            "More of the surrounding text may single out a record.": passages.boilerplate,
            "A shorter part of the text can be checked for passages.": passages.truncated,
            "The text is too short to judge. A watermark usually needs 40 to 150 words.": (
                not marked and self.words.worth.sum() < TOO_FEW_WORDS
            ),
        }
        return [doubt for doubt, applies in doubts.items() if applies]

    def _sound(self, found: Sequence[StoredRecord]) -> list[StoredRecord]:
        """The records that pass the ledger check and the filters."""
        sound = []
        for stored in check_in_ledger(self._connection, self._keyring, found) if found else ():
            if stored.record.problems:
                self.damaged[stored.record.id] = list(stored.record.problems)
            elif self._where.admits(stored.record):
                sound.append(stored)
            else:
                self._filtered_out = True
        return sound

    def _add(
        self,
        stored: StoredRecord,
        wording: Wording | None,
        holders: int,
        bound: float | None,
        outline: list[Span],
    ) -> None:
        record, text = stored.record, self._text
        key = self._keyring.get(record.key_id)
        digest = statements.text_digest(key, record.tenant, f"output {record.id}", text).hex()
        verbatim = None if record.output_digest is None else digest == record.output_digest
        spans, unmatched = outline, None
        if verbatim:
            spans, unmatched = [(0, len(text))], []
        elif wording is not None:
            spans, unmatched = wording.spans(), wording.unmatched_spans()
        match = Match(
            technique="passage" if bound is None else "watermark",
            false_match_bound=bound,
            record=record,
            spans=spans,
            wording_checked=unmatched is not None,
            unmatched_spans=unmatched,
            verbatim=verbatim,
            holders=holders,
        )
        self.matches.append(match)
