"""Write a report as HTML, JSON or CSV, in chunks, so that memory stays bounded."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any

from bimark_provenance.base.canonical import timestamp
from bimark_provenance.registry.records.traceability import CAVEATS, WHY_NOT
from bimark_provenance.reports.compliance import chart, duties, model
from bimark_provenance.reports.compliance.outputs import Output, Outputs
from bimark_provenance.reports.compliance.tally import Tally
from bimark_provenance.reports.spreadsheet import BYTE_ORDER_MARK, csv_lines
from bimark_provenance.reports.templating import render

_CSV_HEADER = (
    "record_id",
    "created_at_utc",
    "model_id",
    "user",
    "status",
    "tokens",
    "over_200_tokens",
    "watermarked",
    "strength_bits",
    "traceable",
    "exception",
    "key_id",
    "ledger",
    "tags",
    "passage_strength_bits",
    "attributable_by",
    "reply_stored_encrypted",
    "bound_from_server",
    "kind",
    "why_not_traceable",
    "caveats",
    "imported_at_utc",
    "recorded_when_written",
)
_YES_NO = ("no", "yes")


def html_chunks(summary: model.Summary, outputs: Outputs, tally: Tally) -> Iterator[bytes]:
    """The page, which lists only the first exceptions."""
    page = render(
        "report.html",
        report=summary,
        exceptions=list(outputs.with_user_names(tally.first_exceptions)),
        reasons=model.REASONS,
        findings=model.FINDINGS,
        kinds=model.KINDS,
        why_not=WHY_NOT,
        caveats=CAVEATS,
        rules=duties.RULES,
        long_tokens=model.LONG_TOKENS,
        chart=chart.volume_chart(summary),
        chart_size=(chart.WIDTH, chart.HEIGHT),
    )
    yield page + b"\n"


def json_chunks(summary: model.Summary, outputs: Outputs) -> Iterator[bytes]:
    """The object with every exception, left open for the trailer that signs and closes it."""
    yield summary.model_dump_json(indent=1).removesuffix("\n}").encode() + b',\n"exceptions": ['
    separator = "\n"
    for page in outputs.exceptions():
        if entries := _exceptions(outputs, page):
            yield (separator + json.dumps(entries)[1:-1]).encode()
            separator = ",\n"
    yield b"]"


def output_rows(outputs: Outputs, ledger: model.Ledger, show_users: bool) -> Iterator[bytes]:
    """A CSV file with a row for each output."""
    yield BYTE_ORDER_MARK + csv_lines([_CSV_HEADER])
    for page in outputs.pages():
        yield csv_lines(
            (
                o.record_id,
                o.created_at.isoformat(" ")[:19],
                o.model_id,
                user,
                o.status,
                o.tokens,
                None if o.tokens is None else _YES_NO[o.long],
                _YES_NO[o.watermarked],
                o.strength,
                _YES_NO[o.traceability.traceable],
                o.reason,
                o.key_id,
                ledger.status,
                # Tags are the caller's own, and may say who someone is.
                outputs.tags_of(o) if show_users else None,
                o.passage_strength,
                " and ".join(o.traceability.techniques),
                _YES_NO[o.stored],
                _server_bound(o),
                o.traceability.kind,
                o.traceability.why_not,
                " and ".join(o.traceability.caveats),
                o.imported_at and o.imported_at.isoformat(" ")[:19],
                _YES_NO[o.imported_at is None],
            )
            for o, user in outputs.with_user_names(page)
        )


def duty_rows(summary: model.Summary) -> Iterator[bytes]:
    """A CSV file with a row for each duty."""
    yield BYTE_ORDER_MARK + csv_lines([(*model.Duty.model_fields, "ledger")])
    for duty in summary.duties:
        cells = (" ".join(it) if isinstance(it, list) else it for _, it in duty)
        yield csv_lines([(*cells, summary.ledger.status)])


def _exceptions(outputs: Outputs, page: Sequence[Output]) -> list[dict[str, Any]]:
    return [
        {
            "record_id": output.record_id,
            "created_at": timestamp(output.created_at),
            "model_id": output.model_id,
            "user": user,
            "tokens": output.tokens,
            "reason": output.reason,
            **output.traceability.to_dict(),
            "imported_at": output.imported_at and timestamp(output.imported_at),
        }
        for output, user in outputs.with_user_names(page)
    ]


def _server_bound(output: Output) -> str:
    if output.server_check and output.server_check.withdrawn_at:
        return "withdrawn"
    return _YES_NO[output.server_check is not None and not output.erased]
