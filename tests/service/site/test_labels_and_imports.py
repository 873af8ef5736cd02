"""The site reports a file's label and an imported record."""

import pytest
from playwright.sync_api import expect

from tests.support.browser import check_file, first_line, sign_in
from tests.support.imported import import_reply
from tests.support.labels import TEXT, as_page, saved_as


@pytest.mark.parametrize("role", ["auditor", "detector"])
def test_a_genuine_label_is_reported_and_is_no_evidence(page, service, tmp_path, role):
    service.provenance.label(path := saved_as(tmp_path, "pdf"), producer="<b>Acme</b>")
    sign_in(page, service, role, "labels")
    check_file(page, service, path.name, path.read_bytes())
    expect(first_line(page)).to_contain_text("No evidence")
    expect(page.locator(".banner").first).to_contain_text("names '<b>Acme</b>'. It is genuine")


def test_an_imported_record_is_shown_as_a_lead_from_a_log(page, service):
    import_reply(service.provenance.for_tenant("from a log"), TEXT)
    sign_in(page, service, "auditor", "from a log")
    check_file(page, service, "found.html", as_page(TEXT))
    expect(first_line(page)).to_contain_text("only a lead")
    expect(page.locator(".match").first).to_contain_text("only what that log said")
