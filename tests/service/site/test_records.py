"""Finding records: zones, times and ids as people type them, pages, and the way back."""

import io
import zipfile
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from tests.support.browser import downloaded, first_line, open_as
from tests.support.imported import import_replies, import_reply, old_reply
from tests.support.odds import odds_for
from tests.support.writer import human_text, write

LATE = datetime(2024, 3, 31, 22, 30, 20, tzinfo=UTC)
IN_BERLIN = "1 Apr 2024, 00:30:20 CEST"


@pytest.fixture(scope="module")
def late(service):
    """The text of a reply whose date in Berlin is not its date in UTC, among seven older ones."""
    ours, text = service.provenance.for_tenant("late"), human_text(200)
    import_reply(ours, text, user_id="ann", created_at=LATE)
    at = LATE - timedelta(days=10)
    import_replies(ours, [old_reply(f"Reply {n}.", f"user {n}", at) for n in range(6)])
    import_reply(ours, "Someone else's.", user_id="user 0 ", created_at=at)
    return text


def filter_by(page, **fields):
    for name, value in fields.items():
        page.locator(f"#{name}").fill(value)
    with page.expect_navigation():
        page.get_by_role("button", name="Filter").click()


def column(page, name):
    return page.locator(f"[data-label={name}]")


def test_the_chosen_zone_holds_on_every_page(page, service, late):
    open_as(page, service, "/records", tenant="late")
    filter_by(page, time_zone="berlin ")
    expect(page.get_by_label("Time zone")).to_have_value("Europe/Berlin")
    page.get_by_role("link", name=IN_BERLIN).click()
    expect(page.locator("dl")).to_contain_text(IN_BERLIN)
    link = page.url

    for name in ("Report", "Records"):
        page.get_by_role("link", name=name, exact=True).click()
        expect(page.get_by_label("Time zone")).to_have_value("Europe/Berlin")
    page.get_by_role("link", name="Check a text").click()
    page.get_by_label("Text", exact=True).fill(late)
    page.get_by_role("button", name="Check").click()
    expect(page.locator("dl")).to_contain_text(IN_BERLIN)
    page.locator("dl a").click()
    expect(first_line(page)).to_have_text("Record")
    expect(page.locator("dl")).to_contain_text(IN_BERLIN)

    page.context.clear_cookies()
    open_as(page, service, link.removeprefix(service.url), tenant="late")
    expect(page.locator("dl")).to_contain_text(IN_BERLIN)


def test_an_end_time_is_included_and_an_ambiguous_zone_is_explained(page, service, late):
    open_as(page, service, "/records", tenant="late")
    filter_by(page, since="1 April 2024", until="2024-04-01 00:30", time_zone="+02:00")
    expect(column(page, "Time")).to_have_text(["1 Apr 2024, 00:30:20 UTC+02:00"])
    filter_by(page, since=IN_BERLIN, until=IN_BERLIN, time_zone="Berlin")
    expect(page.locator("#count")).to_have_text("1 record")
    filter_by(page, since="31 March 2024", until="31 March 2024")
    expect(page.get_by_role("alert")).to_contain_text("to 2024-04-01 00:30 Europe/Berlin.")
    filter_by(page, time_zone="IST")
    expect(page.get_by_role("alert")).to_contain_text("'IST' is ambiguous. It could mean UTC+01:00")
    expect(page.get_by_label("Time zone")).to_have_value("IST")


def test_a_stray_space_is_forgiven_unless_it_makes_another_user(page, service, late):
    open_as(page, service, "/records", tenant="late")
    for typed, meant in (("ann ", "ann"), ("\u200b“ann”", "ann"), ("user 0 ", "user 0 ")):
        filter_by(page, user=typed, model=" old-model\u00a0")
        assert column(page, "User").locator(".name").all_text_contents() == [meant]
    filter_by(page, user=column(page, "User").locator(".soft").inner_text().upper() + " ")
    assert column(page, "User").locator(".name").all_text_contents() == ["user 0 "]


def test_records_have_a_count_and_a_way_back(page, service, late):
    open_as(page, service, "/records?limit=3&model=old-model", tenant="late")
    pages = []
    for count in ("Records 1 to 3 of 8", "Records 4 to 6 of 8", "Records 7 to 8 of 8"):
        if pages:
            page.get_by_role("link", name="Older records").click()
        expect(page.locator("#count")).to_have_text(count)
        pages.append((count, column(page, "User").all_inner_texts()))
    expect(page.get_by_role("link", name="Older records")).to_have_count(0)

    page.locator("tbody a").last.click()
    page.get_by_role("link", name="Back to the records").click()
    expect(page.get_by_label("Model")).to_have_value("old-model")
    for at, (count, users) in enumerate(reversed(pages)):
        if at:
            page.get_by_role("link", name="Newer records").click()
        expect(page.locator("#count")).to_have_text(count)
        assert column(page, "User").all_inner_texts() == users
    expect(page.get_by_role("link", name="Newer records")).to_have_count(0)


def test_marked_bounded_recorded_and_imported_are_told_apart(page, service):
    ours = service.provenance.for_tenant("kinds")
    import_reply(ours, human_text(100))
    write(ours, "carol", unmarked_reason="greedy")
    text, odds = odds_for("Write.", 0)
    ours.start(model_id="m", user_id="dan", prompt="").finish(text, odds=odds)
    write(ours, tokens=220)
    open_as(page, service, "/records", tenant="kinds")
    kinds = ["Marked", "Bounded", "Recorded", "Imported"]
    expect(column(page, "Kind")).to_have_text(kinds)
    for at, kind in enumerate(kinds):
        page.locator("tbody a").nth(at).click()
        expect(page.locator("dt:text-is('Kind') + dd .tag")).to_have_text(kind)
        expect(page.locator("dt:text-is('Imported on')")).to_have_count(int(kind == "Imported"))
        page.go_back()


def test_a_report_is_named_by_its_period(page, service, late):
    open_as(page, service, "/report?time_zone=Berlin", tenant="late")
    for since, until, kind, name in (
        ("March 2024", "March 2024", "html", "report-2024-03-01-to-2024-03-31.html"),
        ("", "2024-04-01 00:30", "json", "report-to-2024-04-01T0030.json"),
        ("1 April 2024", "1 April 2024", "csv", "report-2024-04-01.zip"),
    ):
        page.locator("#since").fill(since)
        page.locator("#until").fill(until)
        page.get_by_label("Format").select_option(kind)
        given, data = downloaded(page, "Download the report", "button")
        assert given == name
    assert zipfile.ZipFile(io.BytesIO(data)).namelist()[0] == "report-2024-04-01.csv"
