import hashlib
import json
import re

import pytest
from playwright.sync_api import expect

from bimark_provenance import verify_signed
from tests.support.assistant import answer
from tests.support.browser import check_file, download, first_line, fits, open_as, sign_in, tab_to
from tests.support.files import as_docx, as_mail, as_pdf
from tests.support.history import HOSTILE_TAGS, HOSTILE_USER
from tests.support.odds import odds_for
from tests.support.writer import human_text, write

MARKUP = "</textarea><script>alert(3)</script><img src=x onerror=alert(4)> =1+1 "


def test_an_auditor_checks_a_text_by_keyboard_and_downloads_the_result(page, service, tmp_path):
    sign_in(page, service, "auditor")
    page.keyboard.insert_text(MARKUP + service.text)
    tab_to(page, "Check")
    expect(first_line(page)).to_contain_text("Holds text generated for alice by main on ")
    for fact in ("alice", "Its watermark", MARKUP.strip()):
        expect(page.locator(".match").first).to_contain_text(fact)
    assert page.locator(".text mark").all_inner_texts() == [service.text.strip()]

    with page.expect_download() as started:
        tab_to(page, "Download the signed result")
    started.value.save_as(tmp_path / "result.jws")
    statement = verify_signed(tmp_path / "result.jws", service.provenance.public_keys()).statement
    assert statement["result"]["matches"][0]["record"]["user_id"] == "alice"


def test_an_auditor_sees_what_differs_and_a_detector_does_not(page, service):
    ours, reply = service.provenance.for_tenant("edits"), f"We will not do <b>that</b>. {MARKUP}"
    recording = ours.start(model_id="m", user_id="alice", prompt="")
    text, odds = odds_for("Write.", 0)
    recording.finish(reply + text, odds=[(reply, {reply: 1.0}), *odds])
    for role in ("auditor", "detector"):
        page.context.clear_cookies()
        sign_in(page, service, role, "edits")
        page.keyboard.insert_text(f"We will do <b>that</b>. 🔪{text}")
        tab_to(page, "Check")
        expect(first_line(page)).to_contain_text("alice" if role == "auditor" else "our AI")
        shown = [page.locator(f".redline {tag}").all_inner_texts() for tag in ("del", "ins")]
        assert shown == ([["not", MARKUP.strip()], ["🔪"]] if role == "auditor" else [[], []])
        assert ("onerror" in page.content()) == (role == "auditor")
        assert "🔪" not in "".join(page.locator(".text mark").all_inner_texts())


def test_an_attribution_by_wording_and_each_kind_of_lead_read_differently(page, service):
    ours = service.provenance.for_tenant("wording")
    traced, recital = answer(ours, marked=False)[1], answer(ours, "bob", "Recite.", choices=1)[1]
    greedy = write(ours, "carol", unmarked_reason="greedy")[1]
    open_as(page, service, role="auditor", tenant="wording")

    def check(text, weak_leads=False):
        page.goto(service.url)
        page.get_by_label("Text", exact=True).fill(text)
        page.get_by_label("Also show weak leads").set_checked(weak_leads)
        page.get_by_role("button", name="Check").click()
        return page.locator("main")

    expect(check(traced)).to_contain_text("Its wording")
    expect(check(greedy)).to_contain_text("A lead with no bound")
    expect(page.get_by_role("heading", level=1)).to_contain_text("only a lead")
    expect(check(recital + human_text(100))).to_contain_text("1 weaker lead(s) were withheld")
    expect(page.locator("main")).not_to_contain_text("bob")
    for fact in ("A weak lead", "bob", "it could well be chance"):
        expect(check(recital + human_text(100), weak_leads=True)).to_contain_text(fact)


def test_a_detector_drops_a_file_and_sees_no_identity(page, service):
    sign_in(page, service, "detector")
    page.evaluate(
        """bytes => {
            const dataTransfer = new DataTransfer();
            dataTransfer.items.add(new File([new Uint8Array(bytes)], "letter.docx"));
            document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}));
        }""",
        list(as_docx(service.text)),
    )
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", level=1)).to_have_text("This text comes from our AI")
    assert "alice" not in page.content()
    assert page.locator("mark").count() == page.get_by_role("link", name="Records").count() == 0


def test_an_unreadable_file_is_explained(page, service):
    open_as(page, service, role="detector")
    check_file(page, service, "<b>.pdf", b"%PDF-x")
    expect(page.get_by_role("alert")).to_have_text("<b>.pdf: It is a corrupt PDF.")


def test_records_and_reports_keep_hostile_names_as_text(page, service, tmp_path):
    open_as(page, service, role="auditor")
    page.get_by_role("link", name="Records").click()
    page.get_by_label("User id or pseudonym").fill(HOSTILE_USER)
    page.keyboard.press("Enter")
    expect(page.get_by_role("cell", name=HOSTILE_USER)).to_have_count(2)
    page.locator("tbody a").last.click()
    expect(page.locator("dl")).to_contain_text(": ".join(*HOSTILE_TAGS.items()))

    page.get_by_role("link", name="Report").click()
    page.get_by_label("From").fill("03/04/2026")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("day first or month first")
    page.get_by_label("From").fill("yesterday")
    page.get_by_label("Show user ids").check()
    with page.expect_download() as started:
        page.get_by_role("button", name="Download the report").click()
    started.value.save_as(tmp_path / "report.html")

    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_label("Access token")).to_be_visible()

    page.goto((tmp_path / "report.html").as_uri())
    expect(page.get_by_role("cell", name=HOSTILE_USER)).to_have_count(1)
    expect(page.get_by_role("heading", name="was not watermarked")).to_be_in_viewport()
    assert page.locator("svg rect").count() >= 3
    assert page.locator("img, script, b:text-is('greedy')").count() == 0


@pytest.mark.parametrize("width", [375, 1280])
def test_an_exhibit_goes_from_the_result_page_to_the_verify_page(page, service, tmp_path, width):
    page.set_viewport_size({"width": width, "height": 700})
    open_as(page, service, role="auditor")
    (original := tmp_path / "found.pdf").write_bytes(as_pdf(service.text))
    check_file(page, service, original.name, original.read_bytes())
    expect(first_line(page)).to_contain_text("for alice by main on ")
    expect(first_line(page)).to_be_in_viewport(ratio=1)
    expect(page.get_by_text("Chance of a false match")).to_have_count(1)
    expect(page.locator("dl")).to_contain_text("page 1")
    assert fits(page)
    assert "alice" not in page.title()
    exhibit = download(page.locator("main"), "Download the exhibit", tmp_path / "exhibit.html")

    def verify(**files):
        page.get_by_role("link", name="Verify", exact=True).click()
        for name, path in files.items():
            page.locator(f"#{name}").set_input_files(path)
        page.get_by_role("button", name="Verify").click()
        return page.locator("main")

    expect(verify(file=exhibit, original=original)).to_contain_text("This exhibit is genuine")
    expect(page.locator("dl")).to_contain_text("user alice")
    assert fits(page)
    (forged := tmp_path / "forged.html").write_bytes(exhibit.read_bytes().replace(b"alice", b"bob"))
    expect(verify(file=forged)).to_contain_text("changed after it was signed")
    expect(verify(file=exhibit, original=forged)).to_contain_text("about another file")

    page.goto(exhibit.as_uri())
    expect(page.locator("main")).to_contain_text(hashlib.sha256(original.read_bytes()).hexdigest())
    assert " ".join(page.locator("mark").all_inner_texts()).split() == service.text.split()
    assert fits(page)


def test_back_and_reload_keep_a_result_until_signing_out(page, service):
    sign_in(page, service, "auditor")
    page.keyboard.insert_text(MARKUP + service.text)
    page.get_by_role("button", name="Check").click()
    expect(first_line(page)).to_contain_text("alice")
    shown, address, methods = page.locator("main").inner_html(), page.url, set()
    page.on("request", lambda request: methods.add(request.method))
    page.locator("dl a").click()
    expect(first_line(page)).to_have_text("Record")
    for move in (page.go_back, page.reload):
        move()
        expect(first_line(page)).to_contain_text("alice")
        assert page.locator("main").inner_html() == shown
    assert methods == {"GET"}

    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_label("Access token")).to_be_visible()
    assert "alice" not in page.evaluate("JSON.stringify(sessionStorage)")
    sign_in(page, service, "detector")
    page.goto(address)
    expect(first_line(page)).to_have_text("This result is not kept here")


@pytest.mark.parametrize("role", ["auditor", "detector"])
def test_a_negative_result_shows_what_was_and_was_not_read(page, service, role):
    open_as(page, service, role=role)
    text = human_text(400)
    check_file(page, service, "a.eml", as_mail(text))
    expect(first_line(page)).to_have_text("No evidence that our AI wrote this")
    expect(page.get_by_role("region", name="The text that was read")).to_contain_text(text)
    expect(page.locator("main")).to_contain_text(re.compile(r"\d+ words \([\d,]+ characters\)"))
    check_file(page, service, "a.eml", as_mail(text, attachment=("<b>.pdf", b"%PDF-x")))
    expect(first_line(page)).to_have_text("Not cleared: part of the file was not read")
    expect(page.get_by_role("listitem").filter(has_text="corrupt PDF")).to_contain_text("<b>.pdf")


def test_a_batch_is_shown_row_by_row(page, service, tmp_path):
    page.set_viewport_size({"width": 375, "height": 700})
    open_as(page, service, role="auditor")
    lines = [json.dumps({"id": "<b>", "text": t}) for t in (human_text(400), service.text)] + ["{"]
    check_file(page, service, "rows.jsonl", "\n".join(lines).encode())
    expect(first_line(page)).to_have_text("2 of 3 rows checked")
    expect(page.locator("details summary")).to_contain_text(
        ["Row 1 (<b>): No evidence", "Row 2 (<b>): Generated for alice", "Line 3 is not valid JSON"]
    )
    row = page.locator("details").first
    row.locator("summary").click()
    assert fits(page)
    signed = download(row, "Download the signed result", tmp_path / "row.jws")
    result = verify_signed(signed, service.provenance.public_keys()).statement["result"]
    assert "This result covers only row 1 of the file." in result["reading"]["notes"]


def test_records_fit_a_phone_and_a_filter_that_selects_nothing_is_an_error(page, service):
    page.set_viewport_size({"width": 375, "height": 700})
    open_as(page, service, role="auditor")
    page.get_by_role("link", name="Records").click()
    expect(page.locator("tbody tr")).to_have_count(7)
    assert fits(page)
    pseudonym = service.provenance.records(user_id="alice")[0].pseudonym
    page.get_by_label("User id or pseudonym").fill(pseudonym)
    page.keyboard.press("Enter")
    expect(page.locator("[data-label=Traceable]")).to_have_text(
        ["No: too short or predictable", "Yes, by watermark"]
    )
    for path in ("/records?model=mai", "/report?format=html&model=mai"):
        page.goto(service.url + path)
        expect(page.get_by_role("alert")).to_contain_text("Did you mean 'main'?")
        assert fits(page)


def test_a_browser_that_cannot_keep_a_result_says_so(page, service):
    open_as(page, service, role="detector")
    page.add_init_script("Storage.prototype.setItem = () => { throw new Error('Full') }")
    check_file(page, service, "a.txt", service.text.encode())
    expect(first_line(page)).to_have_text("This text comes from our AI")
    expect(page.locator("main")).to_contain_text("could not keep this result")
