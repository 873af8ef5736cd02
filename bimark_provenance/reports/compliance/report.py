"""Gather a report from one snapshot of the registry, write it in a format, and sign it."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any, Literal, get_args

import sqlalchemy as sa

from bimark_provenance.audit.signed import detector_id
from bimark_provenance.base.canonical import timestamp
from bimark_provenance.base.file_names import warn_if_misnamed
from bimark_provenance.base.files import replacing
from bimark_provenance.base.periods import parse_zone
from bimark_provenance.errors import InputError
from bimark_provenance.keys.signing import sign
from bimark_provenance.registry.integrity.verify import Verification, verify_registry
from bimark_provenance.registry.ledger.key_history import key_history
from bimark_provenance.registry.records.reader import RecordFilter
from bimark_provenance.registry.records.traceability import CAVEATS, WHY_NOT
from bimark_provenance.registry.records.users import find_users
from bimark_provenance.registry.registry import Registry
from bimark_provenance.reports import findings
from bimark_provenance.reports.compliance import chart, duties, model
from bimark_provenance.reports.compliance.activity import read_disclosure
from bimark_provenance.reports.compliance.outputs import Output, Outputs
from bimark_provenance.reports.compliance.overview import overview
from bimark_provenance.reports.compliance.tally import Tally, tally_activity
from bimark_provenance.reports.evaluation import load_evaluation
from bimark_provenance.reports.spreadsheet import BYTE_ORDER_MARK, csv_lines
from bimark_provenance.reports.templating import render
from bimark_provenance.reports.trailer import TRAILERS, sidecar

Format = Literal["html", "json", "csv"]
FORMATS: tuple[Format, ...] = get_args(Format)
Rows = Literal["outputs", "duties"]

_HOW_TO_ASK = {name: f'format="{name}" (--format {name} to the command)' for name in FORMATS}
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


class Report:
    """Made by ``Provenance.report``, which describes the arguments."""

    def __init__(
        self,
        registry: Registry,
        where: RecordFilter,
        time_zone: str,
        show_users: bool,
        evaluations: Sequence[str | os.PathLike[str]],
        check_ledger: bool,
    ) -> None:
        self._registry, self._where, self._show_users = registry, where, show_users
        self._zone = parse_zone(time_zone)
        self._evaluations = [load_evaluation(path) for path in evaluations]
        self._check_ledger = check_ledger
        #: Whether the event log says that this report was made.
        self.logged = True

    def save(
        self, path: str | os.PathLike[str], format: Format = "html", *, rows: Rows = "outputs"
    ) -> None:
        """Write a file, whole or not at all. A CSV file gets its signature in ``<path>.jws``.

        The file's name does not choose the format. If it names another one than ``format``,
        there is a ``FileNameWarning``.
        """
        _check_options(format, rows)
        warn_if_misnamed(path, format, _HOW_TO_ASK, stacklevel=2)
        with replacing(Path(path)) as file:
            envelope = self.write(file, format, rows=rows)
        if format not in TRAILERS:
            with replacing(sidecar(Path(path))) as file:
                file.write(f"{envelope}\n".encode())

    def write(self, file: IO[bytes], format: Format = "html", *, rows: Rows = "outputs") -> str:
        """Stream the report in bounded memory, and return its signature as a JWS.

        A CSV has ``rows`` for either ``outputs`` or ``duties``. The other formats hold both.
        """
        _check_options(format, rows)
        check = verify_registry(self._registry) if self._check_ledger else None
        ledger, issued_at = self._ledger(check), timestamp(datetime.now(UTC))
        failed_check = check if ledger.status == "failed" else None
        naming = "user_id" if self._show_users else "pseudonym"
        digest, keyring = hashlib.sha256(), self._registry.keyring
        with self._registry.database.read(slow=True) as connection:
            outputs = Outputs(connection, self._registry, self._where, naming, failed_check)
            scope = self._scope(connection)
            if format == "csv" and rows == "outputs":
                chunks = self._csv(outputs, ledger)
            else:
                tally = Tally(outputs, self._zone, self._where.until)
                summary = self._summary(connection, outputs, tally, scope, ledger, issued_at)
                if format == "html":
                    chunks = _html(summary, outputs, tally)
                else:
                    chunks = _json(summary, outputs) if format == "json" else _duties_csv(summary)
            for chunk in chunks:
                digest.update(chunk)
                file.write(chunk)
        statement = {
            "type": model.REPORT,
            "format": format,
            "sha256": digest.hexdigest(),
            "issued_at": issued_at,
            "detector": {"id": detector_id(keyring)},
            "scope": scope.model_dump(),
            "ledger": ledger.status,
        }
        envelope = sign(keyring.active, statement)
        file.write(TRAILERS.get(format, "").format(envelope).encode())
        return envelope

    def _ledger(self, found: Verification | None) -> model.Ledger:
        if found is None:
            return model.Ledger(status="not checked", problems=0, checkpoint=None)
        # How many problems lie outside the tenant would say how many records others have.
        own = found.tenant_problem_counts.get(self._registry.tenant, 0)
        problems = own + bool(found.shared_problem_count)
        return model.Ledger(
            status="failed" if problems else "verified",
            problems=problems,
            problems_elsewhere=found.problem_count > own + found.shared_problem_count,
            checkpoint=found.checkpoint,
        )

    def _scope(self, connection: sa.Connection) -> model.Scope:
        where, registry = self._where, self._registry
        user = where.user_id
        if user is not None and not self._show_users:
            found = find_users(connection, registry.keyring, registry.tenant, user)
            user = found[0].pseudonym if found else "(a user with no records)"
        user = user or where.pseudonym
        return model.Scope(
            tenant=registry.tenant,
            since=where.since and timestamp(where.since),
            until=where.until and timestamp(where.until),
            time_zone=str(self._zone),
            model_id=where.model_id,
            user=user and user.encode("utf-8", "backslashreplace").decode(),
            shows_user_ids=self._show_users,
        )

    def _summary(
        self,
        connection: sa.Connection,
        outputs: Outputs,
        tally: Tally,
        scope: model.Scope,
        ledger: model.Ledger,
        issued_at: str,
    ) -> model.Summary:
        keyring, (coverage, by_model) = self._registry.keyring, tally.coverage()
        (kinds, kinds_by_model), (not_traceable, caveats) = tally.kinds(), tally.obstacles()
        summary = model.Summary(
            type="bimark.report.v1",
            issued_at=issued_at,
            detector=detector_id(keyring),
            disclaimer=findings.DISCLAIMER,
            scope=scope,
            headline=findings.headline(coverage),
            attention=[],
            coverage=coverage,
            empty_calls=tally.empty_calls,
            stored_replies=tally.stored,
            storage=findings.storage(tally.stored),
            traceable_from_bits=round(outputs.bits_needed.watermark, 1),
            passage_from_bits=round(outputs.bits_needed.passage, 1),
            by_model=by_model,
            servers=tally.servers(),
            volume=tally.volume(),
            exception_counts=tally.exception_counts(),
            keys=[
                model.KeyEntry(
                    id=key.id,
                    state=key.state,
                    created_at=timestamp(key.created_at),
                    revoked_at=key.revoked_at and timestamp(key.revoked_at),
                    outputs=tally.by_key[key.id],
                )
                for key in key_history(connection, keyring)
            ],
            activity=tally_activity(connection, self._registry, self._where),
            ledger=ledger,
            evaluations=self._evaluations,
            measures=[],
            kinds=kinds,
            kinds_by_model=kinds_by_model,
            not_traceable=not_traceable,
            caveats=caveats,
            imports=tally.imports(),
            disclosure=read_disclosure(connection, self._registry, self._where),
        )
        summary.attention = findings.attention(summary)
        summary.attention += [] if self.logged else [findings.NOT_LOGGED]
        summary.duties = duties.duties(summary)
        summary.measures = duties.measures(summary.duties)
        summary.overview = overview(summary)
        return summary

    def _csv(self, outputs: Outputs, ledger: model.Ledger) -> Iterator[bytes]:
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
                    outputs.tags_of(o) if self._show_users else None,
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
                for o, user in outputs.named(page)
            )


def _check_options(format: str, rows: str) -> None:
    if rows not in get_args(Rows):
        raise InputError(f"The rows must be outputs or duties, not {rows!r}.")
    if format not in FORMATS:
        raise InputError(f"The format must be html, json or csv, not {format!r}.")


def _duties_csv(summary: model.Summary) -> Iterator[bytes]:
    yield BYTE_ORDER_MARK + csv_lines([(*model.Duty.model_fields, "ledger")])
    for duty in summary.duties:
        cells = (" ".join(it) if isinstance(it, list) else it for _, it in duty)
        yield csv_lines([(*cells, summary.ledger.status)])


def _server_bound(output: Output) -> str:
    if output.server_check and output.server_check.withdrawn_at:
        return "withdrawn"
    return _YES_NO[output.server_check is not None and not output.erased]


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
        for output, user in outputs.named(page)
    ]


def _json(summary: model.Summary, outputs: Outputs) -> Iterator[bytes]:
    yield summary.model_dump_json(indent=1).removesuffix("\n}").encode() + b',\n"exceptions": ['
    separator = "\n"
    for page in outputs.exceptions():
        if entries := _exceptions(outputs, page):
            yield (separator + json.dumps(entries)[1:-1]).encode()
            separator = ",\n"
    yield b"]"


def _html(summary: model.Summary, outputs: Outputs, tally: Tally) -> Iterator[bytes]:
    page = render(
        "report.html",
        report=summary,
        exceptions=list(outputs.named(tally.first_exceptions)),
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
