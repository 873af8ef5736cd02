"""The public API, on a real server."""

import hashlib
import json
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from unittest import mock

import httpx
import pytest

from bimark_provenance import Provenance
from bimark_provenance.audit.passage.similar import MOST_TILES
from bimark_provenance.documents import read_file
from bimark_provenance.errors import InputError
from bimark_provenance.passages.tiles import STRIDE_WORDS
from bimark_provenance.service import PublicPage, create_app
from bimark_provenance.service.public import limits
from bimark_provenance.service.public.detector import PublicDetector
from tests.support import assistant
from tests.support.files import as_html, as_image, as_mail, as_pdf, as_zip, picture
from tests.support.imported import import_reply
from tests.support.odds import record_with_odds
from tests.support.processes import bimark
from tests.support.services import service_thread
from tests.support.writer import human_text, record, write

pytestmark = pytest.mark.slow

RAR = ("old.rar", b"Rar!\x1a\x07\x00" + bytes(64))


@pytest.fixture
def serve():
    """Returns a client of a new server. Its X-Forwarded-For is believed."""
    with ExitStack() as stack:

        def start(provenance, options=(), **settings):
            settings = {
                "tenants": "default",
                "checks_per_minute": 99,
                "answer_seconds": 0,
            } | settings
            options = {"trusted_proxies": ["127.0.0.1"], **dict(options)}
            running = service_thread(provenance, public=PublicPage(**settings), **options)
            client = httpx.Client(base_url=stack.enter_context(running), timeout=60)
            return stack.enter_context(client)

        start.stop = stack.close
        yield start


def check(client, text, visitor=1):
    headers = {"x-forwarded-for": f"192.0.2.{visitor}"}
    return client.post("/public/v1/check", json={"text": text}, headers=headers)


def answer(client, text, visitor=1):
    return check(client, text, visitor).json()["answer"]


def observable(provenance, response):
    """All that a visitor gets, but for the hash of their own text and the time of asking."""
    told = response.json()
    statement = provenance.public_keys().verify(told.pop("signed")).statement
    assert statement.pop("issued_at").endswith(".000000Z")
    del statement["content"]["text_sha256"]
    headers = {name: value for name, value in response.headers.items() if name != "date"}
    return json.dumps([response.status_code, headers, told, statement])


def test_it_is_off_by_default(service):
    for path in ("/public/", "/public/v1/detector", "/public/v1/public-keys"):
        assert httpx.get(service.url + path).status_code == 401
    assert httpx.post(f"{service.url}/public/v1/check", json={"text": "a"}).status_code == 401


def test_an_answer_verifies_with_the_served_keys_and_only_for_its_text(registry, serve, tmp_path):
    _, text = write(registry, tokens=200)
    client = serve(registry, name="Example {Ltd}")
    signed, keys, original = (tmp_path / name for name in ("a.jws", "keys.json", "a.txt"))
    keys.write_bytes(client.get("/public/v1/public-keys").content)
    for sent, shown in ((text, "was written by"), (human_text(200), "not mean that a person")):
        signed.write_text(check(client, sent).json()["signed"])
        original.write_text(sent)
        done = bimark("verify", signed, "--public-key", keys, "--original", original)
        printed = " ".join(done.stdout.split())
        assert (done.returncode, shown in printed, "Example {Ltd}" in printed) == (0, True, True)
        original.write_text(f"{sent} Not.")
        assert (
            bimark("verify", signed, "--public-key", keys, "--original", original).returncode == 1
        )


def test_all_that_has_a_bound_gets_one_and_the_same_answer(provenance, serve):
    _, purged = write(provenance, tokens=200)
    provenance.purge(datetime.now(UTC) + timedelta(seconds=1))
    _, marked = write(provenance, "bob", tokens=200)
    texts = [
        purged,
        marked,
        f"{human_text(300)} {marked[:700]}",
        assistant.answer(provenance, marked=False)[1],
        record_with_odds(provenance)[1],
        write(provenance.for_tenant("acme"), None, tokens=200)[1],
    ]
    assert provenance.audit(purged).verdict == "unregistered"
    client = serve(provenance, tenants=["default", "acme"])
    [seen] = {observable(provenance, check(client, text)) for text in texts}
    _, _, told, statement = json.loads(seen)
    assert (told["answer"], set(told)) == ("ours", {"answer", "meaning"})
    assert set(statement) == {"type", "detector", "content", "result"}
    assert statement["result"] == told


def test_whatever_has_no_bound_looks_just_like_a_strangers_text(registry, serve):
    _, revoked = write(registry, tokens=200)
    registry.revoke_key(registry.keys()[0].id)
    record(registry, text=(record_only := human_text(80, 1000)))
    import_reply(registry, imported := human_text(80, 2000))
    _, greedy = write(registry, unmarked_reason="greedy")
    _, recital = assistant.answer(registry, choices=1)
    _, elsewhere = write(registry.for_tenant("private"), tokens=200)
    leads = [record_only, imported, greedy, recital]
    assert {registry.audit(text).verdict for text in leads} == {"passage_match"}
    assert registry.audit(revoked).verdict == "attributed"

    client, texts = serve(registry), [human_text(80), revoked, elsewhere, *leads]
    [seen] = {observable(registry, check(client, text)) for text in texts}
    assert json.loads(seen)[2]["answer"] == "not_found"
    registry.purge(datetime.now(UTC) + timedelta(seconds=1))
    assert registry.audit(revoked).verdict == "unregistered"
    assert observable(registry, check(client, revoked)) == seen


def test_a_short_text_gets_the_same_answer_whether_or_not_a_record_has_it(provenance, serve):
    record(provenance, text=(recorded := human_text(25, 1000)))
    assert provenance.audit(recorded).verdict == "passage_match"
    client = serve(provenance)
    [seen] = {observable(provenance, check(client, text)) for text in (recorded, human_text(25))}
    assert json.loads(seen)[2]["answer"] == "inconclusive"


def test_a_mark_on_words_that_its_record_never_had_is_not_ours(provenance, serve, tmp_path):
    with mock.patch("bimark_provenance.registry.records.start.make_tag", return_value=2**60 + 7):
        with Provenance.open(database_url=f"sqlite:///{tmp_path}/other.db") as forger:
            _, forged = write(forger, tokens=200)
        write(provenance, tokens=200)
    assert provenance.audit(forged).verdict == "unregistered"
    assert answer(serve(provenance), forged) == "not_found"


def test_files_are_taken_only_if_allowed_and_what_was_not_read_is_signed(provenance, serve):
    _, text = write(provenance, tokens=200)
    closed, client = serve(provenance), serve(provenance, files=True)
    assert closed.post("/public/v1/check/file", content=text).status_code == 404
    assert closed.post("/public/", files={"file": ("a.txt", text)}).status_code == 400

    def told(name, data):
        signed = client.post(f"/public/v1/check/file?name={name}", content=data).json()["signed"]
        statement = provenance.public_keys().verify(signed).statement
        assert statement["content"]["file_sha256"] == hashlib.sha256(data).hexdigest()
        return statement["result"]["answer"], len(statement["result"]["reading"]["unread"])

    assert told("a.pdf", as_pdf(text)) == ("ours", 0)
    assert told("a.eml", as_mail(text, attachment=RAR)) == ("ours", 1)
    assert told("a.eml", as_mail(human_text(80), attachment=RAR)) == ("inconclusive", 1)
    two = [("file", ("a.txt", text)), ("file", ("b.txt", human_text(80)))]
    assert "That is 2 files" in client.post("/public/", files=two).text


@pytest.mark.parametrize("name", ["a.png", "a.zip"])
def test_a_visitor_is_not_told_the_servers_settings(provenance, serve, monkeypatch, name):
    monkeypatch.setenv("BIMARK_OCR", "off")
    write(provenance)
    files = {"a.png": as_image(picture("Some words")), "a.txt": b"Some words"}
    files["a.zip"] = as_zip(files)
    client = serve(provenance, files=True)
    for told in (
        client.post("/public/", files={"file": (name, files[name])}),
        client.post("/public/v1/check/file", content=files[name]),
    ):
        assert "this service has switched off" in told.text
        assert "BIMARK_OCR" not in told.text


def test_a_genuine_label_is_no_evidence(provenance, serve, tmp_path):
    write(provenance)
    (path := tmp_path / "a.html").write_text(as_html(human_text(80)))
    provenance.label(path)
    assert [label.genuine for label in provenance.audit(read_file(path)).labels] == [True]
    told = serve(provenance, files=True).post("/public/v1/check/file", content=path.read_bytes())
    assert told.json()["answer"] == "not_found"


def test_checks_leave_no_text_behind_and_do_not_grow_the_ledger(provenance, serve, home, caplog):
    caplog.set_level("INFO", "bimark_provenance")
    write(provenance)
    client = serve(provenance)
    for n in range(12):
        assert answer(client, f"zebracanary {human_text(60, n)}") == "not_found"
    serve.stop()
    events = [it for it in provenance.events() if it.kind != "key-added"]
    assert {event.kind for event in events} == {"public-detector"}
    assert [event.details["state"] for event in events] == ["started", "answered", "stopped"]
    kept = caplog.text.encode() + b"".join(
        it.read_bytes() for it in home.rglob("*") if it.is_file()
    )
    assert b"/public/v1/check 200" in kept
    assert b"zebracanary" not in kept
    assert b"192.0.2.1" not in kept


def test_it_answers_though_the_registry_takes_no_event(provenance, serve, break_on, caplog):
    _, text = write(provenance, tokens=200)
    break_on("INSERT ON bimark_events")
    assert answer(serve(provenance, tenants=["default", "defualt"]), text) == "ours"
    assert "Reports will not show" in caplog.text
    assert "'defualt', which has no records" in caplog.text


def test_a_host_whose_key_was_revoked_elsewhere_signs_nothing(provenance, serve, home, tmp_path):
    _, text = write(provenance, tokens=200)
    client, revoked = serve(provenance), provenance.keys()[0].id
    assert answer(client, text) == "ours"
    (other := tmp_path / "other").mkdir(mode=0o700)
    shutil.copy(home / "keyring.json", other)
    with Provenance.open(other, database_url=f"sqlite:///{home}/registry.db") as elsewhere:
        elsewhere.revoke_key(revoked)
    assert check(client, text).status_code == 503


def test_a_registry_that_is_down_gives_no_answer(provenance, serve, home):
    write(provenance)
    client = serve(provenance)
    (home / "registry.db").rename(home / "gone.db")
    refused = check(client, human_text(80))
    assert (refused.status_code, str(home) in refused.text) == (503, False)


def test_stepping_through_a_reply_is_stopped_and_nobody_gets_a_false_answer(provenance, serve):
    words = write(provenance, tokens=200)[1].split()
    _, another = write(provenance, tokens=200)
    client = serve(provenance, excerpts_per_day=3)
    steps = [" ".join(words[start : start + 120]) for start in range(9)]
    replies = [check(client, text) for text in steps[:6]]
    assert [it.json().get("answer") for it in replies] == ["ours"] * 4 + [None] * 2
    assert (replies[-1].status_code, check(client, human_text(80)).status_code) == (429, 429)
    # A second address gets one more step. Texts that were confirmed before are free.
    assert [answer(client, text, 2) for text in (*steps[:4], another, steps[7])] == ["ours"] * 6
    assert check(client, steps[8], 2).status_code == 429


def test_an_answer_is_held_back_and_dated_when_it_was_asked_for(provenance, serve):
    write(provenance)
    client, began = serve(provenance, answer_seconds=1.5), time.monotonic()
    signed = check(client, "A few words.").json()["signed"]
    assert time.monotonic() - began >= 1.49
    issued = provenance.public_keys().verify(signed).statement["issued_at"]
    assert datetime.now(UTC) - datetime.fromisoformat(issued) >= timedelta(seconds=1.49)


def test_one_visitor_cannot_use_up_the_overall_limit(provenance, serve):
    write(provenance)
    client = serve(provenance, checks_per_minute=1, total_per_minute=3)
    statuses = [check(client, "A text.", n).status_code for n in (1, 1, 1, 1, 2, 3)]
    assert statuses == [200, 429, 429, 429, 200, 200]
    refused = check(client, "A text.", 4)
    assert (refused.status_code, int(refused.headers["retry-after"]) > 0) == (429, True)
    assert client.get("/public/v1/public-keys").status_code == 200


def test_a_crowd_leaves_auditors_and_writers_their_places(provenance, serve, monkeypatch):
    _, text = write(provenance, tokens=200)
    release, audit = threading.Event(), PublicDetector._answer
    monkeypatch.setattr(PublicDetector, "_answer", lambda *it: release.wait(60) and audit(*it))
    client = serve(provenance, {"max_requests": 1})
    auditor = {"authorization": f"Bearer {provenance.create_token('a', 'auditor')}"}
    token = provenance.create_token("w", "writer")
    with ThreadPoolExecutor(20) as pool:
        sent = [pool.submit(check, client, "A text.", n) for n in range(20)]
        try:
            done = as_completed(sent)
            assert [next(done).result().status_code for _ in range(4)] == [503] * 4
            audited = client.post("/v1/audit", json={"text": text}, headers=auditor)
            with Provenance.open(server_url=str(client.base_url), token=token) as writer:
                written = record(writer)
        finally:
            release.set()
    assert audited.json()["standing"] == "attributed"
    assert provenance.record(written).user_id == "alice"
    assert sum(it.result().status_code == 200 for it in sent) == 16


def test_bad_and_oversized_input_is_refused_without_an_audit(provenance, serve):
    write(provenance)
    client = serve(provenance, total_per_minute=2, files=True)

    def status(content):
        headers = {"content-type": "application/json"}
        response = client.post("/public/v1/check", content=content, headers=headers)
        assert "zebra" not in response.text
        return response.status_code

    assert [status(it) for it in (b"", b"{zebra", b'{"text": ["zebra"]}', b"[]")] == [422] * 4
    assert [status(it) for it in (b'{"text": " "}', b"\xff\xfe\xff", b"[" * 99_999)] == [400] * 3
    assert status(json.dumps({"text": "zebra" * 10_001})) == 413
    assert [status(it) for it in (bytes(2**20), (bytes(2**18) for _ in range(4)))] == [413] * 2
    assert client.post("/public/", data={"text": "zebra"}).status_code == 400
    assert check(client, "漢" * 10_001).status_code == 413
    assert limits.MAX_WORDS <= MOST_TILES * STRIDE_WORDS
    assert status(rb'{"text": "\ud800 \u0000"}') == 200


def test_the_description_leads_to_every_route_and_names_no_tenant(provenance, serve):
    write(provenance.for_tenant("secret-client"))
    client = serve(provenance, tenants=["secret-client"], prefix="ai/check/", files=True)
    described = client.get("/ai/check/v1/detector")
    routes = described.json()["routes"]
    assert "secret-client" not in described.text
    assert client.get(routes["public_keys"]).json() == provenance.public_keys().jwks
    signed = client.post(routes["check"], json={"text": "A text."}).json()["signed"]
    verified = provenance.public_keys().verify(signed, described.json()["signature"]["type"])
    assert verified.statement["detector"]["id"] == described.json()["id"]
    listed = client.get(routes["openapi"]).json()["paths"]
    assert set(listed) == {*routes.values(), "/ai/check/v1/detector"} - {
        routes["page"],
        routes["openapi"],
    }
    assert client.get("/ai/check").headers["location"] == routes["page"]
    assert client.head(routes["page"]).status_code == 200
    assert client.get("/ai/checks").status_code == 401


def test_with_only_the_public_routes_a_token_opens_nothing_else(provenance, serve):
    write(provenance)
    client = serve(provenance, only=True)
    client.headers["authorization"] = f"Bearer {provenance.create_token('a', 'auditor')}"
    closed = ["/", "/v1/records", "/sign-in/start", "/v1/writer/start", "/public/v1/records"]
    assert {client.get(path).status_code for path in closed} == {404}
    assert client.get("/public/%2e%2e/v1/records").status_code == 404
    assert {client.get(path).status_code for path in ("/public/", "/ready")} == {200}
    assert 'route="/public/",status="200"' in client.get("/metrics").text


def test_only_named_origins_get_cors_and_only_for_the_public_routes(provenance, serve):
    write(provenance)
    client = serve(provenance, origins=["HTTPS://Example.com:443/"], checks_per_minute=1)

    def sent(path, origin):
        response = client.post(path, json={"text": "A text."}, headers={"origin": origin})
        assert "access-control-allow-credentials" not in response.headers
        return response.status_code, response.headers.get("access-control-allow-origin")

    named = "https://example.com"
    for other in (f"{named}.example.net", "http://example.com", "null", "http://["):
        assert sent("/public/v1/check", other) == (403, None)
    assert [sent("/public/v1/check", named) for _ in range(2)] == [(200, named), (429, named)]
    assert sent("/v1/audit", named) == (403, None)


@pytest.mark.parametrize(
    "settings",
    [
        {"tenants": []},
        {"tenants": [""]},
        {"origins": ["*"]},
        {"origins": ["example.com"]},
        {"origins": ["https://example.com/page"]},
        {"prefix": "/"},
        {"prefix": "/a/../v1"},
        {"prefix": "/v1/public"},
        {"prefix": "/records"},
        {"prefix": "/health"},
        {"checks_per_minute": 0},
    ],
)
def test_a_wrong_setting_stops_the_server_from_starting(provenance, settings):
    record(provenance)
    with pytest.raises(InputError):
        create_app(provenance, public=PublicPage(**{"tenants": ["default"]} | settings))


def test_a_public_option_without_a_tenant_is_an_error():
    done = bimark("serve", "--public-only")
    assert (done.returncode, "--public-tenant" in done.stderr) == (2, True)
