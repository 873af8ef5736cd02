"""Every view says the same of every record, and an audit bears it out."""

import csv
import io
import re
from collections import Counter
from typing import get_args

import pytest
from starlette.testclient import TestClient

from bimark_provenance.registry.records.traceability import WHY_NOT, Kind, WhyNot
from bimark_provenance.service import create_app
from tests.reports.compliance.test_report import as_json, written
from tests.support.every_kind import fill_with_every_kind
from tests.support.processes import bimark

DAMAGE = {
    "marked": "UPDATE bimark_records SET model_id = 'other' WHERE id = :id",
    "odds": "UPDATE bimark_records SET wording = NULL WHERE id = :id",
    "short": "UPDATE bimark_records SET strength = 60 WHERE id = :id",
}


@pytest.fixture
def every_kind(registry):
    return fill_with_every_kind(registry)


def csv_rows(provenance):
    rows = csv.DictReader(io.StringIO(written(provenance, "csv").decode("utf-8-sig")))
    return {row["record_id"]: row for row in rows}


def summary_of(case):
    if case.why_not:
        return f"No: {WHY_NOT[case.why_not]}"
    return f"Yes, by {case.by.replace('passage', 'wording')}"


def json_of(case):
    return {
        "kind": case.kind,
        "traceable": bool(case.by),
        "attributable_by": case.by.split(" and ") if case.by else [],
        "why_not_traceable": case.why_not,
        "caveats": case.caveats.split(),
    }


def row_of(page, record_id):
    return next((row for row in re.findall(r"(?s)<tr.*?</tr>", page) if record_id in row), None)


def check_the_reports(provenance, cases):
    rows, report = csv_rows(provenance), as_json(provenance)
    page = written(provenance, "html").decode()
    exceptions = {entry["record_id"]: entry for entry in report["exceptions"]}
    assert rows.keys() == {case.id for case in cases.values()}
    for name, case in cases.items():
        row = rows[case.id]
        columns = ("kind", "traceable", "attributable_by", "why_not_traceable", "caveats")
        expected = (
            case.kind,
            "yes" if case.by else "no",
            case.by,
            case.why_not or "",
            case.caveats,
        )
        assert tuple(row[column] for column in columns) == expected, name
        if "watermark" not in case.by or row["exception"]:
            assert json_of(case).items() <= exceptions[case.id].items(), name
            assert summary_of(case) in row_of(page, case.id), name

    replies = [case for name, case in cases.items() if name != "failed at once"]
    traceable = Counter(case.kind for case in replies if case.by)
    assert {kind: (it["outputs"], it["traceable"]) for kind, it in report["kinds"].items()} == {
        kind: (count, traceable[kind]) for kind, count in Counter(c.kind for c in replies).items()
    }
    assert report["not_traceable"] == Counter(case.why_not for case in replies if case.why_not)
    assert report["coverage"]["attributable"] == traceable.total()
    assert f"{traceable.total()} of {len(replies)}, of any length" in page


def check_the_lists(provenance, cases):
    token = {"authorization": f"Bearer {provenance.create_token('Legal', 'auditor')}"}
    client = TestClient(create_app(provenance, requests_per_minute=1000), headers=token)
    page, api = client.get("/records").text, client.get("/v1/records").json()
    lines = bimark("records").stdout.splitlines()
    for name, case in cases.items():
        [judged] = provenance.traceability([provenance.record(case.id)])
        assert (judged.to_dict(), judged.summary) == (json_of(case), summary_of(case)), name
        assert api["traceability"][case.id] == json_of(case), name
        assert api["attributable_by"][case.id] == json_of(case)["attributable_by"], name
        one = client.get(f"/v1/records/{case.id}", params={"traceability": True}).json()
        assert one["traceability"] == json_of(case), name
        for shown in (
            row_of(page, case.id),
            client.get(f"/records/{case.id}").text,
            next(line for line in lines if case.id in line),
        ):
            assert summary_of(case) in shown, name
            assert ("too short or predictable" in shown) == (case.why_not == "weak"), name


def check_by_audit(provenance, cases):
    for name, case in cases.items():
        if case.text.strip():
            named = [it.record.id for it in provenance.audit(case.text).matches if it.attributed]
            assert named == ([case.id] if case.by else []), name


def damaged(case):
    kind = "recorded" if case.kind == "bounded" else case.kind
    return case._replace(kind=kind, by="", why_not="damaged", caveats="")


def check_every_view(provenance, cases):
    check_the_reports(provenance, cases)
    check_by_audit(provenance, cases)
    check_the_lists(provenance, cases)


def test_every_view_agrees_row_by_row_before_and_after_damage(registry, every_kind, sql):
    assert {case.kind for case in every_kind.values()} == set(get_args(Kind))
    assert {case.why_not for case in every_kind.values()} == {*get_args(WhyNot), None} - {"damaged"}
    check_every_view(registry, every_kind)
    for name, statement in DAMAGE.items():
        sql(statement, id=every_kind[name].id)
        every_kind[name] = damaged(every_kind[name])
    check_every_view(registry, every_kind)


@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
def test_no_view_calls_a_record_traceable_once_the_ledger_cannot_prove_it(
    registry, every_kind, sql
):
    sql("UPDATE bimark_checkpoints SET envelope = 'x'")
    rows = csv_rows(registry)
    assert {(row["traceable"], row["why_not_traceable"]) for row in rows.values()} == {
        ("no", "damaged")
    }
    assert {it.why_not for it in registry.traceability(registry.records())} == {"damaged"}
    assert not registry.audit(every_kind["marked"].text).matches
