"""Names for downloads, so that a folder of them can be told apart."""

from __future__ import annotations

import re
from datetime import UTC, datetime, time, timedelta, tzinfo
from pathlib import PurePosixPath

from bimark_provenance.registry.records.reader import RecordFilter

_LONGEST_STEM = 40


def report_name(where: RecordFilter, zone: tzinfo) -> str:
    """Such as ``report-2026-03-01-to-2026-03-31``, without a suffix. An open end is today."""
    last = _moment(where.until, zone, is_end=True) if where.until else _today(zone)
    if where.since is None:
        return f"report-to-{last}"
    first = _moment(where.since, zone, is_end=False)
    return f"report-{first}" if first == last else f"report-{first}-to-{last}"


def check_name(source: str, row: int | None, zone: tzinfo) -> str:
    """What follows ``exhibit-`` or ``result-``, such as ``tickets-row-4-2026-03-31``."""
    stem = re.sub(r"\W+", "-", PurePosixPath(source).stem)[:_LONGEST_STEM].strip("-")
    return "-".join(filter(None, (stem, f"row-{row}" if row else "", _today(zone))))


def _today(zone: tzinfo) -> str:
    return f"{datetime.now(UTC).astimezone(zone):%Y-%m-%d}"


def _moment(moment: datetime, zone: tzinfo, *, is_end: bool) -> str:
    shown = (moment - timedelta(microseconds=is_end)).astimezone(zone)
    return (
        f"{shown:%Y-%m-%d}"
        if moment.astimezone(zone).time() == time()
        else f"{shown:%Y-%m-%dT%H%M}"
    )
