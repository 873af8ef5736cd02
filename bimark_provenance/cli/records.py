"""``bimark records`` and ``bimark lookup``."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Annotated, BinaryIO

from typer import Argument, Option

from bimark_provenance.cli import options, terminal
from bimark_provenance.cli.verdicts import marking_of, user_of

_TABLE_ROWS = 50
_HEADER = ("Time", "User", "Model", "Tokens", "Status", "Marking", "Traceable", "Record")


def records(
    user: options.UserFilter = None,
    pseudonym: Annotated[
        str | None, Option(help="Only the user with this pseudonym in reports.")
    ] = None,
    model: options.ModelFilter = None,
    since: options.Since = None,
    until: options.Until = None,
    period: options.Period = None,
    time_zone: options.TimeZone = "UTC",
    limit: Annotated[
        int | None, Option(min=1, help="How many to list. By default 50, or all with --json.")
    ] = None,
    as_json: options.Json = False,
    tenant: options.Tenant = None,
    conversation: Annotated[str | None, Option(help="Only the conversation with this id.")] = None,
    writer: Annotated[
        str | None, Option(help="Only those recorded with the writer's token of this id.")
    ] = None,
) -> None:
    """List the recorded replies, newest first."""
    from bimark_provenance.reports.formatting import format_time

    provenance = options.open_provenance(tenant)
    where = options.record_filter(user, model, since, until, period, time_zone, provenance)
    pseudonym = pseudonym or where.pseudonym
    where = replace(where, pseudonym=pseudonym, conversation_id=conversation, writer=writer)
    options.log_access(provenance, "records", where.user_id, where.pseudonym)
    if as_json:
        write_records(
            sys.stdout.buffer,
            (record.to_dict() for record in provenance.iter_records(where, limit=limit)),
        )
        return
    limit = limit or _TABLE_ROWS
    found = list(provenance.iter_records(where, limit=limit + 1))
    shown = found[:limit]
    rows = [
        (
            format_time(record.created_at, time_zone),
            user_of(record),
            record.model_id,
            record.completion_tokens,
            record.status,
            marking_of(record),
            traceability.summary,
            record.id,
        )
        for record, traceability in zip(shown, provenance.traceability(shown), strict=True)
    ]
    if rows:
        terminal.print_table(_HEADER, rows)
    if len(found) > limit or not rows:
        terminal.say("There are more; raise --limit." if rows else "No records match.", stderr=True)


def lookup(
    message: Annotated[str, Argument(help="The message, in hexadecimal, or in binary after 0b.")],
    wrong_bits: Annotated[
        int | None, Option(help="How many bits may be wrong. By default, all that --alpha allows.")
    ] = None,
    alpha: options.Alpha = 1e-6,
    as_json: options.Json = False,
    tenant: options.Tenant = None,
) -> None:
    """Find a record by the message in its watermark, even if a few bits are wrong."""
    provenance = options.open_provenance(tenant)
    matches = provenance.lookup(message, wrong_bits=wrong_bits, alpha=alpha)
    options.log_access(provenance, "lookup", records=[match.record.id for match in matches])
    if as_json:
        terminal.print_json({"matches": [match.to_dict() for match in matches]})
        return
    if not matches:
        terminal.say("No record has this message, or one close enough to it.")
    for match in matches:
        record = match.record
        caution = "" if match.within_alpha else " (above alpha, so this may be chance)"
        facts = [
            ("User", user_of(record)),
            ("Model", record.model_id),
            ("Time", record.created_at),
            ("Record", f"{record.id}, {marking_of(record)}"),
            ("Wrong bits", match.wrong_bits),
            ("False-match bound", f"{match.false_match_bound:.1e}{caution}"),
        ]
        terminal.print_table(None, [*facts, *(match.fields or {}).items()])
        terminal.say()


def write_records(file: BinaryIO, found: Iterable[Mapping[str, object]]) -> int:
    """Stream a JSON array with one record per line, and return how many there were."""
    count = 0
    file.write(b"[")
    for count, record in enumerate(found, start=1):
        line = json.dumps(record, default=repr)  # An altered row can hold anything.
        file.write((b"\n" if count == 1 else b",\n") + line.encode())
    file.write(b"\n]\n")
    return count
