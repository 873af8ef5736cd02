"""Downloads, with names by which a folder of them can be told apart."""

from __future__ import annotations

import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import UTC, datetime, time, timedelta, tzinfo
from pathlib import PurePosixPath
from typing import IO

from fastapi.responses import StreamingResponse

from bimark_provenance.registry.records.reader import RecordFilter
from bimark_provenance.reports import Format, Report

_LONGEST_STEM = 40
_MEDIA_TYPES = {"html": "text/html", "json": "application/json", "zip": "application/zip"}


def report_download(report: Report, format: Format, name: str) -> StreamingResponse:
    """The report as an attachment. A CSV file comes in a zip archive, with its signature."""
    suffix = "zip" if format == "csv" else format
    with ExitStack() as on_failure:
        file = on_failure.enter_context(tempfile.SpooledTemporaryFile(2**24))
        if suffix == "zip":
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                with archive.open(f"{name}.csv", "w", force_zip64=True) as member:
                    envelope = report.write(member, "csv")
                archive.writestr(f"{name}.csv.jws", f"{envelope}\n")
        else:
            report.write(file, format)
        on_failure.pop_all()
    disposition = {"content-disposition": f'attachment; filename="{name}.{suffix}"'}
    return StreamingResponse(_chunks(file), media_type=_MEDIA_TYPES[suffix], headers=disposition)


def report_name(where: RecordFilter, zone: tzinfo) -> str:
    """Such as ``report-2026-03-01-to-2026-03-31``, without a suffix. An open end is today."""
    last = _date_or_time(where.until, zone, is_end=True) if where.until else _today(zone)
    if where.since is None:
        return f"report-to-{last}"
    first = _date_or_time(where.since, zone, is_end=False)
    return f"report-{first}" if first == last else f"report-{first}-to-{last}"


def result_name(source: str, row: int | None, zone: tzinfo) -> str:
    """What follows ``exhibit-`` or ``result-``, such as ``tickets-row-4-2026-03-31``."""
    stem = re.sub(r"\W+", "-", PurePosixPath(source).stem)[:_LONGEST_STEM].strip("-")
    return "-".join(filter(None, (stem, f"row-{row}" if row else "", _today(zone))))


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        file.seek(0)
        yield from iter(lambda: file.read(2**20), b"")


def _today(zone: tzinfo) -> str:
    return f"{datetime.now(UTC).astimezone(zone):%Y-%m-%d}"


def _date_or_time(moment: datetime, zone: tzinfo, *, is_end: bool) -> str:
    shown = (moment - timedelta(microseconds=is_end)).astimezone(zone)
    return (
        f"{shown:%Y-%m-%d}"
        if moment.astimezone(zone).time() == time()
        else f"{shown:%Y-%m-%dT%H%M}"
    )
