"""The same program runs with a writer's token as with the keyring."""

import json
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import openai
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from bimark_provenance import (
    ChatBiMark,
    InputError,
    MissingDrawsWarning,
    PolicyError,
    Provenance,
    RegistryError,
    verify_signed,
    wrap,
)
from bimark_provenance.errors import LostRecordError
from bimark_provenance.logprobs import servers
from bimark_provenance.recording import saver
from tests.support.assistant import answer
from tests.support.gateways import HI, Served, gateway_command
from tests.support.hosted import Hosted, chat_model
from tests.support.odds import attributed, record_with_odds
from tests.support.processes import bimark, free_port
from tests.support.servers import send_the_same_seeds
from tests.support.services import service_thread
from tests.support.upstream import ScriptedServer, response, whole
from tests.support.writer import human_text, named, record, write


def test_a_langchain_model_marks_and_records_with_only_two_variables(as_a_writer, central, tiny):
    llm = ChatBiMark(**tiny, max_tokens=120, user_id="alice")
    first = llm.invoke("Write.")
    key_id = central.rotate_key()
    second = "".join(chunk.text for chunk in llm.stream("Write on."))

    assert first.response_metadata["provenance"]["attributable_by"] == ["watermark", "passage"]
    records = [central.audit(text).matches[0].record for text in (first.text, second)]
    assert [(it.user_id, it.has_odds) for it in records] == [("alice", True)] * 2
    assert [it.key_id == key_id for it in records] == [False, True]
    assert {it.writer for it in records} == {central.tokens()[0].actor}
    assert central.verify().ok


@pytest.mark.parametrize("options", [{}, {"profile": "paper", "message_form": "packed"}])
def test_a_record_is_the_same_as_one_written_directly(connect, central, tmp_path, options):
    given = {"tags": {"odd": ["\ud800", 1.5]}, "run_id": "r", "conversation_id": "c"}
    given |= {"user_id": "zo\udc80ë", "sampling": {"temperature": 0.7}, "prompt_tokens": "12"}
    with Provenance.open(tmp_path / "server", **options) as direct:
        ids = [write(it, tokens=300, **given)[0] for it in (connect(**options), direct)]
    remote, local = (central.record(record_id).to_dict() for record_id in ids)
    own = {"id", "created_at", "finished_at", "message", "prompt_digest", "output_digest", "writer"}
    assert {name for name in local if remote[name] != local[name]} <= own | {"strength"}
    assert (remote["user_id"], remote["tags"]) == (given["user_id"], given["tags"])
    assert local["writer"] is None


def test_draws_and_given_odds_reach_the_registry(connect, central):
    writer = connect()
    _, by_draws = answer(writer, "alice", marked=False, tokens=240)
    _, by_odds = record_with_odds(writer, "bob")
    assert [attributed(central.audit(text)) for text in (by_draws, by_odds)] == [["alice"], ["bob"]]


def test_a_wrapped_model_is_bounded_until_its_server_changes(as_a_writer, central, monkeypatch):
    send_the_same_seeds(monkeypatch)
    servers.forget_descriptions()
    with Hosted() as hosted:
        llm = wrap(chat_model(hosted, "chat", temperature=1.0), record_only=True, user_id="alice")

        def reason():
            return llm.invoke("Write.").response_metadata["provenance"]["unbounded_reason"]

        with pytest.raises(PolicyError, match="do it on that server"):
            llm.probe()
        assert (len(hosted.requests), reason()) == (0, "not-probed")
        assert central.probe(hosted.url, "m", api="chat")
        assert attributed(central.audit(llm.invoke("Write on.").text)) == ["alice"]
        hosted.secretly = {"temperature": 0}
        assert [reason() for _ in range(4)][-1] == "withdrawn"


def test_a_gateway_serves_the_tenants_that_it_has_tokens_for(central, url, home, tmp_path, stack):
    ours, theirs, other = map(central.for_tenant, ("ours", "theirs", "other"))
    tokens = ",".join(it.create_token("gateway", "recorder") for it in (ours, theirs))
    upstream, text = stack.enter_context(ScriptedServer()), human_text(40)
    writer = {"BIMARK_SERVER_URL": url, "BIMARK_TOKEN": tokens}
    command = gateway_command(theirs, tmp_path / "log", "--upstream", upstream.url, **writer)
    served = stack.enter_context(command)
    rival, stranger = (Served(served.root, it, "m") for it in (ours, other))

    upstream.answers += [whole(text), response("Stored."), response("More.", "2")]
    served.chat(user="alice")
    assert (named(theirs.audit(text)), ours.count_records()) == (["alice"], 0)
    served.openai.responses.create(model="m", input="Hi")
    assert rival.post("responses", input="Hi", previous_response_id="resp_1").status_code == 400
    assert served.post("responses", input="Hi", previous_response_id="resp_1").status_code == 200
    assert stranger.post().status_code == 401
    theirs.revoke_token(theirs.tokens()[0].id)
    with pytest.raises(openai.InternalServerError, match="cannot be recorded"):
        served.chat(HI)
    assert (len(upstream.requests), home.exists()) == (3, False)
    assert tokens[20:40] not in (tmp_path / "log").read_text()


def test_a_stream_saves_its_progress_and_stops_once_its_token_is_revoked(connect, central):
    recording = connect().start(model_id="m", user_id="alice", prompt="")
    recording.add(text := human_text(60))
    saver.flush()
    assert named(central.audit(text, weak_leads=True)) == ["alice"]
    central.revoke_token(central.tokens()[0].id)
    recording.add(" More.")
    saver.flush()
    with pytest.raises(LostRecordError, match="was revoked"):
        recording.add(" And more.")


@pytest.mark.parametrize("action", ["start", "finish"])
@pytest.mark.parametrize("form", ["tag", "packed"])
def test_an_answer_that_is_lost_on_its_way_leaves_one_record(central, tmp_path, action, form):
    lost = []

    def losing(app):
        async def call(scope, receive, send):
            async def spoil(message):
                if scope["path"].endswith(action) and message.get("status") == 200 and not lost:
                    lost.append(message := message | {"status": 502})
                await send(message)

            await app(scope, receive, spoil if scope["type"] == "http" else send)

        return call

    token, other = central.create_token("app", "writer"), Provenance.open(tmp_path / "server")
    with service_thread(central, losing) as first, service_thread(other) as second:
        writer = Provenance.open(server_url=f"{first},{second}", token=token, message_form=form)
        record_id, text = write(writer)
    assert len(lost) == 1
    assert [(it.id, it.status) for it in central.records()] == [(record_id, "completed")]
    assert named(central.audit(text, technique="watermark")) == ["alice"]


def test_with_no_server_a_call_fails_before_any_text(central, url, tiny, monkeypatch):
    down = f"http://127.0.0.1:{free_port()}"
    monkeypatch.setenv("BIMARK_TOKEN", token := central.create_token("app", "writer"))
    monkeypatch.setenv("BIMARK_SERVER_URL", down)
    with pytest.raises(RegistryError, match="cannot record right now") as raised:
        next(ChatBiMark(**tiny).stream("Write."))
    assert token not in f"{raised.value} {Provenance.open()!r}"
    monkeypatch.setenv("BIMARK_SERVER_URL", f"{down}, {url}")
    assert central.record(record(Provenance.open())).status == "completed"


@pytest.mark.parametrize(
    ("address", "token", "said"),
    [
        ("http://bimark.invalid:8750", True, "BIMARK_ALLOW_HTTP=1"),
        ("http://localhost.invalid", True, "Plain HTTP"),
        ("https://bimark.invalid, http://192.0.2.1", True, "Plain HTTP to 192.0.2.1"),
        ("bimark.invalid:8750", True, "must look like"),
        ("https://me:secret@bimark.invalid", True, "must look like"),
        ("https://bimark.invalid", False, "needs its access token"),
    ],
)
def test_a_setting_that_is_unsafe_or_wrong_is_refused_before_any_connection(address, token, said):
    with pytest.raises(InputError, match=said):
        Provenance.open(server_url=address, token=f"bimark_{'0' * 12}_{'a' * 43}" * token)


def test_https_is_used_only_with_a_certificate_that_is_trusted(central, tmp_path, monkeypatch):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=test")
    dates = now - timedelta(1), now + timedelta(1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, *dates)
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False
        )
        .sign(key, hashes.SHA256())
    )
    secret = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    (path := tmp_path / "server.pem").write_bytes(certificate.public_bytes(Encoding.PEM) + secret)
    token = central.create_token("app", "writer")
    with service_thread(central, certificate=path) as url:
        with pytest.raises(RegistryError, match="certificate verify failed"):
            record(Provenance.open(server_url=url, token=token))
        monkeypatch.setenv("SSL_CERT_FILE", str(path))
        with Provenance.open(server_url=url, token=token) as writer:
            assert central.record(record(writer)).status == "completed"


def test_a_refused_token_is_named_even_if_the_request_is_large(connect, central):
    writer = connect()
    central.revoke_token(central.tokens()[0].id)
    with pytest.raises(RegistryError, match="was revoked"):
        writer.start(model_id="m", user_id="alice", prompt="word " * 2**20)


def test_plain_http_can_be_allowed_and_a_token_read_from_a_file(monkeypatch, tmp_path):
    (tmp_path / "token").write_text(f"bimark_{'0' * 12}_{'a' * 43}\r\n", "utf-16")
    monkeypatch.setenv("BIMARK_TOKEN_FILE", str(tmp_path / "token"))
    monkeypatch.setenv("BIMARK_ALLOW_HTTP", "1")
    assert "bimark.invalid" in repr(Provenance.open(server_url="http://bimark.invalid"))


def test_a_program_that_names_a_new_home_is_told_that_the_server_is_not_used(as_a_writer, tmp_path):
    with pytest.warns(UserWarning, match="will not reach the server"):
        Provenance.open(tmp_path / "own")


def test_a_writer_can_keep_less_than_the_registry_and_never_more(connect, central):
    assert not central.record(record(connect(keep="draws"))).has_wording
    central.set_keep("draws")
    with pytest.warns(MissingDrawsWarning, match="keeps only 'draws'"):
        assert not central.record(record(connect(keep="wording"))).has_wording


def test_bad_input_gets_the_error_that_it_gets_directly(connect, central):
    for given in ({"user_id": ""}, {"tags": {"a": object()}}, {"run_id": "a\n"}):
        errors = []
        for provenance in (connect(), central):
            with pytest.raises(InputError) as raised:
                record(provenance, **given)
            errors.append(str(raised.value))
        assert errors[0] == errors[1]
    assert central.count_records() == 0


def test_a_writers_records_are_listed_and_proven_under_its_name(connect, central, monkeypatch, sql):
    ids = [record(connect(name)) for name in ("billing", "support")]
    billing = central.tokens()[0]
    assert central.prove(ids[0])["start"]["writer"] == billing.actor
    signed = central.home / "result.jws"
    signed.write_text(central.sign_result(central.audit(write(connect("crm"))[1])))
    assert "crm (token" in str(verify_signed(signed, central.public_keys()).statement["proofs"])

    monkeypatch.setenv("BIMARK_HOME", str(central.home))
    monkeypatch.setenv("BIMARK_DATABASE_URL", f"sqlite:///{central.database_name}")
    listed = json.loads(bimark("records", "--writer", billing.id, "--json").stdout)
    assert [it["id"] for it in listed] == ids[:1]
    sql("UPDATE bimark_records SET writer = NULL WHERE id = :id", id=ids[0])
    assert central.record(ids[0]).problem_codes == ("contents_altered",)


def test_a_token_stops_at_its_expiry_which_cannot_be_moved(registry, sql, monkeypatch):
    token = bimark("tokens", "create", "app", "--role", "writer", "--expires", "2h").stdout.strip()
    left = registry.authenticate(token).expires_at - datetime.now(UTC)
    assert timedelta(minutes=119) < left < timedelta(hours=2)

    class Later(datetime):
        now = staticmethod(lambda zone: datetime.now(zone) + timedelta(hours=2))

    with monkeypatch.context() as patch:
        patch.setattr("bimark_provenance.registry.access.tokens.datetime", Later)
        assert registry.authenticate(token) is None
    sql("UPDATE bimark_tokens SET expires_at = NULL")
    assert registry.authenticate(token) is None
    assert "not a length of time" in bimark("tokens", "create", "a", "--expires", "soon").stderr
