"""Several files, or the rows of a table, in one check."""

import csv
import io
import re

import pytest
from playwright.sync_api import expect

from bimark_provenance import verify_signed
from tests.support.browser import check_file, download, downloaded, drop, first_line, open_as
from tests.support.files import as_docx
from tests.support.imported import import_reply
from tests.support.writer import human_text

SUBJECT = "A question about the invoice that you sent me last week"


def as_csv(*rows):
    table = io.StringIO()
    csv.writer(table).writerows(rows)
    return table.getvalue().encode()


def results_of(page):
    name, data = downloaded(page, "Download all results")
    assert data.startswith(b"\xef\xbb\xbf")
    return name, list(csv.DictReader(io.StringIO(data.decode("utf-8-sig"))))


def summaries(page):
    return page.locator("details.row > summary")


@pytest.mark.parametrize("how", ["dropped", "chosen"])
def test_every_file_is_checked_and_named(page, service, how):
    files = {
        "clean.txt": human_text(400).encode(),
        "<b>.docx": as_docx(service.text),
        "broken.pdf": b"%PDF-x",
        "rows.csv": as_csv(["id", "text"], ["T-1", service.text]),
    }
    open_as(page, service)
    if how == "dropped":
        drop(page.locator("body"), files)
    else:
        chosen = [{"name": name, "mimeType": "", "buffer": data} for name, data in files.items()]
        page.get_by_label("Or a file").set_input_files(chosen)
    expect(page.locator(".chosen li")).to_have_text(list(files))
    page.get_by_role("button", name="Check").click()
    expect(first_line(page)).to_have_text("3 of 4 texts checked")
    expect(summaries(page)).to_contain_text(
        [
            "No evidence clean.txt: No evidence",
            "From our AI <b>.docx: Generated for alice",
            "Not checked broken.pdf: It is a corrupt PDF.",
            "From our AI rows.csv, row 2 (T-1): Generated for alice",
        ]
    )
    assert [row["file"] for row in results_of(page)[1]] == list(files)


def test_too_many_files_are_refused_and_none_is_passed_over(page, service):
    open_as(page, service)
    drop(page.locator("body"), {f"{n}.txt": b"A text." for n in range(51)})
    page.get_by_role("button", name="Check").click()
    expect(page.get_by_role("alert")).to_contain_text("51 files, and the limit is 50")


def test_a_dropped_folder_is_explained(page, service, tmp_path):
    open_as(page, service)
    (tmp_path / "a.txt").write_text("A text.")
    data = {"items": [], "files": [str(tmp_path)], "dragOperationsMask": 1}
    session = page.context.new_cdp_session(page)
    for kind in ("dragEnter", "dragOver", "drop"):
        session.send("Input.dispatchDragEvent", {"type": kind, "x": 600, "y": 90, "data": data})
    expect(page.get_by_role("alert")).to_contain_text("A folder cannot be sent")


def test_the_verify_page_is_given_every_dropped_file(page, service):
    open_as(page, service, "/verify")
    drop(page.locator("h1"), {"a.jws": b"a", "b.pdf": b"b"})
    names = page.locator("#file").evaluate("input => [...input.files].map(file => file.name)")
    assert names == ["a.jws", "b.pdf"]


def test_a_help_desks_export_is_cleared_numbered_and_downloaded(page, service, tmp_path):
    table = as_csv(
        ["Tickets in May"],
        ["Ticket ID", "subject", "text"],
        ["=1+1", SUBJECT, human_text(400)],
        [],
        ["T-2", "Hello", service.text],
        ["T-3", service.text, "See the subject."],
    )
    open_as(page, service)
    check_file(page, service, "May tickets.csv", table)
    expect(summaries(page)).to_contain_text(
        ["Row 3 (=1+1): No evidence", "Row 5 (T-2): Generated for alice", "Row 6 (T-3): Holds text"]
    )
    expect(page.locator(".banner").first).to_contain_text("title above the header in row 2")

    name, rows = results_of(page)
    assert re.fullmatch(r"results-May-tickets-\d{4}-\d\d-\d\d\.csv", name)
    assert [(it["row"], it["id"], it["result"], it["generated_for"]) for it in rows] == [
        ("3", "'=1+1", "No evidence", ""),
        ("5", "T-2", "From our AI", "alice"),
        ("6", "T-3", "From our AI", "alice"),
    ]
    assert rows[2]["where"] == "column 'subject'"

    row = page.locator("details.row").nth(1)
    row.locator("summary").click()
    signed = download(row, "Download the signed result", tmp_path / "row.jws")
    result = verify_signed(signed, service.provenance.public_keys()).statement["result"]
    assert "This result covers only row 5 of the file." in result["reading"]["notes"]


def test_the_download_blames_nobody_for_a_lead_and_tells_a_detector_no_name(page, service):
    text = human_text(200)
    import_reply(service.provenance.for_tenant("old-batch"), text, user_id="@olga")
    table = as_csv(["text"], [text])
    open_as(page, service, tenant="old-batch")
    check_file(page, service, "a.csv", table)
    [row] = results_of(page)[1]
    assert (row["result"], row["generated_for"]) == ("Only a lead", "")
    assert (row["lead_only_went_to"], row["time"]) == ("'@olga", "2024-03-05 09:30:00+00:00")
    assert row["imported_on"] > row["time"]

    open_as(page, service, role="detector", tenant="old-batch")
    check_file(page, service, "a.csv", table)
    expected = {"file": "a.csv", "row": "2", "id": "", "result": "Only a lead", "notes": ""}
    assert results_of(page)[1] == [expected]
