"""What the pages look like and say, whatever they are about."""

import re

import pytest
from playwright.sync_api import expect
from starlette.testclient import TestClient

from bimark_provenance.documents import advice
from bimark_provenance.service import create_app
from tests.support.browser import (
    check_file,
    downloaded,
    first_line,
    fits,
    open_as,
    set_text_size,
)
from tests.support.files import as_image, as_zip, picture
from tests.support.writer import human_text, write

FOR_OPERATORS = re.compile(
    r"--[a-z]|`|\bbimark [a-z]|BIMARK_|pip install|record-only|no_evidence|query\.|: None|\{'"
)


def test_a_long_text_opens_at_its_match(page, service):
    text = f"{human_text(1500)}\n\n{service.text}"
    page.set_viewport_size({"width": 1280, "height": 700})
    open_as(page, service)

    def match_is_at_the_top_of_its_box():
        box = page.get_by_role("region", name="match 1 highlighted")
        expect(box).not_to_have_js_property("scrollTop", 0)
        top = box.locator("mark").first.bounding_box()["y"] - box.bounding_box()["y"]
        return 0 < top < box.bounding_box()["height"] / 2

    check_file(page, service, "long.txt", text.encode())
    assert match_is_at_the_top_of_its_box()
    expect(first_line(page)).to_be_in_viewport(ratio=1)
    expect(page.locator("main")).to_contain_text("The result for long.txt")
    assert re.fullmatch(r"exhibit-long-[\d-]{10}\.html", downloaded(page, "the exhibit")[0])
    page.reload()
    assert match_is_at_the_top_of_its_box()

    quoted = text.replace('"', '""')
    check_file(page, service, "long.csv", f'text\n"{quoted}"'.encode())
    page.locator("details.row > summary").click()
    assert match_is_at_the_top_of_its_box()


def test_an_error_goes_once_it_has_been_put_right(page, service):
    open_as(page, service, "/report?format=json&since=03/04/2026")
    expect(page.get_by_role("alert")).to_be_visible()
    page.get_by_label("From").fill("yesterday")
    downloaded(page, "Download the report", "button")
    expect(page.get_by_role("alert")).to_have_count(0)

    check_file(page, service, "a.pdf", b"%PDF-x")
    expect(page.get_by_role("alert")).to_be_visible()
    page.get_by_label("Or a file").set_input_files({"name": "b", "mimeType": "", "buffer": b"b"})
    expect(page.get_by_role("alert")).to_have_count(0)


def test_the_pages_name_no_flag_and_no_raw_code(page, service):
    open_as(page, service)
    records = [f"/records/{record.id}" for record in service.provenance.records()]
    for path in ("/", "/records", "/report", "/verify", "/records?limit=many", *records):
        page.goto(service.url + path)
        assert not FOR_OPERATORS.findall(page.locator("main").inner_text()), path

    for name, data, column in (
        ("a.csv", b"id,body\n1,one", "text"),
        ("a.csv", b"text\n" + b"A row.\n" * 501, ""),
    ):
        page.goto(service.url)
        page.get_by_text("Options for files").click()
        page.get_by_label("Column to check").fill(column)
        page.get_by_label("Or a file").set_input_files(
            {"name": name, "mimeType": "", "buffer": data}
        )
        page.get_by_role("button", name="Check").click()
        assert not FOR_OPERATORS.findall(page.get_by_role("alert").inner_text())


@pytest.mark.parametrize(
    "message",
    [
        *advice.NO_OCR.values(),
        advice.ILLEGIBLE,
        advice.over_limit("60 seconds of processor time", "BIMARK_READ_SECONDS"),
    ],
)
def test_a_readers_advice_to_the_operator_is_left_off_a_page(message):
    assert FOR_OPERATORS.search(message)
    assert not FOR_OPERATORS.search(advice.without_advice(message))


@pytest.mark.parametrize("names", [["a.png"], ["a.zip"], ["a.png", "a.txt"]])
def test_a_page_says_that_ocr_is_off_without_naming_the_setting(provenance, monkeypatch, names):
    monkeypatch.setenv("BIMARK_OCR", "off")
    write(provenance)
    contents = {"a.png": as_image(picture("Some words")), "a.txt": b"Some words"}
    contents["a.zip"] = as_zip(contents)
    headers = {"authorization": f"Bearer {provenance.create_token('Ann', 'auditor')}"}
    with TestClient(create_app(provenance), headers=headers) as client:
        html = client.post("/", files=[("file", (name, contents[name])) for name in names]).text
    assert "this service has switched off" in html
    assert "BIMARK_OCR" not in html


def test_an_encoding_can_be_named(page, service):
    open_as(page, service)
    page.get_by_text("Options for files").click()
    page.get_by_label("Encoding").fill("koi8-r")
    file = {"name": "a.txt", "mimeType": "", "buffer": "Да".encode("koi8-r")}
    page.get_by_label("Or a file").set_input_files(file)
    page.get_by_role("button", name="Check").click()
    expect(page.get_by_role("region", name="The text that was read")).to_have_text("Да")


@pytest.mark.parametrize("width", [320, 375])
def test_every_page_fits_a_phone_with_text_twice_as_large(page, service, width):
    page.set_viewport_size({"width": width, "height": 700})
    set_text_size(page, 200)
    open_as(page, service)
    expect(page.locator("body")).to_have_css("font-size", "30px")
    expect(page.get_by_label("Text", exact=True)).to_be_focused()
    page.evaluate("scrollTo(0, 0)")
    for link in page.get_by_role("navigation", name="Main").get_by_role("link").all():
        expect(link).to_be_in_viewport(ratio=1)
    expect(page.get_by_role("button", name="Sign out")).to_be_in_viewport(ratio=1)
    record = service.provenance.records(user_id="alice")[0]
    for path in ("/", "/records", f"/records/{record.id}", "/report", "/verify"):
        page.goto(service.url + path)
        assert fits(page), path
    for name in ("a.txt", "a.csv"):
        check_file(page, service, name, f'text\n"{service.text}"'.encode())
        expect(page.locator(".banner").first).to_be_visible()
        page.evaluate("document.querySelector('details.row')?.setAttribute('open', '')")
        assert fits(page), name
