"""The report in a real browser: on a phone, and on paper."""

import pytest

from tests.support.browser import chromium
from tests.support.every_kind import fill_with_every_kind

#: Inside the margins of a sheet of A4.
PAPER_PIXELS = 680


@pytest.mark.slow
def test_a_report_fits_a_phone_and_loses_no_column_on_paper(provenance, tmp_path):
    fill_with_every_kind(provenance)
    provenance.report(time_zone="Europe/Berlin").save(path := tmp_path / "report.html")
    with chromium() as browser:
        page = browser.new_page()
        page.goto(path.as_uri())
        for media, width in (("screen", 360), ("print", PAPER_PIXELS)):
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") == width, media
        kinds = page.locator("#kinds tbody th").all_inner_texts()
        assert kinds == ["Marked", "Bounded", "Recorded", "Imported"]
        assert "No file was labelled." in page.locator(".duty").first.inner_text()
