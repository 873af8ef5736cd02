"""Whether a record's reply could be traced if it were found unedited, how, and why not.

Every view of a record shows the answer of :func:`judge`, so that they cannot disagree.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import sqlalchemy as sa

from bimark_provenance.recording import NOT_CAPTURED, Technique
from bimark_provenance.registry.database import chunks, tables
from bimark_provenance.registry.records.budget import BitsNeeded
from bimark_provenance.registry.records.message_index import message_counts
from bimark_provenance.registry.records.proofs import LedgerCheck, compare, ledger_entries
from bimark_provenance.registry.records.reader import PAGE, check_rows, of_tenant
from bimark_provenance.registry.records.record import Record, status_of
from bimark_provenance.registry.registry import Registry

Kind = Literal["marked", "bounded", "recorded", "imported"]
WhyNot = Literal[
    "damaged",
    "imported",
    "unfinished",
    "not-captured",
    "failed",
    "interrupted",
    "erased",
    "bound-withdrawn",
    "no-bound",
    "weak",
]
Caveat = Literal["revoked-key", "erased"]

WHY_NOT: dict[WhyNot, str] = {
    "damaged": "the record fails its integrity check",
    "imported": "imported from a log, so only a lead",
    "unfinished": "the reply is unfinished, so it was not measured",
    "not-captured": "its text could not be read",
    "failed": "the call failed",
    "interrupted": "the reply was cut off",
    "erased": "its wording was erased with its user",
    "bound-withdrawn": "its server failed a later check, so only a lead",
    "no-bound": "not watermarked, so at most a lead",
    "weak": "too short or predictable",
}
CAVEATS: dict[Caveat, str] = {
    "revoked-key": "Its key was revoked, so a match could be forged.",
    "erased": "Its user was erased, so a match names nobody.",
}


class Traceability(NamedTuple):
    """What an audit could do with one record's reply, if it were found unedited today.

    Attributes:
        kind: ``marked`` has a watermark. ``bounded`` has none, but has odds that bound a match of
            its wording. ``recorded`` has neither, and ``imported`` was copied from a log later.
        techniques: Those that would attribute it to its record.
        why_not: The reason, if there are none.
        caveats: What limits the worth of such an attribution.
    """

    kind: Kind
    techniques: tuple[Technique, ...]
    why_not: WhyNot | None
    caveats: tuple[Caveat, ...]

    @property
    def traceable(self) -> bool:
        """Whether any technique would attribute it."""
        return bool(self.techniques)

    @property
    def summary(self) -> str:
        """A few words, such as ``Yes, by wording`` or ``No: the call failed``."""
        if self.why_not is not None:
            return f"No: {WHY_NOT[self.why_not]}"
        names = ("wording" if name == "passage" else name for name in self.techniques)
        return f"Yes, by {' and '.join(names)}"

    @property
    def warnings(self) -> list[str]:
        """A sentence for each caveat."""
        return [CAVEATS[caveat] for caveat in self.caveats]

    def to_dict(self) -> dict[str, Any]:
        """As JSON values."""
        return {
            "kind": self.kind,
            "traceable": self.traceable,
            "attributable_by": list(self.techniques),
            "why_not_traceable": self.why_not,
            "caveats": list(self.caveats),
        }


def judge(
    needed: BitsNeeded,
    *,
    damaged: bool,
    imported: bool,
    watermarked: bool,
    finish_reason: str | None,
    tokens: int | None,
    strength: object,
    passage_strength: object,
    erased: bool,
    bound_withdrawn: bool,
    key_revoked: bool,
) -> Traceability:
    """Decide from a record's stored values. In a damaged row the strengths can be anything."""
    by_mark = strength if watermarked and isinstance(strength, float) else None
    at_finish = passage_strength if isinstance(passage_strength, float) else None
    lost_odds = erased or bound_withdrawn  # Erasure destroys draws and odds.
    by_passage = None if lost_odds else at_finish
    unmarked: Kind = "recorded" if by_passage is None or damaged else "bounded"
    kind: Kind = "imported" if imported else "marked" if watermarked else unmarked
    if damaged or imported:
        return Traceability(kind, (), "damaged" if damaged else "imported", ())
    if techniques := tuple(needed.met_by(by_mark, by_passage)):
        revoked: tuple[Caveat, ...] = ("revoked-key",) if key_revoked else ()
        return Traceability(kind, techniques, None, (*revoked, "erased") if erased else revoked)

    status = status_of(finish_reason)
    why_not: WhyNot
    if status == "started":
        why_not = "unfinished"
    elif finish_reason == NOT_CAPTURED:
        why_not = "not-captured"
    elif at_finish is not None and lost_odds and (at_finish >= needed.passage or not watermarked):
        why_not = "erased" if erased else "bound-withdrawn"
    elif status != "completed" and (kind != "recorded" or not tokens):
        why_not = status
    else:
        why_not = "no-bound" if kind == "recorded" else "weak"
    return Traceability(kind, (), why_not, ())


def traceability_of(registry: Registry, records: Iterable[Record]) -> list[Traceability]:
    """Judge some of a tenant's records. Like an audit, it checks each against the ledger.

    A ``Record`` does not hold what the ledger hashes, so that check has to read its row.
    """
    given = list(records)
    with registry.read() as connection:
        needed = BitsNeeded.among(message_counts(connection, registry))
        damaged = damaged_among(connection, registry, [record.id for record in given])
    return [
        judge(
            needed,
            damaged=bool(record.problems) or record.id in damaged,
            imported=record.imported_at is not None,
            watermarked=record.watermarked,
            finish_reason=record.finish_reason,
            tokens=record.completion_tokens,
            strength=record.strength,
            passage_strength=record.passage_strength,
            erased=record.user_state == "erased",
            bound_withdrawn=not record.can_be_bet_on,
            key_revoked=record.key_revoked,
        )
        for record in given
    ]


def damaged_among(
    connection: sa.Connection, registry: Registry, ids: Sequence[str], *, prove: bool = True
) -> set[str]:
    """The records that fail their checks. Without ``prove``, the ledger's own tree is trusted."""
    damaged: set[str] = set()
    for page in chunks(ids, PAGE):
        entries = ledger_entries(connection, page)
        ledger = LedgerCheck(connection, registry.keyring) if prove else None
        chosen = tables.records.c.id.in_(page), of_tenant(registry.tenant)
        for checked in check_rows(connection, registry, chosen, {}):
            record_id = checked.row["id"]
            if (
                checked.problems
                or compare(checked.digests, entries[record_id])
                or (ledger is not None and not ledger.proves(record_id, entries[record_id]))
            ):
                damaged.add(record_id)
    return damaged
