"""What a report says that a deployment does follows from the registry, period by period."""

import csv
import json
import re
from datetime import UTC, datetime, timedelta
from html import unescape

import httpx

from bimark_provenance import RecordFilter, verify_signed
from bimark_provenance.service import PublicPage
from tests.reports.compliance.test_report import as_json, written
from tests.reports.compliance.test_traceability import csv_rows
from tests.support.files import as_pdf
from tests.support.history import fill
from tests.support.imported import LONG_AGO, import_reply
from tests.support.odds import odds_for
from tests.support.processes import bimark
from tests.support.services import service_thread
from tests.support.writer import human_text, write

MARCH_2024 = RecordFilter(since=LONG_AGO.replace(day=1), until=LONG_AGO.replace(month=4, day=1))


def duties(provenance, where=None, **options):
    report = as_json(provenance, where, allow_empty=True, **options)
    return {duty["reference"]: duty for duty in report["duties"]}


def disclosure(provenance, **period):
    return as_json(provenance, RecordFilter(**period), allow_empty=True)["disclosure"]


def log(provenance, kind, **details):
    provenance._registry.commit_event(kind, details)
    return datetime.now(UTC)


def test_a_deployment_that_did_nothing_gets_no_credit(provenance):
    provenance.initialize()
    found = duties(provenance)
    assert {(duty["status"], *duty["does"]) for duty in found.values()} == {("no evidence",)}
    assert found["1.1.1"]["does_not"] == ["No file was labelled."]
    assert found["2.1.1"]["does_not"] == ["No public detector was switched on."]


def test_a_bound_is_not_counted_as_a_watermark(provenance):
    write(provenance, tokens=220)
    assert duties(provenance)["1.1.2"]["status"] == "evidence"
    write(provenance, tokens=220, unmarked_reason="greedy")
    text, odds = odds_for("Write.", 0, tokens=210)
    call = provenance.start(model_id="hosted", user_id="bob", prompt="Write.")
    call.finish(text, odds=odds, completion_tokens=210)
    import_reply(provenance, human_text(300), completion_tokens=400)
    found = duties(provenance)
    assert (found["1.1.2"]["status"], found["1.1.3"]["status"]) == ("gaps", "gaps")
    assert found["1.1.2"]["does"][0].startswith("Watermarked 1 of 4 replies over 200 tokens.")
    assert found["1.1.2"]["does_not"] == [
        "Put no watermark in 3 replies over 200 tokens: 1 bounded, 1 recorded and 1 imported."
    ]
    assert found["1.1.3"]["does"] == [
        "Has a watermark as well as a record for 1 reply over 200 tokens."
    ]


def test_labels_count_only_in_their_own_period_and_tenant(registry):
    registry.initialize()
    before = datetime.now(UTC)
    log(registry.for_tenant("other"), "label", format="pdf", visible=True, standards=["iptc"])
    between = log(registry, "label", format="pdf", visible=True, standards=["iptc", "gb45438"])
    log(registry, "label", format="docx", visible=False, standards=["iptc"])
    assert disclosure(registry, until=before)["labels"]["files"] == 0
    assert disclosure(registry, since=between)["labels"]["by_format"] == {"docx": 1}
    found = duties(registry)
    assert found["1.1.1"]["does"] == [
        "Wrote a signed label, dated by its own clock, into 2 files: 1 PDF and 1 Word."
    ]
    assert found["3.4"]["does"] == ["Labelled 2 files in IPTC's form."]
    for reference in ("Commitment 1", "Article 4", "Article 5"):
        assert found[reference]["status"] == "gaps"
        assert duties(registry, RecordFilter(until=between))[reference]["status"] == "evidence"


def test_a_report_counts_the_files_that_were_really_labelled(provenance, tmp_path):
    _, text = write(provenance)
    (tmp_path / "letter.pdf").write_bytes(as_pdf(text))
    (tmp_path / "page.html").write_text(f"<html><head></head><body><p>{text}</p></body></html>")
    provenance.label(tmp_path / "letter.pdf", c2pa=False)
    for _ in range(2):
        provenance.label(tmp_path / "page.html", visible=True)
    assert disclosure(provenance)["labels"] == {
        "files": 2,
        "by_format": {"pdf": 1, "html": 1},
        "by_standard": {"iptc": 2, "gb45438": 2},
        "visible": 1,
    }


def test_a_public_detector_is_credited_only_while_it_is_known_to_have_run(provenance):
    def on(**period):
        found = disclosure(provenance, **period)["public_detector"]
        return found["on"], found["days_with_answers"], bool(found["last_seen_at"])

    provenance.initialize()
    before = datetime.now(UTC)
    started = log(provenance, "public-detector", state="started", run="a")
    assert on(until=before) == (False, 0, False)
    assert on(since=started) == (False, 0, True)  # It may have been killed.
    assert duties(provenance, RecordFilter(since=started))["2.1.1"]["does"] == []
    idle = datetime.now(UTC)
    log(provenance, "public-detector", state="answered", run="a")
    stopped = log(provenance, "public-detector", state="stopped", run="a")
    assert on(since=started, until=idle) == (True, 0, False)
    assert on(since=idle) == (True, 1, False)
    assert on(since=stopped) == (False, 0, False)
    assert [duties(provenance)[it]["status"] for it in ("2.1.1", "2.1.2")] == ["evidence"] * 2


def test_what_a_report_says_of_the_public_page_is_true_of_a_real_one(provenance):
    _, text = write(provenance)
    write(other := provenance.for_tenant("other"))
    page = PublicPage(tenants="default", answer_seconds=0)
    with service_thread(provenance, public=page) as url, httpx.Client(base_url=url) as client:
        answer = client.post("/public/v1/check", json={"text": text}).json()
        for route in ("detector", "public-keys"):
            assert client.get(f"/public/v1/{route}").status_code == 200
    signed = provenance.public_keys().verify(answer["signed"]).statement
    assert {"content", "detector", "issued_at"} <= signed.keys()
    assert not {"watermark", "wording", "passage"} & set(re.findall(r"\w+", str(signed)))
    found = duties(provenance)
    assert "It gave answers on 1 day of this period." in found["2.1.1"]["does"][0]
    assert found["2.1.2"]["status"] == "evidence"
    assert found["2.3"]["does_not"] == ["A public answer does not say which technique it rests on."]
    assert duties(other)["2.1.1"]["does"] == []
    later = disclosure(provenance, since=datetime.now(UTC))["public_detector"]
    assert (later["on"], later["last_seen_at"]) == (False, None)


def test_an_altered_event_earns_no_credit(provenance, sql):
    write(provenance)
    provenance.audit(human_text(100))
    sql("UPDATE bimark_events SET kind = 'label' WHERE kind = 'audit'")
    assert duties(provenance)["1.1.1"]["does"] == []
    assert b"so any of this may be wrong" in written(provenance, "html")


def test_a_detectors_token_counts_until_it_ends(provenance):
    provenance.initialize()
    before, soon = datetime.now(UTC), datetime.now(UTC) + timedelta(days=1)
    provenance.create_token("Old key", "detector")
    provenance.revoke_key(provenance.public_keys().jwks["keys"][0]["kid"])
    provenance.create_token("Legal", "auditor")
    provenance.create_token("Press", "detector")
    provenance.create_token("For a day", "detector", expires_at=soon)
    provenance.revoke_token(provenance.create_token("Lost", "detector").split("_")[1])
    periods = [{}, {"until": before}, {"since": datetime.now(UTC)}, {"since": soon + timedelta(1)}]
    assert [disclosure(provenance, **it)["detector_tokens"] for it in periods] == [4, 0, 2, 1]


def test_an_evaluation_speaks_only_for_its_own_model_and_edits(provenance, tmp_path):
    def rate(count):
        return {"count": count, "total": 50, "rate": count / 50, "low": 0, "high": 1}

    result = {"type": "bimark.evaluation.v1", "created_at": "2026-05-01T00:00:00Z"}
    result |= {"model_id": "tested", "profile": "p", "sampling": {}, "alpha": 1e-6, "records": 9}
    result |= {"attribution": {}, "tokens_needed": None, "quality": {}, "robustness_tokens": 60}
    result |= {"robustness": {"cut": rate(40)}, "wrong_record": rate(1), "false_matches": rate(2)}
    (path := tmp_path / "evaluation.json").write_text(json.dumps(result))
    write(provenance, model_id="tested")
    found = duties(provenance, evaluations=[path])
    assert [found[it]["status"] for it in ("3.2", "3.3", "4.2")] == ["evidence", "gaps", "evidence"]
    assert "2 of 50 human texts were taken as marked, and 1 of 50" in found["3.2"]["does"][0]
    write(provenance, model_id="new")
    found = duties(provenance, evaluations=[path])
    assert found["4.2"]["does_not"] == ["No test result is attached for new."]


def test_the_released_list_of_measures_has_the_same_findings(provenance):
    provenance.audit(fill(provenance))
    found = duties(provenance)
    measures = {it["reference"]: it for it in as_json(provenance)["measures"]}
    assert {"1.1.2", "1.1.3", "2.1.2", "2.1.3", "2.3", "4.2"} <= measures.keys()
    for reference, measure in measures.items():
        assert measure["status"] == found[reference]["status"]
        assert all(it in measure["evidence"] for it in found[reference]["does_not"])


def test_the_page_and_a_signed_csv_have_the_same_duties(provenance, tmp_path):
    provenance.audit(fill(provenance))
    path, page = tmp_path / "duties.csv", unescape(written(provenance, "html").decode())
    assert bimark("report", "--rows", "duties", "--out", path).returncode == 0
    assert verify_signed(path, provenance.public_keys()).statement["format"] == "csv"
    rows = csv.DictReader(path.read_text("utf-8-sig").splitlines())
    for row, duty in zip(rows, duties(provenance).values(), strict=True):
        assert (row["reference"], row["status"]) == (duty["reference"], duty["status"])
        for side in ("does", "does_not", "not_known"):
            assert row[side] == " ".join(duty[side])
            assert all(sentence in page for sentence in duty[side])
    assert "evidence for 3, gaps in 2, and no evidence for 9" in page


def test_a_report_on_a_past_period_says_that_its_replies_were_added_later(registry):
    record_id = import_reply(registry, human_text(300))
    import_reply(registry, human_text(200), created_at=LONG_AGO + timedelta(days=9))
    write(registry)
    at = registry.record(record_id).imported_at
    today = f"{at.day} {at:%b %Y}"

    report = as_json(registry, MARCH_2024)
    [entry] = report["imports"]
    assert (entry["day"], entry["outputs"], entry["after_period"]) == (f"{at:%Y-%m-%d}", 2, 2)
    assert (entry["first_claimed_at"][:10], entry["last_claimed_at"][:10]) == (
        "2024-03-05",
        "2024-03-14",
    )
    assert [(it["outputs"], it["imported"]) for it in report["volume"]] == [(1, 1), (1, 1)]
    assert datetime.fromisoformat(report["exceptions"][0]["imported_at"]) == at
    assert duties(registry, MARCH_2024)["1.1.3"]["does"] == []
    page = written(registry, "html", MARCH_2024).decode()
    assert f"imported from a log on {today}" in page
    assert "2 imported replies were added after this period had ended" in page
    assert page.count(f"The log's claim. Imported {today}") == 2
    assert "after this period" not in written(registry, "html").decode()

    rows = [
        (it["recorded_when_written"], it["imported_at_utc"]) for it in csv_rows(registry).values()
    ]
    assert (rows[0], rows[2]) == (("no", f"{at:%Y-%m-%d %H:%M:%S}"), ("yes", ""))


def test_an_exhibit_says_that_an_imported_records_date_is_the_logs_claim(provenance):
    import_reply(provenance, text := human_text(300))
    page = provenance.exhibit(provenance.audit(text), text).decode()
    assert "A log that was imported later says" in page
    assert "Its date (5 Mar 2024, 09:30 UTC), user, model and words are that log's claim" in page
    _, own = write(provenance)
    assert b"log's claim" not in provenance.exhibit(provenance.audit(own), own)
