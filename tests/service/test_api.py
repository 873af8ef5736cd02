import io
import json
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor, as_completed

import httpx
from fastapi.testclient import TestClient
from starlette.authentication import AuthenticationBackend
from starlette.middleware.authentication import AuthenticationMiddleware

from bimark_provenance import verify_signed
from bimark_provenance.backends.assist import LocalAssist
from bimark_provenance.remote import wire
from bimark_provenance.service import create_app, operations
from bimark_provenance.web import limits
from tests.support import assistant
from tests.support.files import as_mail, as_pdf
from tests.support.imported import import_reply
from tests.support.odds import rewritten_replies, store
from tests.support.writer import human_text, write

CLOSED = [
    "/",
    "/records",
    "/report",
    "/result",
    "/verify",
    "/metrics",
    "/openapi.json",
    "/v1/records",
    "/v1/public-keys",
    "/nowhere",
]


def test_it_listens_on_loopback_and_only_health_is_open(service):
    assert service.url.startswith("http://127.0.0.1:")
    assert httpx.get(f"{service.url}/health").json() == {"status": "ok"}
    assert {httpx.get(service.url + path).status_code for path in CLOSED} == {401}
    forged = {"authorization": service.client().headers["authorization"][:-4] + "AAAA"}
    assert (
        httpx.post(f"{service.url}/v1/audit", json={"text": "x"}, headers=forged).status_code == 401
    )


def test_it_runs_behind_an_operators_own_authentication_middleware(provenance):
    class Anonymous(AuthenticationBackend):
        async def authenticate(self, connection):
            return None

    provenance.initialize()
    app = create_app(provenance, open_metrics=True)
    client = TestClient(AuthenticationMiddleware(app, Anonymous()))
    statuses = [client.get(path).status_code for path in ("/", "/metrics", f"{wire.PREFIX}none")]
    assert statuses == [401, 200, 404]


def test_a_detector_learns_only_whether_the_text_is_ours(service):
    detector = service.client("detector")
    answer = detector.post("/v1/audit", json={"text": service.text}).json()
    assert (answer["answer"], answer["technique"], answer["result"]) == ("ours", "watermark", None)
    statement = service.provenance.public_keys().verify(answer["signed"]).statement
    assert set(statement) == {"type", "detector", "issued_at", "content", "result"}
    assert set(statement["result"]) == {"answer", "meaning", "technique", "standing"}
    record_id = service.provenance.records()[0].id
    paths = ["/v1/records", f"/v1/records/{record_id}", "/v1/report", "/records", "/report"]
    assert {detector.get(path).status_code for path in paths} == {403}


def test_only_an_auditor_can_ask_for_weak_leads(service):
    _, recital = assistant.answer(service.provenance.for_tenant("leads"), choices=1)
    text = f"{recital} {human_text(100)}"
    auditor, detector = (service.client(role, "leads") for role in ("auditor", "detector"))
    plain = auditor.post("/v1/audit", json={"text": text}).json()
    assert (plain["answer"], plain["result"]["withheld_leads"]) == ("inconclusive", 1)
    for shown in (
        auditor.post("/v1/audit", json={"text": text, "weak_leads": True}),
        auditor.post("/v1/audit/file?weak_leads=true", content=text),
    ):
        assert shown.json()["standing"] == "weak_lead"
    assert detector.post("/v1/audit", json={"text": text, "weak_leads": True}).status_code == 403
    assert "proves little" in detector.post("/v1/audit", json={"text": recital}).json()["meaning"]


def test_an_auditor_sees_records_and_each_access_is_logged(service):
    auditor = service.client()
    answer = auditor.post("/v1/audit/file?name=a.pdf", content=as_pdf(service.text)).json()
    record = answer["result"]["matches"][0]["record"]
    assert auditor.get(f"/v1/records/{record['id']}").json() == record
    first = auditor.get("/v1/records", params={"user": "alice", "limit": 1}).json()
    rest = auditor.get("/v1/records", params={"user": "alice", "after": first["next"]}).json()
    assert (rest["records"], rest["next"]) == ([record], None)

    actor = service.provenance.tokens()[-1].actor
    logged = [event for event in service.provenance.events() if event.actor == actor]
    assert [event.kind for event in logged] == ["audit", "access", "access", "access"]
    assert "alice" not in json.dumps([event.details for event in logged])


def test_the_api_takes_typed_zones_and_ids_and_until_keeps_its_meaning(service):
    record_id = import_reply(service.provenance.for_tenant("typed"), "A reply.")
    client = service.client(tenant="typed")

    def found(until):
        listed = client.get(f"/v1/records?user=alice%20&time_zone=+02:00&until={until}").json()
        return {key: judged["kind"] for key, judged in listed["traceability"].items()}

    assert found("2024-03-05 11:30") == {}
    assert found("2024-03-05 11:30 included") == {record_id: "imported"}
    assert client.get("/v1/report").headers["content-disposition"].endswith('"report.html"')


def test_a_token_is_confined_to_its_tenant(service):
    outsider, record_id = service.client(tenant="other"), service.provenance.records()[0].id
    assert outsider.post("/v1/audit", json={"text": service.text}).json()["answer"] != "ours"
    assert outsider.get(f"/v1/records/{record_id}").status_code == 404
    assert [r["user_id"] for r in outsider.get("/v1/records?tenant=default").json()["records"]] == [
        "stranger"
    ]


def test_a_downloaded_csv_report_verifies(service, tmp_path):
    response = service.client().get("/v1/report?format=csv&since=2026&time_zone=Asia/Tokyo")
    zipfile.ZipFile(io.BytesIO(response.content)).extractall(tmp_path)
    verified = verify_signed(tmp_path / "report.csv", service.provenance.public_keys())
    assert verified.statement["scope"]["since"] == "2025-12-31T15:00:00.000000Z"


def test_size_and_rate_are_limited(service):
    client = service.client("detector")
    assert client.post("/v1/audit/file", content=bytes(4 * 2**20)).status_code == 413
    assert (
        client.post("/v1/audit/file", content=(bytes(2**20) for _ in range(4))).status_code == 413
    )
    responses = (client.get("/v1/public-keys") for _ in range(400))
    assert int(next(r for r in responses if r.status_code == 429).headers["retry-after"]) >= 1
    assert service.client("detector").get("/v1/public-keys").status_code == 200


def test_submitted_text_is_kept_nowhere(service):
    client, secret = service.client(), "zanzibar" + "quokka"
    large = f"{secret} {human_text(50)}".encode().ljust(2 * 2**20)
    responses = [
        client.post("/v1/audit", json={"text": f"{secret} {service.text}"}),
        client.post("/v1/audit", json={"text": [secret]}),
        client.post("/v1/audit/file", content=f"%PDF-1.4 {secret}".encode()),
        client.post("/", files={"file": ("a.html", large)}),
        client.get("/v1/records", params={"user": secret}),
    ]
    assert [response.status_code for response in responses] == [200, 422, 400, 200, 200]
    assert secret not in responses[1].text
    kept = b"".join(path.read_bytes() for path in service.folder.rglob("*") if path.is_file())
    assert b"POST /v1/audit 200" in kept
    assert secret.encode() not in kept
    assert client.headers["authorization"][-43:].encode() not in kept


def test_a_large_upload_never_touches_a_temporary_file(provenance, monkeypatch):
    write(provenance)
    monkeypatch.delattr("tempfile.SpooledTemporaryFile.rollover")
    headers = {"authorization": f"Bearer {provenance.create_token('t', 'detector')}"}
    upload = {"file": ("a.html", b"<p>Some words.".ljust(3 * 2**20))}
    assert (
        TestClient(create_app(provenance)).post("/", files=upload, headers=headers).status_code
        == 200
    )


def test_only_four_files_are_read_at_once_and_plain_text_does_not_wait(provenance, monkeypatch):
    def slowly(data, name, read=operations.read_document, **options):
        assert name == "a.txt" or resume.wait(60)
        return read(data, name, **options)

    def post(name):
        return client.post(f"/v1/audit/file?name={name}", content=b"Some words.").status_code

    provenance.initialize()
    headers = {"authorization": f"Bearer {provenance.create_token('t', 'detector')}"}
    client, resume = TestClient(create_app(provenance), headers=headers), threading.Event()
    monkeypatch.setattr(operations, "read_document", slowly)
    monkeypatch.setattr(limits, "_QUEUE_SECONDS", 0)
    with ThreadPoolExecutor(5) as threads:
        posts = [threads.submit(post, "a.html") for _ in range(5)]
        assert (next(as_completed(posts)).result(), post("a.txt")) == (503, 200)
        resume.set()
    assert sorted(future.result() for future in posts) == [200] * 4 + [503]


def test_a_host_header_cannot_pass_a_closed_route_off_as_health(provenance):
    provenance.initialize()
    client = TestClient(create_app(provenance), headers={"host": "localhost/health?"})
    assert client.get("/metrics").status_code == 401


def test_a_form_from_another_site_is_refused(service):
    token = service.provenance.create_token("t", "auditor")
    headers = {"cookie": f"bimark_token={token}", "origin": "https://elsewhere.example"}
    assert httpx.post(service.url, files={"text": (None, "x")}, headers=headers).status_code == 403


def test_openapi_and_metrics(service):
    client = service.client("detector")
    assert {"/v1/audit", "/v1/records", "/v1/report", "/health"} <= set(
        client.get("/openapi.json").json()["paths"]
    )
    assert (
        'bimark_requests_total{route="/metrics",status="200"}'
        in [client.get("/metrics") for _ in "ab"][1].text
    )


def test_only_a_monitor_sees_other_tenants_requests_and_it_sees_nothing_else(provenance):
    provenance.initialize()
    client = TestClient(create_app(provenance))
    holders = [("default", "auditor"), ("acme", "auditor"), ("default", "monitor")]
    ours, theirs, monitor = (
        {"authorization": f"Bearer {provenance.for_tenant(tenant).create_token('t', role)}"}
        for tenant, role in holders
    )
    for headers in (ours, theirs, theirs):
        client.get("/v1/records", headers=headers)
    counted = 'bimark_requests_total{route="/v1/records",status="200"} '
    for headers, count in ((ours, "1.0"), (theirs, "2.0"), (monitor, "3.0")):
        shown = client.get("/metrics", headers=headers).text
        assert (counted + count in shown, "acme" in shown) == (True, False)
    assert client.post("/v1/audit", json={"text": "Hi"}, headers=monitor).status_code == 403


def test_a_token_stops_working_when_revoked_or_tampered_with(registry, sql):
    registry.initialize()
    revoked, promoted, old_key = (registry.create_token(name, "detector") for name in "abc")
    registry.revoke_token(registry.authenticate(revoked).id)
    sql("UPDATE bimark_tokens SET revoked_at = NULL")
    sql("UPDATE bimark_tokens SET role = 'auditor' WHERE name = 'b'")
    assert [bool(registry.authenticate(token)) for token in (revoked, promoted, old_key)] == [
        False,
        False,
        True,
    ]
    registry.revoke_key(registry.keys()[0].id)
    assert registry.authenticate(old_key) is None


def test_without_its_log_an_auditor_sees_nothing(provenance, break_on):
    _, text = write(provenance)
    headers = {"authorization": f"Bearer {provenance.create_token('t', 'auditor')}"}
    client = TestClient(create_app(provenance), headers=headers)
    break_on("INSERT ON bimark_events")
    audit = client.post("/v1/audit", json={"text": text})
    for response in (client.get("/v1/records"), client.get("/v1/report"), audit):
        assert response.status_code == 503
        assert str(provenance.home) not in response.text


def test_a_file_that_was_partly_read_is_not_cleared_even_for_a_detector(service):
    mail = as_mail(human_text(400), attachment=("a.pdf", b"%PDF-x"))
    answer = service.client("detector").post("/v1/audit/file?name=a.eml", content=mail).json()
    signed = service.provenance.public_keys().verify(answer["signed"]).statement["result"]
    assert (answer["answer"], signed["answer"]) == ("inconclusive", "inconclusive")
    assert signed["reading"] == answer["reading"]
    assert ["a.pdf" in entry["place"] for entry in signed["reading"]["unread"]] == [True]


def test_a_batch_gives_an_answer_for_each_row(service):
    rows = f'id;body\n7;"{service.text}"\n8;\n'.encode("utf-16")
    client = service.client()
    first, second = client.post("/v1/audit/batch?name=a.csv&column=body", content=rows).json()[
        "rows"
    ]
    assert (first["id"], first["checked"]["answer"], first["error"]) == ("7", "ours", None)
    assert (second["row"], second["checked"], second["error"]) == (2, None, "Its 'body' is empty.")
    assert [row["source_row"] for row in (first, second)] == [2, 3]
    sheet = client.post("/v1/audit/batch?name=a.csv&column=body&format=csv", content=rows).text
    assert sheet.splitlines()[1].startswith('"a.csv",2,"7","From our AI","","alice",""')
    for name, content, cause in (
        ("a.csv", "text\n" + "A row.\n" * 501, "limit of 500 rows"),
        ("a.csv", "text\n" + f"{'word ' * 220_000}\n" * 2, "limit of 2,000,000 characters"),
        ("a.txt", "A row.", "name ends in .csv"),
    ):
        refused = client.post(f"/v1/audit/batch?name={name}", content=content)
        assert (refused.status_code, cause in refused.json()["detail"]) == (400, True)


def test_batches_do_not_multiply_a_detectors_rate(provenance, monkeypatch):
    def post(role):
        return clients[role].post("/v1/audit/batch?name=a.csv", content="text\n" + "Row.\n" * 4)

    provenance.initialize()
    monkeypatch.setattr("bimark_provenance.service.app.MAX_ROWS", 4)
    app = create_app(provenance, requests_per_minute=2)
    clients = {
        role: TestClient(
            app, headers={"authorization": f"Bearer {provenance.create_token('t', role)}"}
        )
        for role in ("detector", "auditor")
    }
    assert [post(role).status_code for role in clients for _ in "ab"] == [200, 429, 200, 200]


def test_records_are_found_by_pseudonym_and_logged_without_their_ids(service):
    auditor, records = service.client(), service.provenance.records(user_id="alice")
    found = auditor.get("/v1/records", params={"pseudonym": records[0].pseudonym}).json()
    assert found["attributable_by"] == {records[0].id: [], records[1].id: ["watermark"]}
    logged = list(service.provenance.events())[-1].details
    assert logged == {"what": "records", "records": 2, "user": records[0].pseudonym}
    assert auditor.get("/v1/records?pseudonym=alice").status_code == 400


def test_a_report_on_nothing_is_signed_only_on_request(service):
    auditor = service.client()
    for query in ("model=mai", "until=2020", "user=Alice"):
        assert auditor.get(f"/v1/report?{query}").status_code == 400
    assert "covers no replies" in auditor.get("/v1/report?until=2020&allow_empty=true").text


def test_only_an_auditors_check_gets_the_servers_assist(provenance, tiny_folder, monkeypatch):
    reply, read = rewritten_replies()[0], []
    store(provenance, reply)
    scores = LocalAssist.rewrite_scores
    monkeypatch.setattr(
        LocalAssist, "rewrite_scores", lambda *given: read.append(1) or scores(*given)
    )
    with TestClient(create_app(provenance, assist=str(tiny_folder))) as client:
        for role, expected in (("detector", []), ("auditor", [1])):
            headers = {"authorization": f"Bearer {provenance.create_token(role, role)}"}
            # Too little of it to be attributed without help.
            text = " ".join(sorted(set(reply.text.split()), key=len)[-30:])
            client.post("/v1/audit", json={"text": text}, headers=headers).raise_for_status()
            assert read == expected
