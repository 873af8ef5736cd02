"""Count a period's outputs in one pass."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import date, datetime, tzinfo
from typing import Any, NamedTuple

from bimark_provenance.base.canonical import timestamp
from bimark_provenance.recording.server_check import FAILURES
from bimark_provenance.registry.records.traceability import Caveat, Kind, Traceability, WhyNot
from bimark_provenance.reports.compliance.model import (
    KINDS,
    Coverage,
    ImportEntry,
    KindCount,
    Reason,
    ReasonCount,
    ServerEntry,
    Volume,
)
from bimark_provenance.reports.compliance.outputs import Output, Outputs

#: The page lists this many exceptions, long outputs first. JSON and CSV list them all.
LISTED_EXCEPTIONS = 100


class _Group(NamedTuple):
    """All that the totals need to know of an output."""

    model_id: str
    long: bool
    watermarked: bool
    length_unknown: bool
    without_draws: bool
    reason: Reason | None
    traceability: Traceability


@dataclass
class _Import:
    first: datetime
    last: datetime
    outputs: int = 0
    after_period: int = 0


def _no_kinds() -> dict[Kind, KindCount]:
    return {kind: KindCount() for kind in KINDS}


class Tally:
    """Totals over outputs, in memory that does not grow with their number."""

    def __init__(self, outputs: Outputs, zone: tzinfo, until: datetime | None) -> None:
        self.by_key: Counter[str] = Counter()
        self._zone, self._until = zone, until
        self._days: Counter[tuple[date, str]] = Counter()
        self._imported_days: Counter[tuple[date, str]] = Counter()
        self._imports: dict[date, _Import] = {}
        self._bounded: Counter[tuple[str, bool]] = Counter()
        self._served: set[tuple[str, str]] = set()
        self._checks = outputs.checks
        groups = Counter[tuple[Any, ...]]()
        listed: dict[bool, list[Output]] = {True: [], False: []}
        self.empty_calls = self.stored = 0
        for calls in outputs.pages():
            page = [output for output in calls if not output.empty]
            self.empty_calls += len(calls) - len(page)
            self.stored += sum(output.stored for output in calls)
            self.by_key.update(output.key_id for output in page)
            self._days.update((o.created_at.astimezone(zone).date(), o.model_id) for o in page)
            groups.update(
                (
                    o.model_id,
                    o.long,
                    o.watermarked,
                    o.tokens is None,
                    o.passage_strength is None,
                    o.reason,
                    o.traceability,
                )
                for o in page
            )
            for output in calls:
                if check := output.server_check:
                    self._served.add((check.server, check.model))
                    if check.withdrawn_at or not output.erased:
                        self._bounded[output.model_id, check.withdrawn_at is None] += 1
                if output.imported_at and not output.empty:
                    self._add_import(output, output.imported_at)
                if output.reason and len(listed[output.long]) < LISTED_EXCEPTIONS:
                    listed[output.long].append(output)
        self._groups = [(_Group(*group), count) for group, count in groups.most_common()]
        self.first_exceptions = (listed[True] + listed[False])[:LISTED_EXCEPTIONS]

    def _add_import(self, output: Output, imported_at: datetime) -> None:
        claimed, day = output.created_at, imported_at.astimezone(self._zone).date()
        self._imported_days[claimed.astimezone(self._zone).date(), output.model_id] += 1
        entry = self._imports.get(day) or self._imports.setdefault(day, _Import(claimed, claimed))
        entry.last = claimed  # Outputs come oldest first.
        entry.outputs += 1
        entry.after_period += self._until is not None and imported_at >= self._until

    def coverage(self) -> tuple[Coverage, dict[str, Coverage]]:
        """Over all models, and for each, busiest first."""
        total, by_model = Coverage(), defaultdict[str, Coverage](Coverage)
        for group, count in self._groups:
            long, marked, techniques = group.long, group.watermarked, group.traceability.techniques
            for coverage in (total, by_model[group.model_id]):
                coverage.outputs += count
                coverage.watermarked += count * marked
                coverage.long += count * long
                coverage.long_watermarked += count * (long and marked)
                coverage.long_traceable += count * (long and "watermark" in techniques)
                coverage.unmarked_of_unknown_length += count * (group.length_unknown and not marked)
                coverage.attributable += count * bool(techniques)
                coverage.attributable_by_watermark += count * ("watermark" in techniques)
                coverage.attributable_by_passage += count * ("passage" in techniques)
                coverage.without_draws += count * group.without_draws
        for (model_id, in_force), count in self._bounded.items():
            for coverage in (total, by_model[model_id]):
                coverage.bounded += count * in_force
                coverage.bound_withdrawn += count * (not in_force)
        return total, dict(sorted(by_model.items(), key=lambda item: -item[1].outputs))

    def kinds(self) -> tuple[dict[Kind, KindCount], dict[str, dict[Kind, KindCount]]]:
        """Every kind, even if it has no output. Over all models, and for each."""
        total = _no_kinds()
        by_model = defaultdict[str, dict[Kind, KindCount]](_no_kinds)
        for group, count in self._groups:
            for kinds in (total, by_model[group.model_id]):
                own = kinds[group.traceability.kind]
                own.outputs += count
                own.long += count * group.long
                own.traceable += count * group.traceability.traceable
        return total, dict(by_model)

    def reasons_and_caveats(self) -> tuple[dict[WhyNot, int], dict[Caveat, int]]:
        """The outputs that are not traceable, by reason, and those that are, by caveat."""
        reasons, caveats = Counter[WhyNot](), Counter[Caveat]()
        for group, count in self._groups:
            if why_not := group.traceability.why_not:
                reasons[why_not] += count
            caveats.update(dict.fromkeys(group.traceability.caveats, count))
        return dict(reasons.most_common()), dict(caveats.most_common())

    def imports(self) -> list[ImportEntry]:
        """By the day of the import."""
        return [
            ImportEntry(
                day=day.isoformat(),
                outputs=entry.outputs,
                after_period=entry.after_period,
                first_claimed_at=timestamp(entry.first),
                last_claimed_at=timestamp(entry.last),
            )
            for day, entry in sorted(self._imports.items())
        ]

    def servers(self) -> list[ServerEntry]:
        """The probed models that these outputs came from. Others are other tenants' business."""
        names = {model_id.removesuffix(":latest") for _, model_id in self._days}
        return [
            ServerEntry(
                **served._asdict(),
                checked_at=timestamp(check.checked_at),
                withdrawn_at=check.withdrawn_at and timestamp(check.withdrawn_at),
                failure=check.failure and FAILURES[check.failure],
            )
            for served, check in sorted(self._checks.latest().items())
            if served[:2] in self._served or served.model in names
        ]

    def exception_counts(self) -> dict[Reason, ReasonCount]:
        """By reason."""
        counts = defaultdict[Reason, ReasonCount](ReasonCount)
        if self.empty_calls:
            counts["interrupted"].outputs = self.empty_calls
        for group, count in self._groups:
            if group.reason is not None:
                counts[group.reason].outputs += count
                counts[group.reason].long += count * group.long
        return dict(sorted(counts.items(), key=lambda item: (-item[1].long, -item[1].outputs)))

    def volume(self) -> list[Volume]:
        """By day and model."""
        return [
            Volume(
                day=day.isoformat(),
                model_id=model_id,
                outputs=count,
                imported=self._imported_days[day, model_id],
            )
            for (day, model_id), count in sorted(self._days.items())
        ]
