"""What a writer's token cannot do."""

import time
import zlib
from dataclasses import replace

import httpx
import pytest

from bimark_provenance import BackendError, InputError, PolicyError, Provenance, RecordFilter
from bimark_provenance.backends.vllm.server_keys import ServerKey
from bimark_provenance.backends.vllm.ticket import Ticket
from bimark_provenance.base.canonical import to_base64
from bimark_provenance.errors import LostRecordError, RegistryError
from bimark_provenance.passages.odds import Step
from bimark_provenance.recording import Outcome
from bimark_provenance.recording.server_check import ServerCheck, ServerFigures
from bimark_provenance.remote import client, wire
from tests.support.processes import bimark
from tests.support.writer import language, record, write

STEP = Step("Hi", ("Hi", "Oh"), bytes([200, 150, 55]), 0)


def start(provenance, **details):
    return provenance.start(model_id="m", user_id="alice", prompt="", **details)


def test_a_writer_can_use_no_other_route(central, url):
    record_id, token = record(central), central.create_token("app", "writer")
    with httpx.Client(base_url=url, headers={"authorization": f"Bearer {token}"}) as http:
        paths = [f"/v1/records/{record_id}", "/v1/records", "/v1/report", "/metrics", "/"]
        answers = [*map(http.get, paths), http.post("/v1/audit", json={"text": "A text."})]
    answers.append(httpx.post(f"{url}/sign-in", data={"token": token}))
    assert {answer.status_code for answer in answers} == {403}


@pytest.mark.parametrize("role", ["auditor", "detector", "app", "monitor"])
def test_no_other_role_can_record(connect, central, role):
    with pytest.raises(RegistryError, match=f"Its role is '{role}'"):
        record(connect(role=role))
    assert central.count_records() == 0


def test_everything_but_recording_says_where_to_do_it(as_a_writer):
    writer = Provenance.open()
    for call in (writer.records, writer.verify, writer.seal, lambda: writer.keyring_store):
        with pytest.raises(PolicyError, match="only records"):
            call()
    for command in (["audit", "-"], ["init"], ["serve"], ["tokens", "create", "a"]):
        done = bimark(*command, stdin=b"A text.")
        assert (done.returncode, "only records" in done.stderr) == (2, True), command


def test_a_writer_cannot_touch_a_record_that_it_did_not_start(connect, central):
    own, intruders = connect(), [connect(), connect(tenant="other")]
    for recording in (start(own), start(central)):
        for intruder in intruders:
            for act in (intruder._recorder.save, intruder._recorder.finish):
                with pytest.raises(LostRecordError, match="another writer's"):
                    act(recording.record_id, Outcome(text="Planted."))
        recording.finish("Its own.")
    assert [it["wording"] for it in central.export("alice")] == ["Its own."] * 2


def test_a_token_chooses_the_tenant(connect, central):
    writer = connect(tenant="acme")
    assert writer.tenant == central.for_tenant("acme").record(record(writer)).tenant == "acme"
    with pytest.raises(PolicyError, match="no token for tenant 'default'"):
        record(writer.for_tenant("default"))
    assert writer.authenticate(central.create_token("shop", "app")) is None
    assert writer.authenticate(central.for_tenant("acme").create_token("a", "auditor")) is None


def test_only_marking_gets_keys_and_those_are_the_schemes_own(connect, central, monkeypatch):
    answers, read = [], client.ServerClient._read
    monkeypatch.setattr(
        client.ServerClient, "_read", lambda *given: answers.append(given[2]) or read(*given)
    )
    record(connect())
    assert answers[0]["mark"] is None
    with pytest.raises(PolicyError, match="gets no key"):
        write(connect(role="recorder"))
    for tenant in ("one", "two"):
        write(connect(tenant=tenant))

    marks, key = [it["mark"] for it in answers if it.get("mark")], central._registry.keyring.active
    given = {mark[name] for mark in marks for name in ("key", "ticket")}
    shared = {
        to_base64(it.reveal()) for it in (key.secret, *map(key.subkey, ["watermark", "ticket"]))
    }
    assert (len(given), given & shared) == (4, set())


def test_a_writers_tickets_are_good_only_for_its_own_scheme(connect, central):
    mark = start(connect(), tokenizer=language().tokenizer).mark
    key = central._registry.keyring.active
    keys = {key.id: ServerKey(key.subkey("watermark"), key.subkey("ticket"))}
    fields = {"nonce": "n", "request": "", "vocabulary": "", "messages": [1], "seed": 0}
    own = Ticket(**fields, expires_at=time.time(), shaping={}, scheme=mark.scheme.to_dict())
    encrypted = own.encrypt(mark.ticket_secret, for_scheme=mark.ticket_is_for_scheme)
    assert Ticket.decrypt(encrypted, keys) == own

    other = replace(own, scheme=own.scheme | {"tenant": "victim"})
    plain, scoped = (other.encrypt(mark.ticket_secret, for_scheme=it) for it in (False, True))
    relabelled = f"{encrypted.rpartition('.')[0]}.{plain.rpartition('.')[2]}"
    for forged in (plain, scoped, relabelled):
        with pytest.raises(BackendError):
            Ticket.decrypt(forged, keys)


@pytest.mark.parametrize(
    "outcome",
    [
        {"odds": [STEP._replace(levels=b"\1")]},
        {"odds": [STEP._replace(drawn=3)]},
        {"odds": [STEP._replace(drawn=1)]},
        {"odds": [STEP, STEP._replace(ceilings=b"abc")]},
        {"odds": [Step("a", ("a",) * 16, bytes(17), 0)]},
        {"odds": [STEP], "server": ServerFigures()},
        {"draws": [2**16]},
        {"text": 7},
    ],
)
def test_an_output_that_could_not_be_read_back_is_refused(connect, central, outcome):
    writer = connect()
    recording = start(writer, tokenizer=language().tokenizer)
    with pytest.raises(InputError):
        writer._recorder.finish(recording.record_id, Outcome(**{"text": "Hi"} | outcome))
    assert central.record(recording.record_id).status == "started"


def test_a_writer_cannot_make_up_a_probe(connect, central):
    recording = start(writer := connect())
    about = {"server": "s", "model": "m", "api": "chat", "checked_at": None, "behaviour": {}}
    figures = ServerFigures(check=ServerCheck(id=recording.record_id, **about))
    with pytest.raises(InputError, match="probe that the registry lacks"):
        writer._recorder.finish(
            recording.record_id, Outcome(text="Hi", odds=[STEP], server=figures)
        )


def test_a_body_that_is_wrong_or_too_large_gets_its_cause(central, url, monkeypatch):
    headers = {"authorization": f"Bearer {central.create_token('app', 'writer')}"}
    monkeypatch.setattr(wire, "MAX_BYTES", 200_000)
    with httpx.Client(base_url=url + wire.PREFIX, headers=headers) as http:
        for action in ("start", "finish", "owners"):
            for body in (b"", b"[]", b"[" * 100_000, b'{"prompt": "a secret"}', b"\xff"):
                answer = http.post(action, content=body)
                assert (answer.status_code, "secret" in answer.text) == (400, False)
        junk = {"definition": to_base64(zlib.compress(b"{}"))}
        assert "cannot be loaded" in http.post("tokenizer", json=junk).text
        assert http.post("start", content=bytes(200_001)).status_code == 413
        assert http.post("records").status_code == http.get("hello").status_code == 404
    assert httpx.post(f"{url}{wire.PREFIX}start", content=bytes(100_000)).status_code == 401


def test_a_report_is_not_narrowed_to_a_writer_without_saying_so(central):
    with pytest.raises(InputError, match="cannot be limited to a writer"):
        central.report(RecordFilter(writer="0123456789ab"))
