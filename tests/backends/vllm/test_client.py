"""The vLLM client against scripted answers. tests/vllm has it against a real server."""

import json
import os
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import httpx
import pytest

from bimark_provenance import BackendError, BiMarkLLM
from bimark_provenance.backends.vllm import client, ticket
from bimark_provenance.backends.vllm.alarm import ALARM_ARGUMENT
from bimark_provenance.backends.vllm.server_keys import server_keys, write_server_keys
from tests.support import forking
from tests.support.writer import language


def tokens(*ids, reason=None, index=0):
    return {"choices": [{"index": index, "token_ids": list(ids), "finish_reason": reason}]}


def error(code):
    return {"error": {"message": "The engine is busy.", "code": code}}


class Server:
    """Answers each completion request with the next list of events, or with a function's."""

    def __init__(self, vocabulary):
        self.vocabulary, self.answers, self.bodies = vocabulary, [], []

    def __call__(self, request):
        if request.method == "GET":
            about = {"data": [{"id": "tiny"}], "vocabulary": self.vocabulary}
            return httpx.Response(200, json=about)
        self.bodies.append(body := json.loads(request.content))
        opened = ticket.Ticket.decrypt(body["vllm_xargs"][ticket.ARGUMENT], server_keys())
        receipt = opened.receipt(
            ticket.secret_of(body["vllm_xargs"][ticket.ARGUMENT], server_keys())
        )
        answer = self.answers.pop(0)
        events = answer(body) if callable(answer) else answer
        written = (event if isinstance(event, str) else json.dumps(event) for event in events)
        stream = "".join(f"data: {event}\n\n" for event in written)
        return httpx.Response(200, text=stream, headers={ticket.RECEIPT_HEADER: receipt})


@pytest.fixture
def server(tiny, provenance, tmp_path, monkeypatch):
    provenance.initialize()
    write_server_keys(provenance.keyring_store.load(), tmp_path / "keys.json")
    monkeypatch.setenv("BIMARK_VLLM_KEYS", str(tmp_path / "keys.json"))
    scripted = Server(ticket.vocabulary_digest(tiny["tokenizer"]))
    monkeypatch.setattr(httpx.HTTPTransport, "handle_request", lambda _, sent: scripted(sent))
    monkeypatch.setattr(client, "time", SimpleNamespace(time=time.time, sleep=lambda _: None))
    return scripted


@pytest.fixture
def llm(server, tiny_folder):
    return BiMarkLLM(model=tiny_folder, model_id="tiny", base_url="http://127.0.0.1:1", seed=1)


@pytest.mark.parametrize("code", [503, 429, "503"])
def test_a_busy_answer_inside_the_stream_is_retried_under_one_record(llm, server, provenance, code):
    word = language().words[0]
    server.answers += [[error(code)], [error(code)], [tokens(word, reason="length")]]
    assert llm.invoke("Hi") == language().tokenizer.decode([word])
    assert [record.status for record in provenance.records()] == ["completed"]


@pytest.mark.parametrize(
    ("answer", "attempts"),
    [([error(503)], 3), ([error(400)], 1), ([error(None)], 1), ([tokens(300), error(503)], 1)],
)
def test_retries_end_and_never_follow_a_token_or_a_refusal(
    llm, server, provenance, answer, attempts
):
    server.answers += [answer] * 4
    with pytest.raises(BackendError, match="engine is busy"):
        llm.invoke("Hi")
    assert len(server.bodies) == attempts
    assert [record.status for record in provenance.records()] == ["failed"]


def test_a_broken_event_fails_the_reply_and_is_not_skipped(llm, server, provenance):
    server.answers.append([tokens(300), '{"choices": [', tokens(301, reason="length")])
    with pytest.raises(BackendError, match="not JSON"):
        llm.invoke("Hi")
    assert [record.status for record in provenance.records()] == ["failed"]


@pytest.mark.filterwarnings("ignore::bimark_provenance.UnmarkedOutputWarning")
def test_each_tenant_has_one_cache_salt_that_only_a_key_holder_knows(
    llm, server, provenance, tmp_path
):
    def salt(tenant, **settings):
        server.answers.append([tokens(300, reason="length")])
        llm.invoke("Hi", {"metadata": {"bimark_tenant": tenant}}, **settings)
        return server.bodies[-1]["cache_salt"]

    first = salt("acme")
    assert first == salt("acme") == salt("acme", temperature=0) != salt("zenith")
    assert first not in {key.reveal().hex() for keys in server_keys().values() for key in keys}
    provenance.rotate_key()
    write_server_keys(provenance.keyring_store.load(), tmp_path / "keys.json")
    assert salt("acme") != first


def test_a_batch_tries_a_server_that_is_down_as_often_as_one_call_does(llm, monkeypatch):
    asked = []

    def down(_, request):
        asked.append(request)
        return httpx.Response(503)

    monkeypatch.setattr(httpx.HTTPTransport, "handle_request", down)
    replies = llm.batch(["a", "b", "c"], return_exceptions=True)
    assert [isinstance(reply, BackendError) for reply in replies] == [True] * 3
    assert len(asked) == 3


def spelling(pattern, reason):
    """An answer in which ``!`` is the request's alarm, and ``w`` is a word."""

    def answer(body):
        ids = {"!": body["vllm_xargs"][ALARM_ARGUMENT], "w": language().words[0], ".": 0}
        *others, last = (ids[letter] for letter in pattern)
        return [*map(tokens, others), tokens(last, reason=reason)]

    return answer


@pytest.mark.parametrize(
    ("pattern", "reason"), [("!!!", None), ("ww!!!w", None), ("w!", "length"), ("w!!", "length")]
)
def test_an_alarm_is_an_error_and_none_of_it_is_released(llm, server, provenance, pattern, reason):
    server.answers.append(spelling(pattern, reason))
    received, words = [], pattern.index("!")
    with pytest.raises(BackendError, match="could not mark this reply"):
        received.extend(llm.stream("Hi"))
    assert "".join(received) == language().tokenizer.decode(language().words[:1] * words)
    [record] = provenance.records()
    assert (record.status, record.completion_tokens) == ("failed", words)


@pytest.mark.parametrize(("pattern", "reason"), [("!w!!w", "length"), ("wwww!.", "stop")])
def test_the_alarms_word_is_kept_where_the_model_wrote_it(llm, server, provenance, pattern, reason):
    server.answers.append(spelling(pattern, reason))
    reply = llm.invoke("Hi")
    assert language().tokenizer.decode([server.bodies[0]["vllm_xargs"][ALARM_ARGUMENT]]) in reply
    [record] = provenance.records()
    assert (record.status, record.completion_tokens) == ("completed", 5)


def test_an_alarm_fails_only_its_own_output_of_a_shared_request(llm, server):
    def answer(body):
        alarm = body["vllm_xargs"][ALARM_ARGUMENT]
        return [tokens(alarm, alarm, alarm), tokens(300, reason="length", index=1)]

    server.answers.append(answer)
    replies = llm.batch(["Hi", "Hi"], return_exceptions=True)
    assert [type(reply) for reply in replies] == [BackendError, str]


def test_a_forked_child_does_not_read_from_its_parents_connection(tiny_folder):
    ports = []

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            ports.append(self.client_address[1])
            self.wfile.write(b"HTTP/1.1 401 No\r\ncontent-length: 0\r\n\r\n")

    def ask():
        with pytest.raises(BackendError, match="401"):
            llm.invoke("Hi")

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as refusing:
        threading.Thread(target=refusing.serve_forever, args=[0.01], daemon=True).start()
        llm = BiMarkLLM(model=tiny_folder, base_url=f"http://127.0.0.1:{refusing.server_port}")
        ask()
        os.waitpid(forking.child(ask), 0)
        ask()
        refusing.shutdown()
    before, in_child, after = ports
    assert before == after != in_child
