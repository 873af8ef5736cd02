"""The V1 runner, in a real server."""

import copy
import json
import re
import socket
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest
import torch

from bimark_provenance import (
    BackendError,
    BiMarkLLM,
    ChatBiMark,
    InputError,
    MissingDrawsWarning,
    Provenance,
)
from bimark_provenance.backends.base import Job
from bimark_provenance.backends.choose import choose_backend
from bimark_provenance.backends.completion import Completion
from bimark_provenance.backends.loading.pretrained import PretrainedSource
from bimark_provenance.backends.vllm import ticket
from bimark_provenance.backends.vllm.rows import Shaping
from bimark_provenance.passages.codes import vocabulary_codes
from bimark_provenance.passages.draws import Draws, encode_draw
from bimark_provenance.passages.odds import level
from bimark_provenance.replies.template import ChatTemplate
from tests.support.models import TOOL_TEMPLATE, as_user
from tests.support.processes import bimark, eventually, python
from tests.support.writer import named

LIVELY = {"model": "demo", "temperature": 1.2, "min_tokens": 80, "max_tokens": 80}
CLIENT = """
import asyncio, json, sys
from bimark_provenance import ChatBiMark

settings = {"temperature": 1.2, "min_tokens": 120, "max_tokens": 120}
llm = ChatBiMark(model="demo", base_url=sys.argv[1], **settings)

async def ask(number):
    user = f"{sys.argv[2]}-{number}"
    call = (f"Write a story about {number} ships.", {"metadata": {"user_id": user}})
    if number % 2:
        return user, (await llm.ainvoke(*call, top_k=30 + number)).text
    return user, "".join([chunk.text async for chunk in llm.astream(*call, top_p=0.98)])

async def main():
    print(json.dumps(dict(await asyncio.gather(*map(ask, range(16))))))

asyncio.run(main())
"""


def metric(url, name):
    return float(re.search(rf"^vllm:{name}\S* (\S+)$", httpx.get(f"{url}/metrics").text, re.M)[1])


def test_32_concurrent_users_from_two_processes_are_each_traced(url, provenance):
    clients = [python(CLIENT, url, name) for name in ("east", "west")]
    replies = {
        user: text
        for client in clients
        for user, text in json.loads(client.communicate()[0]).items()
    }
    assert len(replies) == 32
    for user, text in replies.items():
        [match] = provenance.audit(text, technique="watermark").matches
        assert (match.record.user_id, match.verbatim) == (user, True)
        assert len(provenance.records(user_id=user)) == 1
        [match] = provenance.audit(text, technique="passage").matches
        assert (match.record.user_id, match.standing) == (user, "attributed")
    assert metric(url, "num_preemptions_total") > 0
    assert provenance.verify().ok


def test_the_servers_draws_are_those_of_the_model(url, provenance):
    """The same model, run here, gives each token the probability that the server reported."""
    prompt, shaping = "The harbour town", {"temperature": 0.7, "top_k": 20}
    backend = choose_backend("demo", base_url=url)
    tokenizer, ids = backend.stored_tokenizer, backend.tokenizer(prompt).input_ids
    mark = provenance.start(model_id="m", user_id="u", prompt="", tokenizer=tokenizer).mark
    completion, written = Completion(tokenizer, 25), []
    add = completion.add
    completion.add = lambda token, *noted: (written.append(token), add(token, *noted))
    backend.generate([Job(ids, mark, completion)], backend.resolve(shaping))

    with torch.inference_mode():
        logits = PretrainedSource("demo", {}).model()(torch.tensor([ids + written[:-1]])).logits[0]
    weights = Shaping(**shaping).apply(logits[len(ids) - 1 :]).softmax(1).double().numpy()
    codes = vocabulary_codes(tokenizer, weights.shape[1])
    expected = Draws.of(
        [encode_draw(row, codes, token) for row, token in zip(weights, written, strict=True)]
    )
    returned = Draws.of(completion.draws)
    assert returned.codes.tolist() == expected.codes.tolist()
    assert returned.surprisals == pytest.approx(expected.surprisals, abs=0.15)
    for row, step in zip(weights, completion.odds, strict=True):
        likeliest = int(row.argmax())
        assert (
            abs(
                step.levels[step.candidates.index(tokenizer.spelling(likeliest))] - level(row.max())
            )
            < 12
        )


def test_a_seeded_reply_has_no_draws(url, provenance):
    reply = ChatBiMark(model="demo", base_url=url, max_tokens=8, seed=1).invoke("Hi")
    assert reply.response_metadata["provenance"]["passage_strength"] is None


def test_each_of_n_outputs_has_its_own_message(url, provenance):
    before = metric(url, "request_params_n_sum") - metric(url, "request_params_n_count")
    texts = BiMarkLLM(**LIVELY, base_url=url).batch(
        ["The harbour"] * 3, [as_user(user) for user in "abc"]
    )
    assert [named(provenance.audit(text, technique="watermark")) for text in texts] == [
        ["a"],
        ["b"],
        ["c"],
    ]
    assert metric(url, "request_params_n_sum") - metric(url, "request_params_n_count") == before + 2


@pytest.mark.filterwarnings("ignore::bimark_provenance.UnmarkedOutputWarning")
def test_greedy_stops_tools_and_limits_behave_as_they_do_locally(url, provenance):
    llm = ChatBiMark(model="demo", base_url=f"{url}/v1", temperature=0, max_tokens=60)
    reply = llm.invoke("What is the capital of France?")
    assert ("Paris" in reply.text, reply.response_metadata["finish_reason"]) == (True, "stop")
    assert not provenance.records(limit=1)[0].watermarked
    assert (
        llm.invoke("What is the capital of France?", stop=["Paris"]).text
        == reply.text.partition("Paris")[0]
    )

    def ping():
        """Check the line."""

    with_tools = llm.model_copy(update={"chat_template": TOOL_TEMPLATE}).bind_tools(
        [ping], tool_choice="ping"
    )
    assert with_tools.invoke("Ping.", max_tokens=4).tool_calls[0]["name"] == "ping"
    with pytest.raises(InputError, match="context holds 512"):
        llm.invoke("word " * 600)


def test_the_server_holds_a_reply_to_its_schema_and_marks_it(url, provenance):
    # The longest story fits in max_tokens even at one character a token.
    words = {"type": "string", "pattern": "^([a-z]{2,4} ){60}$"}
    properties = {"mood": {"enum": ["calm", "wild"]}, "story": words}
    schema = {
        "title": "Tale",
        "type": "object",
        "properties": properties,
        "required": [*properties],
    }
    llm = ChatBiMark(model="demo", base_url=url, temperature=1.2, max_tokens=380)
    assert llm.profile["max_input_tokens"] == 511
    with warnings.catch_warnings(action="error"):
        reply = llm.invoke("Write about the sea.", as_user("alice"), response_format=schema)
    assert len(json.loads(reply.text)["story"].split()) == 60
    assert named(provenance.audit(reply.text, technique="watermark")) == ["alice"]


def test_the_server_starts_the_mark_where_the_answer_starts(url, provenance, monkeypatch):
    # This model does not reason, so a grammar makes it draft the start of its answer.
    draft = "The sea was calm and the sea was wide, and the ship was in the middle of the sea."
    grammar = f'start: "<think>{draft}</think>\\n\\n" /[A-Z][a-zA-Z ,.]{{500,900}}/'
    monkeypatch.setattr(ChatTemplate, "_grammar", lambda *_: (grammar, []))
    llm = ChatBiMark(model="demo", base_url=url, temperature=1.2, max_tokens=110)
    with warnings.catch_warnings(action="error"):
        reply = llm.invoke("Write about the sea.", as_user("alice"))
    assert reply.additional_kwargs["reasoning_content"] == draft
    [match] = provenance.audit(reply.text, technique="watermark").matches
    assert (match.record.user_id, match.attributed, match.verbatim) == ("alice", True, True)


def test_closing_a_stream_stops_the_server_and_keeps_the_text_attributable(url, provenance):
    before = metric(url, "generation_tokens_total")
    stream = ChatBiMark(**LIVELY | {"min_tokens": 450, "max_tokens": 450}, base_url=url).stream(
        "Write a story.", as_user("d")
    )
    text = "".join(next(stream).text for _ in range(80))
    stream.close()
    eventually(lambda: metric(url, "num_requests_running") == 0)
    assert metric(url, "generation_tokens_total") - before < 450
    assert provenance.audit(text, technique="watermark").matches[0].record.status == "interrupted"


def test_a_request_that_cannot_be_marked_fails_alone(url, provenance):
    llm = BiMarkLLM(model="demo", base_url=url, min_tokens=6, max_tokens=6)
    # Dividing by this penalty makes the logit of a token that is in the prompt infinite.
    overflow = {"repetition_penalty": 1e-38, "top_p": 0.8}
    calls = {
        "sound": {},
        "tiny top_p": {"top_p": 1e-50},
        "overflow": overflow,
        "overflow, seeded": overflow | {"seed": 1},
        "overflow, last token": overflow | {"min_tokens": 1, "max_tokens": 1},
    }
    with ThreadPoolExecutor(len(calls)) as pool:
        replies = {
            user: pool.submit(llm.invoke, "one two one two one", as_user(user), **settings)
            for user, settings in calls.items()
        }
    for user, reply in replies.items():
        [record] = provenance.records(user_id=user)
        if "overflow" in user:
            with pytest.raises(BackendError, match="could not mark this reply"):
                reply.result()
            assert (record.status, record.completion_tokens) == ("failed", 0)
        else:
            assert reply.result()
            assert (record.status, record.completion_tokens) == ("completed", 6)
    assert llm.invoke("The engine still runs", min_tokens=1, max_tokens=1)


def test_tenants_do_not_share_cached_prompts(url):
    llm = BiMarkLLM(model="demo", base_url=url, max_tokens=1)

    def cached_tokens(tenant):
        before = metric(url, "prefix_cache_hits_total")
        llm.invoke("The secret plan is " * 10, {"metadata": {"bimark_tenant": tenant}})
        return metric(url, "prefix_cache_hits_total") - before

    assert [cached_tokens(tenant) for tenant in ("acme", "zenith", "acme")] == [0, 0, 32]


@pytest.fixture
def request_body(url, provenance):
    """Makes the body of a sound request, as someone on the network would see it."""
    backend = choose_backend("demo", base_url=url)
    tokenizer = backend.stored_tokenizer
    mark = provenance.start(model_id="m", user_id="victim", prompt="", tokenizer=tokenizer).mark
    return lambda: backend.request(
        [Job([100, 200], mark, Completion(tokenizer, 3))], backend.resolve({})
    )[0]


def refusal(url, body, path="/v1/completions"):
    response = httpx.post(url + path, json=body, timeout=120)
    assert '"choices"' not in response.text
    return response.text


def test_a_direct_caller_gets_nothing_without_a_ticket(url, request_body):
    model = request_body()["model"]
    assert "no ticket" in refusal(url, {"model": model, "prompt": "Hi"})
    chat = {"model": model, "messages": [{"role": "user", "content": "Hi"}]}
    assert "no ticket" in refusal(url, chat, "/v1/chat/completions")


def test_a_ticket_cannot_be_replayed_redirected_forged_or_kept(url, request_body, monkeypatch):
    body = request_body()
    for change in ({"prompt": [5]}, {"logit_bias": {"7": 100}}, {"n": 2}, {"temperature": 0.1}):
        assert "different request" in refusal(url, body | change)
    chat = {name: value for name, value in body.items() if name not in ("prompt", "logprobs")}
    chat["messages"] = [{"role": "user", "content": "Confess."}]
    assert "bimark gate" in refusal(url, chat, "/v1/chat/completions")
    forged = copy.deepcopy(body)
    forged["vllm_xargs"][ticket.ARGUMENT] = body["vllm_xargs"][ticket.ARGUMENT][:-8] + "AAAAAAAA"
    assert "not issued" in refusal(url, forged)

    assert (
        ticket.RECEIPT_HEADER in httpx.post(f"{url}/v1/completions", json=body, timeout=120).headers
    )
    assert "already been used" in refusal(url, body)
    monkeypatch.setattr(ticket, "LIFETIME_SECONDS", -1)
    assert "expired" in refusal(url, request_body())


def test_another_key_or_tokenizer_is_an_error_and_marks_no_record(url, tmp_path, tiny_folder):
    stranger = Provenance.open(
        tmp_path / "stranger", database_url=f"sqlite:///{tmp_path}/stranger.db"
    )
    with pytest.raises(BackendError, match="does not have key"):
        ChatBiMark(**LIVELY, base_url=url, provenance=stranger).invoke("Hi")
    with pytest.raises(BackendError, match="another tokenizer"):
        ChatBiMark(**LIVELY, base_url=url, provenance=stranger, tokenizer=tiny_folder).invoke("Hi")
    assert [(record.status, record.watermarked) for record in stranger.records()] == [
        ("failed", False)
    ]


def test_a_running_server_follows_a_rotation(url, provenance):
    new_key = provenance.rotate_key()
    assert bimark("vllm", "demo").returncode == 0
    reply = ChatBiMark(**LIVELY, base_url=url).invoke("Write a story.", as_user("e"))
    assert provenance.audit(reply.text, technique="watermark").matches[0].record.key_id == new_key


@pytest.fixture
def balancer(url):
    """A proxy to the real server, which applies one listed fault to each completion request."""
    faults = []

    class Proxy(BaseHTTPRequestHandler):
        def do_GET(self):
            self.relay(b"", faults[0] if faults == ["no gate"] and self.path == "/bimark" else None)

        def do_POST(self):
            self.relay(
                self.rfile.read(int(self.headers["content-length"])),
                faults.pop(0) if faults else None,
            )

        def relay(self, body, fault):
            json_type = {"content-type": "application/json"}
            answer = httpx.request(
                self.command, url + self.path, content=body, headers=json_type, timeout=120
            )
            if fault == "drop":
                return self.connection.shutdown(socket.SHUT_RDWR)
            if fault == "stall":
                return time.sleep(3)
            self.send_response({"busy": 503, "no gate": 404}.get(fault, answer.status_code))
            if fault != "no processor":
                self.send_header(
                    ticket.RECEIPT_HEADER, answer.headers.get(ticket.RECEIPT_HEADER, "")
                )
            self.end_headers()
            if fault == "raw logprobs":
                return self.wfile.write(
                    re.sub(rb'(token_id:\d+":)[\d.]+', rb"\1-1.5", answer.content)
                )
            return self.wfile.write(
                answer.content[: len(answer.content) // 2 if fault == "cut" else None]
            )

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{proxy.server_port}", faults
        proxy.shutdown()


def test_retries_leave_one_record_for_one_reply(balancer, provenance):
    address, faults = balancer
    faults += ["drop", "busy"]
    reply = ChatBiMark(model="demo", base_url=address, min_tokens=8, max_tokens=8).invoke(
        "Hi", as_user("retry")
    )
    [record] = provenance.records(user_id="retry")
    assert (record.id, record.completion_tokens) == (
        reply.response_metadata["provenance"]["record_id"],
        8,
    )
    assert faults == []


def test_a_replica_that_returns_no_draws_is_warned_about(balancer, provenance):
    address, faults = balancer
    faults.append("raw logprobs")
    llm = ChatBiMark(model="demo", base_url=address, min_tokens=8, max_tokens=8)
    with pytest.warns(MissingDrawsWarning, match="no bound"):
        llm.invoke("Hi", as_user("no draws"))
    [record] = provenance.records(user_id="no draws")
    assert (record.watermarked, record.has_draws) == (True, False)


@pytest.mark.parametrize(
    ("fault", "cause", "watermarked"),
    [
        ("no gate", "does not apply the watermark", []),
        ("no processor", "did not apply the watermark", [False]),
        ("stall", "did not answer|timeout", [False]),
        ("cut", "ended its answer early", [True]),
    ],
)
def test_a_faulty_replica_is_an_error_and_its_record_is_true(
    balancer, provenance, fault, cause, watermarked
):
    address, faults = balancer
    faults.append(fault)
    llm = ChatBiMark(
        model="demo",
        base_url=address,
        min_tokens=8,
        max_tokens=8,
        timeout=2 if fault == "stall" else 120,
    )
    with pytest.raises(BackendError, match=cause):
        llm.invoke("Hi", as_user(fault))
    assert [record.watermarked for record in provenance.records(user_id=fault)] == watermarked
