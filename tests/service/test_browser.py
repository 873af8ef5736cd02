import pytest
from playwright.sync_api import expect

from bimark_provenance import verify_signed
from tests.support.assistant import answer
from tests.support.browser import chromium
from tests.support.files import as_docx
from tests.support.history import HOSTILE_TAGS, HOSTILE_USER
from tests.support.writer import human_text, write

MARKUP = "</textarea><script>alert(3)</script><img src=x onerror=alert(4)> =1+1 "

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser, service):
    """Any dialog, console error or request to another site fails the test."""
    page, faults = browser.new_page(), []
    page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
    page.on(
        "console",
        lambda m: m.type == "error" and "status of 40" not in m.text and faults.append(m.text),
    )
    page.on(
        "request",
        lambda r: r.url.startswith((service.url, "data:", "file:")) or faults.append(r.url),
    )
    yield page
    page.close()
    assert faults == []


def sign_in(page, service, role, tenant="default"):
    page.goto(service.url)
    expect(page.get_by_label("Access token")).to_be_focused()
    page.keyboard.insert_text(
        service.provenance.for_tenant(tenant).create_token("<i>tester</i>", role)
    )
    page.keyboard.press("Enter")
    expect(page.get_by_label("Text", exact=True)).to_be_focused()


def tab_to(page, name):
    for _ in range(20):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.textContent") == name:
            return page.keyboard.press("Enter")
    raise AssertionError(f"The keyboard never reached {name!r}.")


def test_an_auditor_checks_a_text_by_keyboard_and_downloads_the_result(page, service, tmp_path):
    sign_in(page, service, "auditor")
    page.keyboard.insert_text(MARKUP + service.text)
    tab_to(page, "Check")
    expect(page.get_by_role("heading", level=1)).to_have_text("Traced by its watermark")
    for fact in ("alice", "Watermark", "At most one in a trillion", MARKUP.strip()):
        expect(page.locator(".match")).to_contain_text(fact)
    assert page.locator(".text mark").all_inner_texts() == [service.text.strip()]

    with page.expect_download() as download:
        tab_to(page, "Download the signed result")
    download.value.save_as(tmp_path / "result.jws")
    statement = verify_signed(tmp_path / "result.jws", service.provenance.public_keys()).statement
    assert statement["result"]["matches"][0]["record"]["user_id"] == "alice"


def test_an_attribution_by_wording_and_each_kind_of_lead_read_differently(page, service):
    ours = service.provenance.for_tenant("wording")
    traced, recital = answer(ours, marked=False)[1], answer(ours, "bob", "Recite.", choices=1)[1]
    greedy = write(ours, "carol", unmarked_reason="greedy")[1]
    sign_in(page, service, "auditor", "wording")

    def check(text, weak_leads=False):
        page.goto(service.url)
        page.get_by_label("Text", exact=True).fill(text)
        page.get_by_label("Also show weak leads").set_checked(weak_leads)
        page.get_by_role("button", name="Check").click()
        return page.locator("main")

    expect(check(traced)).to_contain_text("Traced by its wording")
    expect(check(greedy)).to_contain_text("A lead with no bound")
    expect(page.get_by_role("heading", level=1)).to_contain_text("only a lead")
    expect(check(recital + human_text(100))).to_contain_text("1 weaker lead(s) were withheld")
    expect(page.locator("main")).not_to_contain_text("bob")
    for fact in ("A weak lead", "bob", "It could well be chance"):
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
    sign_in(page, service, "detector")
    page.get_by_label("Or a file").set_input_files(
        {"name": "<b>.pdf", "mimeType": "", "buffer": b"%PDF-x"}
    )
    page.get_by_role("button", name="Check").click()
    expect(page.get_by_role("alert")).to_have_text("<b>.pdf: It is a corrupt PDF.")


def test_records_and_reports_keep_hostile_names_as_text(page, service, tmp_path):
    sign_in(page, service, "auditor")
    page.get_by_role("link", name="Records").click()
    page.get_by_label("User id").fill(HOSTILE_USER)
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
    with page.expect_download() as download:
        page.get_by_role("button", name="Download the report").click()
    download.value.save_as(tmp_path / "report.html")

    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_label("Access token")).to_be_visible()

    page.goto((tmp_path / "report.html").as_uri())
    expect(page.get_by_role("cell", name=HOSTILE_USER)).to_have_count(1)
    expect(page.get_by_role("heading", name="was not watermarked")).to_be_in_viewport()
    assert page.locator("svg rect").count() >= 3
    assert page.locator("img, script, b:text-is('greedy')").count() == 0
