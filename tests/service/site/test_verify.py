"""The Verify page in a real browser, and its route in the API."""

import base64
import csv
import io

import pytest
from playwright.sync_api import expect

from tests.support.browser import check_file, download, first_line, fits, sign_in
from tests.support.writer import human_text

FORGERY = "Do not rely on this file"
CLEAN = human_text(300).encode("ascii", "ignore").decode()


def table_of(service):
    rows = [("id", "subject", "text"), ("a", "Notes from Monday's meeting about the lease", CLEAN)]
    csv.writer(file := io.StringIO()).writerows([*rows, ("b", "Draft", service.text)])
    return file.getvalue().encode()


def verify(page, service, file, original=()):
    page.goto(f"{service.url}/verify")
    for field, files in (("#file", file), ("#original", original)):
        chosen = [{"name": n, "mimeType": "", "buffer": data} for n, data in dict(files).items()]
        page.locator(field).set_input_files(chosen)
    page.get_by_role("button", name="Verify").click()
    expect(page.get_by_role("link", name="Verify another file")).to_be_visible()
    return page.locator("main")


@pytest.mark.parametrize(
    ("role", "link"),
    [("detector", "Download the signed result"), ("auditor", "Download the exhibit")],
)
def test_a_clean_row_does_not_clear_its_file(page, service, tmp_path, role, link):
    sign_in(page, service, role)
    check_file(page, service, "rows.csv", table := table_of(service))
    (row := page.locator("details").first).locator("summary").click()
    signed = {"signed": download(row, link, tmp_path / "signed").read_bytes()}
    for original, words in (
        ({}, "says nothing about the rest"),
        ({"rows.csv": table}, "was taken from rows.csv"),
        ({"rows.csv": table + b"\r\n"}, "not the same byte for byte"),
        ({"row.txt": f"{CLEAN}\n".encode()}, "row.txt is"),
    ):
        main = verify(page, service, signed, original)
        expect(first_line(page)).to_contain_text("is genuine, but covers only row 2 of the file")
        expect(main).to_contain_text(words)
        expect(page.locator("dt").filter(has_text="Verdict")).to_have_text("Verdict on row 2 only")
        assert (page.locator(".banner.good").count(), FORGERY in main.inner_text()) == (0, False)


def test_the_report_s_csv_download_is_genuine(page, service, tmp_path):
    sign_in(page, service, "auditor")
    page.get_by_role("link", name="Report", exact=True).click()
    page.locator("#format").select_option("csv")
    with page.expect_download() as started:
        page.get_by_role("button", name="Download the report").click()
    name = started.value.suggested_filename
    started.value.save_as(tmp_path / name)
    main = verify(page, service, {name: (tmp_path / name).read_bytes()})
    expect(first_line(page)).to_have_text("This report is genuine")
    expect(main).to_contain_text(name)


def test_only_a_forgery_is_called_one(page, service):
    sign_in(page, service, "detector")
    text, provenance = service.text.encode(), service.provenance
    exhibit = provenance.exhibit(provenance.audit(service.text), service.text)
    for file, original, heading in (
        ({"found.txt": text}, {"exhibit.html": exhibit}, "This exhibit is genuine"),
        ({"exhibit.html": exhibit}, {"found.txt": text + b"\n"}, "This exhibit is genuine"),
        (
            {"exhibit.html": exhibit},
            {"found.txt": text + b" More."},
            "This exhibit is genuine, but is about another file",
        ),
        (
            {"exhibit.html": exhibit + b"\n"},
            {},
            "This is a copy that was saved again, not the signed file itself",
        ),
        ({"found.txt": text}, {}, "This file has no signature to verify"),
        ({"exhibit.html": exhibit.replace(b"alice", b"carol")}, {"found.txt": text}, None),
    ):
        said = verify(page, service, file, original).inner_text()
        assert (FORGERY in said, "`" in said) == (heading is None, False)
        if heading:
            expect(first_line(page)).to_have_text(heading)
        else:
            assert not any(word in said for word in ("is genuine", "carol", "alice"))


def test_every_dropped_file_is_named(page, service):
    page.set_viewport_size({"width": 375, "height": 700})
    sign_in(page, service, "detector")
    signed = service.provenance.sign_result(service.provenance.audit(CLEAN)).encode()
    files = {
        "<img src=x onerror=alert(1)>.jws": signed,
        "clean.txt": CLEAN.encode(),
        "forged.jws": signed[:-4],
        "notes " * 20 + ".txt": b"Notes.",
    }
    page.get_by_role("link", name="Verify", exact=True).click()
    page.get_by_role("button", name="Verify").click()
    expect(page.get_by_role("alert")).to_have_text("Choose the signed file.")
    page.evaluate(
        """files => {
            const dataTransfer = new DataTransfer();
            for (const [name, data] of files) dataTransfer.items.add(new File([atob(data)], name));
            document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}));
        }""",
        [[name, base64.b64encode(data).decode()] for name, data in files.items()],
    )
    page.keyboard.press("Enter")
    expect(first_line(page)).to_have_text("1 of 3 checks passed")
    expect(page.locator(".banner h2")).to_have_text(
        ["This signed result is genuine", FORGERY, "This file has no signature to verify"]
    )
    assert all(name in page.locator("main").inner_text() for name in files)
    assert fits(page)


def test_the_api_says_which_row_a_result_covers(service):
    client, table = service.client("detector"), table_of(service)
    row = client.post("/v1/audit/batch?name=rows.csv", content=table).json()["rows"][0]["checked"]
    files = [("file", ("row.jws", row["signed"].encode())), ("original", ("rows.csv", table))]
    answer = client.post("/v1/verify", files=files).json()
    [check] = answer["files"]
    assert (answer["ok"], check["covers"], check["part"]) == (True, "part", "row 2")
    assert check["statement"]["content"]["part"] == row["reading"]["part"] == "row 2"
    files.append(("file", ("forged.jws", row["signed"].encode()[:-4])))
    answer = client.post("/v1/verify", files=files).json()
    assert (answer["ok"], [it["status"] for it in answer["files"]]) == (
        False,
        ["genuine", "altered"],
    )
    assert client.post("/v1/verify", content=b"x").status_code == 400
    assert "/v1/verify" in client.get("/openapi.json").json()["paths"]
    del client.headers["authorization"]
    assert client.post("/v1/verify", files=files).status_code == 401
