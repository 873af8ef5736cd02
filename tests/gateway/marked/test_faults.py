"""Many clients, slow ones, those that leave, and a registry or a model that fails."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import httpx
import openai
import pytest
import torch
from transformers import GPT2Config, GPT2LMHeadModel

from bimark_provenance import Provenance
from bimark_provenance.backends.choose import choose_backend
from bimark_provenance.generation import batching
from bimark_provenance.generation.caller import Caller
from bimark_provenance.generation.runner import Request, Runner
from bimark_provenance.recording import saver
from tests.support.gateways import HI, gateway_command, text_of
from tests.support.models import tiny_model
from tests.support.network import Link
from tests.support.processes import eventually
from tests.support.writer import language


def first_words(stream, count):
    chunks = []
    while len(text_of(chunks).split()) < count:
        chunks.append(next(stream))
    return text_of(chunks)


def test_sixteen_users_of_the_real_model_are_each_traced(provenance, tmp_path):
    def ask(number):
        story = "Write a long story about a lighthouse."
        return llms[number % 2].invoke(story, user=f"user-{number}").text

    with gateway_command(provenance, tmp_path / "log", "--model", "demo") as gateway:
        assert [model.id for model in gateway.openai.models.list()] == ["demo"]
        length = {"max_tokens": 48, "temperature": 1.2, "extra_body": {"min_tokens": 48}}
        llms = [gateway.langchain(streaming=own, **length) for own in (False, True)]
        with ThreadPoolExecutor(16) as pool:
            texts = list(pool.map(ask, range(16)))
    for number, text in enumerate(texts):
        [match] = provenance.audit(text).matches
        assert (match.record.user_id, match.attributed) == (f"user-{number}", True)
    log = (tmp_path / "log").read_text()
    assert not any(secret in log for secret in (gateway.token, "user-1", "lighthouse"))
    assert provenance.verify().ok


def test_requests_share_a_batch_and_a_short_one_does_not_wait_for_it(gate, serve, monkeypatch):
    monkeypatch.setattr(batching, "_QUIET_SECONDS", 60)
    monkeypatch.setattr(batching, "_GATHER_SECONDS", 60)
    held = gate(5)
    gateway = serve(held, batch_size=3)
    with ThreadPoolExecutor(3) as pool:
        asked = {3: "Hi", 40: "Hi there, you", 50: "Well?"}
        short, *long = (
            pool.submit(gateway.chat, [{"role": "user", "content": text}], max_tokens=tokens)
            for tokens, text in asked.items()
        )
        assert short.result(60).usage.completion_tokens == 3
        assert not any(own.done() for own in long)
        held.open.set()
        assert [own.result().usage.completion_tokens for own in long] == [40, 50]
    assert held.rows == [3] * 50


def test_a_fault_in_reading_one_reply_spares_the_rest_of_its_batch(tiny, provenance):
    def fail(part):
        raise RuntimeError("unreadable")

    caller = Caller(provenance=provenance, user_id=None)
    requests = [
        Request(caller=caller, prompt="Hi", settings={"max_tokens": 9}, on_part=own)
        for own in (fail, None)
    ]
    failed, spared = Runner(choose_backend(**tiny)).batch(requests)
    assert (str(failed), spared.completion_tokens) == ("unreadable", 9)


def test_a_long_prompt_does_not_take_a_table_of_positions_past_its_end(tiny, provenance):
    sizes = {"n_positions": 64, "n_embd": 16, "n_layer": 1, "n_head": 1}
    model = GPT2LMHeadModel(GPT2Config(vocab_size=tiny["model"].config.vocab_size, **sizes)).eval()
    caller, settings = Caller(provenance=provenance, user_id=None), {"suppress_tokens": [0]}
    requests = [Request(caller=caller, prompt="tide " * n, settings=settings) for n in (1, 25)]
    outputs = Runner(choose_backend(**tiny | {"model": model})).batch(requests)
    assert [own.prompt_tokens + own.completion_tokens for own in outputs] == [64, 64]


def test_requests_with_other_settings_keep_them(serve, provenance):
    gateway = serve()

    def distinct_words(temperature):
        reply = gateway.chat(temperature=temperature, logit_bias={str(language().words[0]): 9})
        assert provenance.record(reply.id[9:]).sampling["temperature"] == temperature
        return len(set(reply.choices[0].message.content.split()))

    with ThreadPoolExecutor(6) as pool:
        counts = list(pool.map(distinct_words, [0.2, 2] * 3))
    assert max(counts[::2]) < 5 < 40 < min(counts[1::2])


def test_a_full_queue_gives_429_until_a_client_leaves(gate, serve, provenance):
    held = gate(70)
    gateway = serve(held, max_replies=2)
    stream = gateway.chat(stream=True, max_tokens=500, user="alice")
    text = first_words(stream, 65)
    with pytest.raises(openai.RateLimitError) as refused:
        gateway.chat(n=2)
    assert refused.value.response.headers["retry-after"] == "1"
    stream.close()
    eventually(lambda: 'status="200"' in gateway.http.get("/metrics").text.partition("chat/")[2])
    held.open.set()
    eventually(lambda: gateway.metric("open_replies") == 0)
    [match] = provenance.audit(text).matches
    assert (match.record.user_id, match.record.status) == ("alice", "interrupted")
    assert len(gateway.chat(n=2, max_tokens=1).choices) == 2


def test_a_client_that_gives_up_on_a_whole_reply_stops_it(gate, serve, provenance):
    held = gate(3)
    gateway = serve(held)
    with sending(gateway, max_tokens=500):
        eventually(lambda: len(held.rows) > 3)
    eventually(lambda: 'status="499"' in gateway.http.get("/metrics").text)
    held.open.set()
    assert eventually(lambda: provenance.records()[0].finish_reason) == "cancelled"


def sending(gateway, **fields):
    """A connection that has sent a request, and reads nothing."""
    body = json.dumps({"model": "tiny", "messages": HI, **fields})
    head = f"host: x\r\nauthorization: Bearer {gateway.token}\r\ncontent-length: {len(body)}"
    connection = socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
    connection.connect(("127.0.0.1", urlsplit(gateway.url).port))
    connection.sendall(f"POST /v1/chat/completions HTTP/1.1\r\n{head}\r\n\r\n{body}".encode())
    return connection


def test_a_client_that_does_not_read_holds_neither_the_model_nor_a_place(serve, provenance):
    gateway = serve(max_replies=16, timeout=600)
    with sending(gateway, stream=True, n=16, max_tokens=200):  # Far more than sockets buffer.
        eventually(lambda: gateway.metric('replies_total{status="marked"}') == 16)
        assert "chat/completions" not in gateway.http.get("/metrics").text
        assert gateway.chat(max_tokens=2).usage.completion_tokens == 2
    assert {own.status for own in provenance.records()} == {"completed"}


@pytest.mark.parametrize("stream", [False, True])
def test_no_text_leaves_unless_every_record_has_started(serve, sql, provenance, stream):
    gateway = serve()
    sql(
        "CREATE TRIGGER t BEFORE INSERT ON bimark_records WHEN "
        "(SELECT count(*) FROM bimark_records) BEGIN SELECT RAISE(FAIL, 'broken'); END"
    )
    response = gateway.post(n=2, stream=stream)
    assert (response.status_code, response.json()["error"]["code"]) == (503, "registry_unavailable")
    assert "registry.db" not in response.text
    assert [own.status for own in provenance.records()] == ["interrupted"]
    assert gateway.metric("recording_failures_total") == 1


def test_a_record_that_cannot_be_finished_withholds_its_text_or_is_finished_later(
    serve, break_on, sql, provenance, monkeypatch
):
    monkeypatch.setattr(saver, "DELAY_SECONDS", 0.05)
    gateway, chunks = serve(), []
    break_on("UPDATE ON bimark_records")
    assert gateway.post().status_code == 503
    with pytest.raises(openai.APIError, match="cannot be recorded"):
        chunks.extend(gateway.chat(stream=True, user="alice"))
    assert (gateway.metric("unwritten_records"), gateway.metric("recording_failures_total")) == (
        1,
        2,
    )
    sql("DROP TRIGGER t")
    eventually(lambda: gateway.metric("unwritten_records") == 0)
    [match] = provenance.audit(text_of(chunks), technique="passage").matches
    assert (match.record.user_id, match.attributed) == ("alice", True)


def test_a_model_that_fails_gives_a_status_or_ends_the_stream_with_an_error(serve, provenance):
    def spoil(input_ids, scores):
        steps.append(None)
        return scores * torch.nan if len(steps) > good else scores

    gateway, steps, good = serve(spoil), [], 0
    assert gateway.post(stream=True).status_code == 502
    create = gateway.openai.responses.create
    for begin in (gateway.chat, lambda stream: create(model="tiny", input="Hi", stream=stream)):
        good = len(steps) + 5
        stream = begin(stream=True)
        with pytest.raises(openai.APIError, match="could not write"):
            list(stream)
    assert [own.status for own in provenance.records()] == ["failed"] * 3
    assert gateway.metric('replies_total{status="failed"}') == 3


def test_gateways_share_postgresql_and_survive_its_outage(serve, postgres, monkeypatch):
    url = postgres.new_database()
    monkeypatch.setenv("BIMARK_DATABASE_URL", url)
    steady = serve()
    with Link(postgres.port) as link:
        monkeypatch.setenv("BIMARK_DATABASE_URL", link.through(url))
        cut_off = serve()

        def ask(number):
            headers = {"authorization": f"Bearer {steady.token}"}
            reply = (steady, cut_off)[number % 2].post(headers=headers, user=f"user-{number // 2}")
            return reply.json()["choices"][0]["message"]["content"]

        with ThreadPoolExecutor(8) as pool:
            texts = list(pool.map(ask, range(8)))
    assert cut_off.post(stream=True).status_code == 503
    assert [httpx.get(cut_off.root + own).status_code for own in ("/health", "/ready")] == [
        200,
        503,
    ]
    assert cut_off.metric("recording_failures_total") == 1
    with Provenance.open(database_url=url) as provenance:
        users = [provenance.audit(text).matches[0].record.user_id for text in texts]
        assert users == [f"user-{number // 2}" for number in range(8)]
        assert provenance.verify().ok


def test_sigterm_finishes_the_record_of_a_marked_stream(provenance, tiny, tmp_path):
    tiny_model(context=100_000).save_pretrained(tmp_path / "endless")
    tiny["tokenizer"].save_pretrained(tmp_path / "endless")
    options = "--model", tmp_path / "endless", "--model-id", "tiny", "--max-tokens", 90_000
    with gateway_command(provenance, tmp_path / "log", *options, "--grace", 0.2) as gateway:
        stream, chunks = gateway.chat(stream=True, user="alice"), []
        text = first_words(stream, 70)
        gateway.process.terminate()
        with pytest.raises(openai.APIError, match="shutting down"):
            chunks.extend(stream)
        gateway.process.wait(60)
    [match] = provenance.audit(text + text_of(chunks), technique="passage").matches
    assert (match.record.user_id, match.record.status, match.attributed) == (
        "alice",
        "interrupted",
        True,
    )
    assert "Traceback" not in (tmp_path / "log").read_text()


@pytest.mark.parametrize("steps", [0, 5])
def test_a_stream_is_kept_alive_while_the_model_is_silent(serve, gate, monkeypatch, steps):
    monkeypatch.setattr("bimark_provenance.gateway.marked.response.KEEP_ALIVE_SECONDS", 0.05)
    gateway = serve(held := gate(steps))
    body = {"model": "tiny", "prompt": "Hi", "stream": True}
    with gateway.http.stream("POST", "/v1/completions", json=body, timeout=30) as response:
        lines = response.iter_lines()
        assert ": keep-alive" in lines
        held.open.set()
        assert "data: [DONE]" in lines
