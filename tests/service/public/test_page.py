"""`bimark serve` behind nginx, set up as the manual says, with Chromium as the visitor."""

import os
import re
import subprocess
from types import SimpleNamespace

import httpx
import pytest
from playwright.sync_api import expect

from bimark_provenance import Provenance
from tests.support.browser import chromium
from tests.support.files import as_mail
from tests.support.processes import ROOT, bimark, free_port, program
from tests.support.servers import running
from tests.support.services import service_process
from tests.support.writer import human_text, write

pytestmark = pytest.mark.slow

MARKUP = "\n</textarea></p><script>alert(3)</script><img src=x onerror=alert(4)>\nשלום 漢字\n"
RATE = 12
NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
http {{
    access_log off;
    {folders}
    server {{ listen 127.0.0.1:{port}; {location} location / {{ return 404; }} }}
    server {{
        listen 127.0.0.1:{named}; listen 127.0.0.1:{unnamed};
        default_type text/html; return 200 "<title>Another site</title>";
    }}
}}
"""
FETCH = """([url, text, credentials]) => fetch(url, {
    method: "POST", credentials, body: JSON.stringify({text}),
    headers: {"content-type": "application/json"},
}).then(response => response.json()).then(told => told.answer, error => error.name)"""

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    nginx, folder = program("nginx"), tmp_path_factory.mktemp("public")
    with Provenance.open(folder / "home") as provenance:
        _, text = write(provenance, tokens=200)
    ports = {name: free_port() for name in ("port", "named", "unnamed")}
    url, named, unnamed = (f"http://127.0.0.1:{port}" for port in ports.values())
    options = ["--public-tenant", "default", "--public-name", "Example <b>Ltd", "--public-files"]
    options += ["--public-origin", named, "--public-rate", RATE, "--trusted-proxy", "127.0.0.1"]
    server = service_process(*options, log=subprocess.DEVNULL, BIMARK_HOME=str(folder / "home"))
    try:
        [location] = re.findall(
            "```nginx(.*?)```", (ROOT / "docs/public-page.md").read_text(), re.S
        )
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        (folder / "nginx.conf").write_text(
            NGINX.format(
                location=location.replace("http://127.0.0.1:8750", server.url),
                folders=" ".join(f"{kind}_temp_path {kind};" for kind in kinds),
                **ports,
            )
        )
        command = [nginx, "-p", folder, "-c", "nginx.conf"]
        with running(command, f"{url}/public/", folder / "nginx.log", os.environ):
            yield SimpleNamespace(
                url=url, direct=server.url, named=named, unnamed=unnamed, text=text
            )
    finally:
        server.terminate()
        server.wait()


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def phone(browser, site):
    """It has no JavaScript. A console error or a request to another site fails the test."""
    page = browser.new_page(java_script_enabled=False, viewport={"width": 320, "height": 640})
    faults = []
    page.on("console", lambda it: "status of 4" in it.text or faults.append(it.text))
    page.on("request", lambda it: it.url.startswith((site.url, "data:")) or faults.append(it.url))
    page.goto(f"{site.url}/public")
    yield page
    assert (faults, page.context.cookies()) == ([], [])
    page.close()


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth") == 320


def test_a_visitor_checks_a_text_by_keyboard_and_verifies_the_answer(phone, site, tmp_path):
    assert fits(phone)
    phone.keyboard.press("Tab")
    expect(phone.get_by_label("Text", exact=True)).to_be_focused()
    phone.keyboard.insert_text(MARKUP + site.text)
    for key in ("Tab", "Tab", "Enter"):
        phone.keyboard.press(key)
    expect(phone.get_by_role("heading", level=1)).to_contain_text("Yes")
    expect(phone.get_by_role("banner")).to_have_text("Example <b>Ltd")
    phone.get_by_text("All of the text").click()
    assert phone.locator(".text").text_content() == MARKUP + site.text
    assert fits(phone)
    assert "alice" not in phone.content()

    for link in ("Download the signed answer", "Download the text", "the public keys"):
        with phone.expect_download() as started:
            phone.get_by_role("link", name=link).click()
        started.value.save_as(tmp_path / started.value.suggested_filename)
    shown = phone.locator("code").text_content().split()[1:]
    assert bimark(*(tmp_path / it if "." in it else it for it in shown)).returncode == 0


def test_the_page_clears_nobody_and_says_what_was_not_read(phone):
    phone.get_by_label("Text", exact=True).fill(human_text(100))
    phone.get_by_role("button", name="Check").click()
    expect(phone.get_by_role("heading", level=1)).to_have_text("Not found")
    expect(phone.get_by_role("main")).to_contain_text("does not mean that a person wrote it")

    phone.get_by_role("link", name="Check another text").click()
    mail = as_mail(human_text(100), attachment=("old.rar", b"Rar!\x1a\x07\x00" + bytes(64)))
    file = {"name": "<i>" + "long" * 20 + ".eml", "mimeType": "", "buffer": mail}
    phone.get_by_label("Or a file").set_input_files(file)
    phone.get_by_role("button", name="Check").click()
    expect(phone.get_by_role("heading", level=1)).to_have_text("We cannot tell")
    expect(phone.get_by_role("listitem").first).to_contain_text(re.compile("Not read: .*old.rar"))
    assert fits(phone)


def test_a_refused_text_stays_in_the_form(phone):
    phone.get_by_label("Text", exact=True).fill(text := MARKUP + "word " * 10_000)
    phone.get_by_role("button", name="Check").click()
    expect(phone.get_by_role("alert")).to_contain_text("longer than 50,000 characters")
    assert phone.get_by_label("Text", exact=True).input_value() == text


def test_a_script_can_call_it_only_from_a_named_origin(browser, site):
    page, api = browser.new_page(), f"{site.url}/public/v1/check"
    page.goto(site.named)
    assert page.evaluate(FETCH, [api, site.text, "omit"]) == "ours"
    assert page.evaluate(FETCH, [api, site.text, "include"]) == "TypeError"
    assert page.evaluate(FETCH, [f"{site.direct}/v1/audit", site.text, "omit"]) == "TypeError"
    page.goto(site.unnamed)
    assert page.evaluate(FETCH, [api, site.text, "omit"]) == "TypeError"
    page.set_content(
        f'<form method="post" action="{site.url}/public/" enctype="multipart/form-data">'
        '<input name="text" value="A text."><button>Send</button></form>'
    )
    page.get_by_role("button").click()
    expect(page.get_by_role("alert")).to_contain_text("sent from another site")
    page.close()


def test_each_visitor_has_a_limit_of_their_own_whatever_they_forge(site):
    def admitted(url, address, tries):
        with httpx.Client(transport=httpx.HTTPTransport(local_address=address)) as client:
            forged = ({"x-forwarded-for": f"192.0.2.{n}, 127.0.0.1"} for n in range(tries))
            sent = (client.post(f"{url}/public/v1/check", headers=it) for it in forged)
            return sum(response.status_code != 429 for response in sent)

    assert RATE <= admitted(site.url, "127.0.0.2", 4 * RATE) < 2 * RATE
    assert admitted(site.url, "127.0.0.3", RATE) == RATE
    assert RATE <= admitted(site.direct, "127.0.0.4", 4 * RATE) < 2 * RATE


def test_nothing_else_is_reached_through_the_proxy(site):
    for path in ("/v1/records", "/public/%2e%2e/v1/records"):
        assert httpx.get(site.url + path).status_code == 404, path
    assert "by our AI?" in httpx.get(f"{site.url}/v1/records/%2e%2e/%2e%2e/public/").text
