import csv
import io
import json
from datetime import UTC, datetime, timedelta

import jsonschema
import pytest
from joserfc import jws
from joserfc.jwk import KeySet

from bimark_provenance import (
    EmptyFilterWarning,
    InputError,
    PublicKeys,
    RecordFilter,
    SignatureError,
    verify_signed,
)
from bimark_provenance.audit.signed import verify_proofs
from bimark_provenance.keys import Keyring
from bimark_provenance.reports.compliance.model import json_schema
from bimark_provenance.reports.formatting import share
from bimark_provenance.reports.spreadsheet import as_text
from tests.support.assistant import answer
from tests.support.history import HOSTILE_USER, fill
from tests.support.processes import ROOT, bimark
from tests.support.writer import language, write

SCHEMA = json.loads((ROOT / "docs" / "report.schema.json").read_text())


def written(provenance, format, where=None, **options):
    file = io.BytesIO()
    provenance.report(where, **options).write(file, format)
    return file.getvalue()


def as_json(provenance, where=None, **options):
    report = json.loads(written(provenance, "json", where, **options))
    jsonschema.validate(report, SCHEMA)
    return report


def test_the_published_schema_is_current():
    assert json_schema() == SCHEMA


def test_a_report_accounts_for_every_output_and_event(registry):
    registry.audit(fill(registry))
    report = as_json(registry)
    assert report["coverage"] == {
        "outputs": 7,
        "watermarked": 5,
        "long": 4,
        "long_watermarked": 3,
        "long_traceable": 2,
        "unmarked_of_unknown_length": 1,
        "attributable": 3,
        "attributable_by_watermark": 3,
        "attributable_by_passage": 0,
        "without_draws": 7,
        "bounded": 0,
        "bound_withdrawn": 0,
    }
    assert report["headline"] == "1 of 4 outputs over 200 tokens was not watermarked."
    assert [entry["reason"] for entry in report["exceptions"]] == [
        "weak",
        "greedy",
        "record-only",
        "interrupted",
    ]
    assert sum(entry["outputs"] for entry in report["volume"] if entry["model_id"] == "main") == 5
    assert [(key["state"], key["outputs"]) for key in report["keys"]] == [
        ("retired", 7),
        ("active", 0),
    ]
    activity = report["activity"]
    assert (activity["audits"], activity["erasures"], activity["erased_records"]) == (
        {"attributed": 1},
        1,
        1,
    )
    assert report["ledger"]["status"] == "verified"
    statuses = {measure["reference"]: measure["status"] for measure in report["measures"]}
    assert [statuses[reference] for reference in ("1.1.2", "2.1.2", "4.2")] == [
        "gaps",
        "evidence",
        "no evidence",
    ]


@pytest.mark.parametrize("marked", [False, True])
@pytest.mark.parametrize("reason", ["error", "cancelled"])
def test_a_call_that_ended_before_any_text_is_not_counted_as_a_reply(registry, marked, reason):
    call = {"model_id": "m", "user_id": "alice", "prompt": "Hi"}
    registry.start(**call).finish("Hello there.", completion_tokens=3)
    tokenizer = language().tokenizer if marked else None
    registry.start(**call, tokenizer=tokenizer).finish("", finish_reason=reason)
    report = as_json(registry)
    assert (report["coverage"]["outputs"], report["empty_calls"]) == (1, 1)
    assert report["overview"]["heading"] == "No long replies were recorded."
    assert [entry["reason"] for entry in report["exceptions"]] == ["record-only", "interrupted"]


def test_an_empty_period_claims_nothing(provenance):
    fill(provenance)
    later = RecordFilter(since=datetime.now(UTC) + timedelta(1))
    with pytest.warns(EmptyFilterWarning, match="No record lies in that period"):
        report = as_json(provenance, later)
    assert report["headline"] == "No outputs were recorded in this period."
    assert {measure["status"] for measure in report["measures"]} == {"no evidence"}
    page = written(provenance, "html", later, allow_empty=True)
    assert b"it cannot show that all is well" in page
    assert b"banner good" not in page


def test_a_report_opens_with_a_summary_in_plain_words(provenance):
    fill(provenance)
    overview = as_json(provenance)["overview"]
    assert overview["heading"] == "1 of 4 long replies was not watermarked."
    words = " ".join(overview["sentences"])
    assert "3 of the 7 (42.8%) could be traced" in words
    assert not {"token", "tokens", "ledger", "draws", "passage", "tenant"} & set(words.split())
    page = written(provenance, "html").decode()
    assert page.index(overview["heading"]) < page.index("Needs attention")


def test_the_list_of_records_agrees_with_the_report_about_what_is_traceable(provenance):
    fill(provenance)
    answer(provenance, "dora")
    answer(provenance, "dora", "Recite.", choices=1)
    records = provenance.records()
    listed = dict(zip((r.id for r in records), provenance.attributable_by(records), strict=True))
    rows = csv.DictReader(io.StringIO(written(provenance, "csv").decode("utf-8-sig")))
    reported = {row["record_id"]: row["attributable_by"] for row in rows}
    assert {id_: " ".join(own) for id_, own in listed.items()} == reported
    assert len(set(reported.values())) >= 3


@pytest.mark.parametrize("format", ["html", "json", "csv"])
def test_users_are_pseudonymous_unless_asked_for_and_other_tenants_never_show(provenance, format):
    fill(provenance)
    pseudonym = provenance.records(user_id="alice")[0].pseudonym.encode()
    private = written(provenance, format, RecordFilter(user_id="alice"))
    assert (b"alice" in private, pseudonym in private, b"hosted" in private) == (False, True, False)
    shown = written(provenance, format, show_users=True)
    assert (b"alice" in shown, b"stranger" in shown, b"their-model" in shown) == (
        True,
        False,
        False,
    )


def test_the_command_takes_ids_and_zones_as_people_type_them(provenance):
    fill(provenance)
    typed = ("--user", "alice ", "--model", " main", "--time-zone", "Berlin")
    report = json.loads(bimark("report", "--format", "json", *typed).stdout)
    assert (report["coverage"]["outputs"], report["scope"]["time_zone"]) == (2, "Europe/Berlin")


def test_a_tampered_registry_leads_the_report_and_names_nobody(provenance, sql):
    fill(provenance)
    sql("UPDATE bimark_records SET user_seq = 1, strength = 'x' WHERE unmarked_reason = 'greedy'")
    report = as_json(provenance, show_users=True)
    assert report["attention"][0].startswith("The ledger check found 1 problem,")
    assert {entry["user"] for entry in report["exceptions"]} == {"(withheld)", "(anonymous)"}


def test_csv_has_a_row_for_each_output_and_no_formula(provenance):
    fill(provenance)
    data = written(provenance, "csv", show_users=True)
    assert data.startswith(b"\xef\xbb\xbf")
    rows = list(csv.DictReader(io.StringIO(data.decode("utf-8-sig"), newline="")))
    assert [row["exception"] for row in rows] == [
        "",
        "",
        "weak",
        "greedy",
        "",
        "record-only",
        "interrupted",
    ]
    assert (rows[3]["user"], rows[3]["model_id"]) == (f"'{HOSTILE_USER}", "'+<b>greedy</b>")
    assert rows[4]["user"] == "(erased)"
    assert all(as_text(cell) == f"'{cell}" for cell in ("-1+1", "@SUM(A1)", "  =1", "\t1", "＝1"))


def test_days_are_counted_in_the_chosen_zone(provenance):
    write(provenance)
    days = [
        as_json(provenance, time_zone=zone)["volume"][0]["day"]
        for zone in ("Etc/GMT+12", "Pacific/Kiritimati")
    ]
    assert days[0] < days[1]


def test_a_gap_never_rounds_up_to_everything():
    assert (share(999_999, 1_000_000), share(5, 5), share(0, 0)) == ("99.9%", "100%", "n/a")


def test_a_file_that_is_not_an_evaluation_is_refused(provenance, tmp_path):
    provenance.initialize()
    (tmp_path / "other.json").write_text("{}")
    with pytest.raises(InputError, match="not a result of `bimark eval`"):
        provenance.report(evaluations=[tmp_path / "other.json"])


@pytest.mark.parametrize("format", ["html", "json", "csv"])
def test_a_signed_report_verifies_until_a_byte_changes(provenance, tmp_path, format):
    fill(provenance)
    path, keys = tmp_path / f"report.{format}", provenance.public_keys()
    provenance.report().save(path, format)
    assert verify_signed(path, keys).statement["format"] == format
    with pytest.raises(SignatureError, match="not among the public keys"):
        verify_signed(path, PublicKeys.of(Keyring.generate(datetime.now(UTC))))
    original = path.read_bytes()
    for changed in (
        original.replace(b"greedy", b"sample", 1),
        original + b"<p>All compliant.",
        original[:-300],
    ):
        path.write_bytes(changed)
        with pytest.raises(SignatureError):
            verify_signed(path, keys)


@pytest.mark.filterwarnings("ignore:EdDSA is deprecated")
def test_another_library_verifies_a_signed_result(provenance):
    text = fill(provenance)
    result, keys = provenance.audit(text), provenance.public_keys()
    signed = jws.deserialize_compact(
        provenance.sign_result(result), KeySet.import_key_set(keys.jwks), ["EdDSA"]
    )
    statement = json.loads(signed.payload)
    assert statement["content"]["text_sha256"] == result.text_sha256
    assert statement["detector"]["id"].startswith("urn:bimark:")
    assert datetime.fromisoformat(statement["issued_at"]) == result.audited_at
    assert text[:30] not in signed.payload.decode()

    verify_proofs(keys, statement)
    statement["result"]["matches"][0]["record"]["user_id"] = "bob"
    with pytest.raises(SignatureError, match="differs from its inclusion proof"):
        verify_proofs(keys, statement)
