"""Sessions, and OpenID Connect against a provider on loopback."""

import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import httpx
import oidc_provider_mock
import pytest
from joserfc import jwt
from joserfc.jwk import OctKey, RSAKey
from playwright.sync_api import expect

from bimark_provenance import InputError, Provenance
from bimark_provenance.registry.access import sessions
from bimark_provenance.service import create_app
from bimark_provenance.service.site import oidc
from tests.support.browser import chromium
from tests.support.services import service_thread
from tests.support.writer import record

pytestmark = pytest.mark.filterwarnings("ignore:get_jwt_config")  # The mock's.

SETTINGS = """
issuer = "{issuer}"
client_id = "bimark"
site = "{site}"
group = [
    {{name = "staff", role = "detector"}},
    {{name = "legal", role = "auditor"}},
    {{name = "legal", role = "detector"}},
    {{name = "acme-legal", role = "auditor", tenant = "acme"}},
]
"""
PEOPLE = {
    "u1": {"email": "legal@example.org", "groups": ["staff", "legal", "acme-legal"]},
    "u2": {"email": "x@example.org", "email_verified": False, "name": "A\nB", "groups": "staff"},
    "u3": {"email": "other@example.org", "groups": ["legal-interns", {"a": 1}]},
}


@pytest.fixture(scope="module")
def issuer():
    people = [oidc_provider_mock.User(sub=name, claims=it) for name, it in PEOPLE.items()]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AUTHLIB_INSECURE_TRANSPORT", "1")
        with oidc_provider_mock.run_server_in_thread(require_nonce=True, user_claims=people) as it:
            yield f"http://localhost:{it.server_port}"  # For a browser, this is another site.


@pytest.fixture
def site(issuer, provenance, tmp_path, monkeypatch):
    def settings(url):
        (tmp_path / "sign-in.toml").write_text(SETTINGS.format(issuer=issuer, site=url))
        return tmp_path / "sign-in.toml"

    monkeypatch.setenv("BIMARK_OIDC_SECRET", "the client's secret")
    record_id = record(provenance)
    with ExitStack() as stack:
        options = {"sign_in_file": settings, "requests_per_minute": 12}
        url = stack.enter_context(service_thread(Provenance.open(), **options))

        def browser(**cookies):
            return stack.enter_context(httpx.Client(base_url=url, cookies=cookies))

        yield SimpleNamespace(url=url, link=f"/records/{record_id}", browser=browser)


def way_back(browser, subject, next="/"):
    """Where the provider sends a browser once this person has signed in there."""
    there = browser.get("/sign-in/start", params={"next": next}).headers["location"]
    assert "code_challenge_method=S256" in there
    return httpx.post(there, data={"sub": subject}).headers["location"]


def signed_in(site, subject):
    browser = site.browser()
    assert browser.get(way_back(browser, subject)).status_code == 200
    return browser


@pytest.mark.slow
def test_a_link_survives_signing_in_and_the_log_names_the_person(site, provenance):
    with chromium() as browser:
        page = browser.new_page()
        # The mock's own page asks another site for its style.
        own = ("http://127.0.0.1:", "http://localhost:")
        page.route(lambda url: not url.startswith(own), lambda route: route.abort())
        page.goto(site.url + site.link)
        page.get_by_role("link", name="Sign in with your company account").click()
        page.locator("button[value=u1]").click()
        expect(page.get_by_role("heading", level=1)).to_have_text("Record", timeout=30_000)
        page.get_by_label("Tenant").select_option("acme")
        page.get_by_role("button", name="Switch").click()
        expect(page.locator(".who")).to_have_text("legal@example.org · auditor · acme")
        assert page.goto(site.url + site.link).status == 404
        page.get_by_role("button", name="Sign out").click()
        expect(page.get_by_role("heading", level=1)).to_have_text("Sign in")
    person = "legal@example.org (subject u1)"
    logged = [(it.kind, it.actor) for it in provenance.events()][-2:]
    assert logged == [("sign-in", person), ("access", person)]


def test_the_sign_in_page_gives_a_reason_only_when_something_failed(site):
    browser = site.browser()
    assert 'role="status"' not in browser.get("/").text
    assert "That token is not valid." in browser.post("/sign-in", data={"token": "x"}).text
    assert "not valid" in browser.get("/", headers={"cookie": "bimark_token=x"}).text


def test_groups_decide_the_role_and_the_tenants(site, provenance):
    detector, stranger = signed_in(site, "u2"), site.browser()
    assert [detector.get(path).status_code for path in ("/", site.link)] == [200, 403]
    assert detector.post("/tenant", data={"tenant": "acme"}).status_code == 403
    assert stranger.get(way_back(stranger, "u3")).status_code == 403
    assert stranger.get("/").status_code == 401
    assert [it.actor for it in provenance.events("sign-in")] == ["A?B (subject u2)"]


def test_an_answer_counts_once_and_only_in_the_browser_that_asked(site):
    asker, victim = site.browser(), site.browser()
    address = way_back(asker, "u1")
    assert victim.get(address).status_code == 401
    way_back(victim, "u2")
    assert victim.get(address).status_code == 401
    again = site.browser(**asker.cookies)
    assert [it.get(address).status_code for it in (asker, again)] == [200, 502]


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"iss": "https://other.example"},
        {"aud": "another-client"},
        {"nonce": "another"},
        {"exp": 1000},
        {"key": RSAKey.generate_key()},
        {"key": OctKey.generate_key()},
    ],
)
def test_an_id_token_that_is_not_for_this_sign_in_is_refused(site, issuer, monkeypatch, change):
    key, get, browser = RSAKey.generate_key(), oidc._get, site.browser()
    there = httpx.URL(browser.get("/sign-in/start").headers["location"]).params
    claims = {"iss": issuer, "aud": "bimark", "sub": "u1", "nonce": there["nonce"]}
    claims |= {"iat": int(time.time()), "exp": int(time.time()) + 60, **PEOPLE["u1"], **change}
    signer = claims.pop("key", key)
    token = jwt.encode({"alg": "HS256" if isinstance(signer, OctKey) else "RS256"}, claims, signer)
    keys = {"keys": [key.as_dict()]}
    monkeypatch.setattr(oidc, "_get", lambda it, url: keys if "jwks" in url else get(it, url))
    monkeypatch.setattr(oidc.OAuth2Client, "fetch_token", lambda *_, **__: {"id_token": token})
    answer = browser.get("/sign-in/callback", params={"state": there["state"], "code": "c"})
    assert answer.status_code == (502 if change else 200)


@pytest.mark.parametrize("wanted", ["//x.example", "/\\x.example", "/\t/x.example", "https://x.y"])
def test_signing_in_never_leads_to_another_site(site, provenance, wanted):
    browser, token = site.browser(), provenance.create_token("a", "auditor")
    assert 'url=/">' in browser.get(way_back(browser, "u1", wanted)).text
    for given, led_to in ((wanted, "/"), (site.link, site.link)):
        answer = browser.post("/sign-in", data={"token": token, "next": given})
        assert answer.headers["location"] == led_to


def test_a_session_is_not_the_token_and_ends_at_sign_out_even_when_rate_limited(site, provenance):
    browser, token = site.browser(), provenance.create_token("a", "auditor")
    browser.post("/sign-in", data={"token": token})
    secret, copy = browser.cookies["bimark_token"], site.browser(**browser.cookies)
    assert token[20:] not in secret
    assert site.browser().get("/", headers={"authorization": f"Bearer {secret}"}).status_code == 401
    assert browser.post("/sign-out", headers={"origin": "https://x.example"}).status_code == 403
    assert {browser.get("/").status_code for _ in range(20)} == {200, 429}
    assert browser.post("/sign-out").status_code == 303
    assert "Your session has ended" in copy.get("/").text


ENDINGS = {
    "token revoked": lambda it, sql: it.revoke_token(it.tokens()[0].id),
    "key revoked": lambda it, sql: it.revoke_key(it.keys()[0].id),
    "restored": lambda it, sql: it.restored([it.tokens()[0].id]),
    "prolonged": lambda it, sql: sql("UPDATE bimark_sessions SET ends_at = '2999-01-01T00:00:00Z'"),
    "promoted": lambda it, sql: sql(
        "UPDATE bimark_sessions SET claims = replace(claims, 'detector', 'auditor')"
    ),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_what_ends_a_session(registry, sql, ending):
    record(registry)
    token = registry.authenticate(registry.create_token("a", "auditor"))
    holder = token if ending == "token revoked" else sessions.Person("A", "a", {"t": "detector"})
    secret = sessions.start_session(registry._registry, holder, timedelta(hours=1))
    assert sessions.session_holder(registry._registry, secret).name in ("a", "A")
    ENDINGS[ending](registry, sql)
    assert sessions.session_holder(registry._registry, secret) is None


def test_a_session_expires_and_its_row_goes_at_the_next_sign_in(provenance, sql):
    record(provenance)
    person, registry = sessions.Person("A", "a", {"t": "auditor"}), provenance._registry
    over, live = (sessions.start_session(registry, person, timedelta(it)) for it in (0, 1))
    assert sessions.session_holder(registry, over) is None
    assert sessions.session_holder(registry, live).expires_at > datetime.now(UTC)
    assert sql("SELECT count(*) FROM bimark_sessions") == [(1,)]


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("https://login", "http://login", "'issuer' is not valid: it must start with https://"),
        ("client_id", "clientid", "Is it 'client_id'"),
        ('"auditor"', '"writer"', "number 2: 'role' is not valid"),
        ("site =", 'client_secret = "hunter2"\nsite =', "belongs in BIMARK_OIDC_SECRET"),
        ("group = [", "group = [[", "not valid TOML"),
    ],
)
def test_a_mistake_in_the_file_is_named_at_the_start(provenance, tmp_path, old, new, said):
    record(provenance)
    settings = SETTINGS.format(issuer="https://login.example", site="https://bimark.example")
    (tmp_path / "file").write_text(settings.replace(old, new))
    with pytest.raises(InputError, match=said) as raised:
        create_app(provenance, sign_in_file=tmp_path / "file")
    assert "hunter2" not in str(raised.value)
