"""Chat in front of a server that cannot mark."""

import json
import threading

import httpx
import openai
import pytest

from bimark_provenance.gateway.relay import recorded, upstream_response
from bimark_provenance.gateway.relay.upstream import Upstream
from tests.support.gateways import HI, gateway_command, serving, source, text_of
from tests.support.processes import eventually, free_port
from tests.support.upstream import KEY, USAGE, chunk, whole, words_as_chunks
from tests.support.writer import human_text

ADD = {"type": "function", "function": {"name": "add"}}
CALL = {"id": "c", "type": "function", "function": {"name": "add", "arguments": "{}"}}
THOUGHT = {"type": "thinking", "thinking": [{"type": "text", "text": "Hm."}]}


def test_a_reply_is_recorded_and_said_to_be_unmarked(relay, upstream, provenance, tmp_path):
    upstream.answers.append(whole(text := human_text(80)))
    private = {"cookie": "a=b", "x-user-email": "a@b.c", "openai-organization": "other"}
    headers = private | {"openai-beta": "x"}
    response = relay.post(user="alice", metadata={"a": [1]}, temperature=0.5, headers=headers)
    about = response.json()["provenance"]
    assert (about["status"], about["unmarked_reason"]) == ("unmarked", "record-only")
    assert response.headers["x-bimark-status"] == "unmarked"
    assert response.json()["choices"][0]["message"]["content"] == text
    [record] = (match.record for match in provenance.audit(text).matches)
    assert (record.user_id, record.app, record.watermarked) == ("alice", "shop", False)
    assert (record.sampling, record.completion_tokens) == ({"temperature": 0.5}, 300)
    assert record.tags["metadata"] == {"a": [1]}
    provenance.report().save(tmp_path / "report.html")
    assert "record-only model, with no watermark" in (tmp_path / "report.html").read_text()

    [sent] = upstream.requests
    assert sent.body == {"model": "tiny", "messages": HI, "temperature": 0.5}
    assert (sent.path, sent.headers["authorization"]) == ("/v1/chat/completions", f"Bearer {KEY}")
    assert relay.token not in str(sent.headers)
    assert [name for name in headers if name in sent.headers] == ["openai-beta"]
    assert KEY not in str(response.headers)


@pytest.mark.filterwarnings("ignore:deprecated")
def test_a_real_server_can_stand_behind_it_on_every_route(stack, say):
    call = '<tool_call>{"name": "add", "arguments": {"a": 1}}</tool_call>'
    inner = say("One\u2028two.", f"Adding.{call}{call}", call, " and on")
    outer = stack.enter_context(serving(Upstream(inner.root, inner.token)))
    assert text_of(outer.chat(stream=True)) == "One\u2028two."
    asking = outer.langchain(streaming=True, stream_usage=True).bind_tools([ADD]).invoke("Sum?")
    assert (asking.text, [own["args"] for own in asking.tool_calls]) == ("Adding.", [{"a": 1}] * 2)
    assert asking.usage_metadata["output_tokens"] > 10
    tools = [{"type": "function", "name": "add"}]
    [item] = outer.openai.responses.create(model="tiny", input="Sum?", tools=tools).output
    assert (item.type, item.arguments) == ("function_call", '{"a": 1}')
    assert outer.openai.completions.create(model="tiny", prompt="On").choices[0].text == " and on"
    with pytest.raises(openai.BadRequestError, match="context_length_exceeded"):
        outer.chat([{"role": "user", "content": "tide " * 5000}])


@pytest.mark.parametrize("end", ['"}', ""])
def test_a_call_goes_by_in_its_pieces_and_its_text_is_traced(relay, upstream, provenance, end):
    def piece(index, arguments, **named):
        function = {"arguments": arguments, **({"name": "add"} if named else {})}
        return chunk(tool_calls=[{"index": index, "function": function, **named}])

    letter = human_text(80).replace('"', "").replace(" ", "\n")
    sent = ['{"to": "', "{", json.dumps(letter)[1:-1] + end, "}"]
    pieces = [piece(0, sent[0], id="a"), piece(1, sent[1], id="b"), *map(piece, (0, 1), sent[2:])]
    upstream.answers.append([*pieces, chunk("length"), "[DONE]"])
    choices = [own.choices[0] for own in relay.chat(tools=[ADD], stream=True, user="bob")]
    assert [call.function.arguments for it in choices for call in it.delta.tool_calls or ()] == sent
    assert provenance.audit(letter).matches[0].record.user_id == "bob"


def test_errors_come_back_as_they_came_but_for_the_key(relay, upstream, provenance, caplog):
    limits = {"retry-after-ms": "7000", "x-ratelimit-remaining-tokens": "0"}
    said = f"The upstream says:\n{KEY}, {KEY[:7]}***cdef or {KEY[-12:]}."
    for status in (400, 401, 402, 403, 404, 429, 500, 503):
        upstream.answers.append((status, [{"error": {"message": said, "code": 7}}], limits))
        response = relay.post(stream=True)
        told = [{"error": {"message": "The upstream says:\n[key], [key] or [key].", "code": 7}}]
        assert (response.status_code, response.json()) == (status, told)
        assert (limits | {"retry-after": "7"}).items() <= response.headers.items()
    upstream.answers.append([chunk(content="So"), {"error": {"message": f"Bad {KEY}"}}])
    with pytest.raises(openai.APIError, match=r"^Bad \[key\]$"):
        list(relay.chat(stream=True))
    assert ("refused the gateway's key" in caplog.text, KEY[-8:] in caplog.text) == (True, False)
    assert [own.status for own in provenance.records()] == ["failed"] * 9
    assert (len(upstream.requests), relay.metric('replies_total{status="failed"}')) == (9, 9)


def test_a_redirect_or_a_server_that_is_down_is_a_fault_of_the_gateway(stack, relay, upstream):
    upstream.answers.append((307, {}, {"location": f"{upstream.url}/elsewhere"}))
    down = stack.enter_context(serving(Upstream(f"http://127.0.0.1:{free_port()}")))
    for response in (relay.post(), down.post()):
        assert (response.status_code, response.headers.get("location")) == (502, None)
    assert len(upstream.requests) == 1


@pytest.mark.parametrize("reason", ["content_filter: RECITATION", "model_length"])
def test_a_servers_own_finish_reason_is_passed_on_and_recorded(relay, upstream, provenance, reason):
    upstream.answers.append(whole("High water is at", reason))
    assert relay.chat().choices[0].finish_reason == provenance.records()[0].finish_reason == reason


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("own", [{"reasoning": "Hm."}, {"content": [THOUGHT]}])
def test_reasoning_content_is_added_to_a_reply_and_taken_back(relay, upstream, own, stream):
    message = {"content": None, "tool_calls": [CALL]} | own
    events = [chunk("tool_calls", **message), "[DONE]"]
    upstream.answers += [events if stream else whole(**message), whole("2"), whole("2")]
    body = relay.post(stream=stream).text.removeprefix("data:").partition("\r\n")[0]
    got = json.loads(body)["choices"][0]["delta" if stream else "message"]
    assert got == message | {"reasoning_content": "Hm."}
    relay.chat([*HI, got])
    relay.chat([*HI, {"reasoning_content": "Hm.", "tool_calls": [CALL]}])
    sent = [request.body["messages"][1] for request in upstream.requests[1:]]
    assert sent == [message, {"tool_calls": [CALL]}]


def test_a_servers_own_reasoning_content_goes_back_to_it(relay, upstream):
    message = {"content": "2", "reasoning_content": "Hm.", "reasoning": "Hm."}
    upstream.answers += [whole(**message), whole("3")]
    relay.chat([*HI, {"reasoning_content": "Before."}])
    relay.chat([*HI, message])
    sent = [request.body["messages"][1] for request in upstream.requests]
    assert sent == [{"reasoning_content": "Before."}, message]


def test_reasoning_content_from_before_a_restart_is_taken_back_once_refused(relay, upstream):
    upstream.answers += [(400, {"error": "'reasoning_content' is unsupported"}), whole("2")]
    assert relay.post(messages=[{"reasoning_content": "Hm.", "content": "1"}]).status_code == 200
    assert upstream.requests[1].body["messages"] == [{"content": "1"}]


def test_the_token_limit_gets_the_name_that_the_server_takes(stack, upstream):
    limited = Upstream(upstream.url, defaults={"max_tokens": 9, "top_p": 0.5})
    relay = stack.enter_context(serving(limited, max_tokens=9))
    refusal = {"param": "max_tokens", "message": "Use 'max_completion_tokens' instead."}
    upstream.answers += [whole("0"), (400, {"error": refusal}), whole("1"), whole("2")]
    replies = relay.chat(max_completion_tokens=4, top_p=1), relay.chat(max_tokens=5), relay.chat()
    assert [own.choices[0].message.content for own in replies] == ["0", "1", "2"]
    assert [{k: v for k, v in it.body.items() if "_" in k} for it in upstream.requests] == [
        {"max_completion_tokens": 4, "max_tokens": 4, "top_p": 1},
        {"max_tokens": 5, "top_p": 0.5},
        {"max_completion_tokens": 5, "top_p": 0.5},
        {"max_completion_tokens": 9, "top_p": 0.5},
    ]
    assert [relay.post(max_tokens=it).status_code for it in (10, -1, "99")] == [400] * 3


def test_ollama_is_also_given_the_only_limit_that_it_reads(relay, upstream):
    upstream.answers += [whole("A") | {"system_fingerprint": "fp_ollama"}] * 2
    relay.chat(max_completion_tokens=4), relay.chat(max_completion_tokens=4)
    assert [request.body.get("max_tokens") for request in upstream.requests] == [None, 4]


def test_each_choice_has_a_record_even_if_it_was_not_asked_for(relay, upstream, provenance):
    texts = [human_text(60, 100 * start) for start in range(3)]
    pieces = [
        {"choices": [{"index": index, "delta": {"content": text}, "finish_reason": "stop"}]}
        for index, text in enumerate(texts)
    ]
    upstream.answers.append([*pieces, {"choices": [], "usage": USAGE}, "[DONE]"])
    ids = [it.provenance["record_id"] for it in relay.chat(n=2, stream=True) if it.choices]
    assert ids == [provenance.audit(text).matches[0].record.id for text in texts]
    assert len(upstream.requests) == 1


def test_a_streams_last_chunk_has_the_finished_record(relay, upstream, provenance):
    usage = {"choices": [], "usage": USAGE}
    upstream.answers.append(
        [chunk(content="A"), chunk(content="B"), chunk("stop"), usage, "[DONE]"]
    )
    first, second, last, _ = (it.to_dict() for it in relay.chat(stream=True))
    [record] = provenance.records()
    assert first["provenance"] == {"record_id": record.id, "status": "unmarked"}
    assert ("provenance" in second, record.completion_tokens) == (False, 300)
    assert last["provenance"] == last["choices"][0]["provenance"]
    assert last["provenance"]["unbounded_reason"] == "not-probed"


def test_comments_and_text_do_not_wait_for_what_follows(relay, upstream, monkeypatch):
    monkeypatch.setattr(recorded, "_LAST_EVENTS_SECONDS", 50)
    steps = [threading.Event() for _ in range(3)]
    early = [chunk("stop", content="A"), chunk("stop", content="B")]
    upstream.answers.append([b": working\n", steps[0], *early, steps[1], "[DONE]", steps[2]])
    body = {"model": "m", "stream": True}
    with relay.http.stream("POST", "/v1/chat/completions", json=body, timeout=30) as response:
        lines = filter(None, response.iter_lines())
        assert next(lines) == ": working"
        steps[0].set()
        assert '"A"' in next(lines)
        steps[1].set()
        assert [line[-6:] for line in lines][1:] == ["[DONE]"]
    steps[2].set()


def test_white_space_keeps_a_whole_reply_alive(relay, upstream, provenance, monkeypatch):
    monkeypatch.setattr(upstream_response, "SILENCE_SECONDS", 0)
    upstream.answers.append((200, (b"\n", written := threading.Event(), whole("Late."))))
    with relay.http.stream("POST", "/v1/chat/completions", json={"model": "m"}) as response:
        pieces = response.iter_bytes()
        assert next(pieces) == b"\n"
        written.set()
        about = json.loads(b"".join(pieces))["provenance"]
    assert provenance.record(about["record_id"]).status == "completed"


@pytest.mark.parametrize(
    "answer",
    [
        b"Plain words, as no API has them.",
        {"candidates": [{"content": {"parts": [{"text": "Hello."}]}}]},
        {"choices": [7]},
        whole({"words": "Hello."}),
        whole([{"type": "poem", "lines": ["Hello."]}]),
        whole(answer="Words that are under a name of their own."),
        [chunk(content="Read."), "{broken", chunk("stop"), "[DONE]"],
        [{"token": "Hello"}],
        [b"no field at all\n"],
    ],
)
def test_a_shape_that_cannot_be_read_is_passed_on_and_said_not_to_be_captured(
    relay, upstream, provenance, tmp_path, answer
):
    upstream.answers += [answer, answer]
    direct = httpx.post(f"{upstream.url}/chat/completions", json={})
    relayed = relay.post(stream=isinstance(answer, list))
    assert relayed.status_code == 200
    assert relayed.text == direct.text or "provenance" in relayed.text
    [record] = provenance.records()
    assert (record.captured, relay.metric("uncaptured_replies_total")) == (False, 1)
    provenance.report().save(tmp_path / "report.html")
    assert (
        "1 output came in a shape that could not be read" in (tmp_path / "report.html").read_text()
    )


def test_unknown_fields_beside_a_reply_do_not_count_as_missed_text(relay, upstream, provenance):
    asides = [{"prompt_filter_results": []}, chunk(role="assistant", channel="final"), b": a b\n\n"]
    upstream.answers.append([*asides, chunk(content="Hi"), chunk("stop"), "[DONE]"])
    relay.post(stream=True)
    assert provenance.records()[0].finish_reason == "stop"


@pytest.mark.parametrize("how", ["client leaves", "server breaks off"])
def test_a_stream_that_ends_early_is_recorded(relay, upstream, provenance, how):
    stalled, text = threading.Event(), human_text(60)
    upstream.answers.append([*words_as_chunks(text), stalled])
    stream = relay.chat(stream=True, user="carol")
    assert stream.response.headers["x-bimark-status"] == "unmarked"
    seen = text_of(next(stream) for _ in text.split())
    if how == "client leaves":
        stream.close()
    else:
        stalled.set()
        with pytest.raises(openai.APIError):
            next(stream)
    eventually(lambda: provenance.records()[0].finish_reason)
    stalled.set()
    [match] = provenance.audit(seen).matches
    status = "interrupted" if how == "client leaves" else "failed"
    assert (match.record.user_id, match.record.status) == ("carol", status)


def test_a_server_that_is_too_slow_fails_only_a_reply_that_is_not_whole(
    stack, upstream, provenance
):
    relay, never = (
        stack.enter_context(serving(Upstream(upstream.url, timeout=2))),
        threading.Event(),
    )
    upstream.answers += [[chunk(content="A"), never], [chunk("stop", content="A"), never]]
    assert ['"error"' in relay.post(stream=True).text for _ in "ab"] == [True, False]
    never.set()
    assert [record.status for record in provenance.records()] == ["completed", "failed"]


def test_nothing_is_asked_upstream_without_a_record(relay, upstream, break_on):
    break_on("INSERT ON bimark_records")
    assert (relay.post(stream=True).status_code, upstream.requests) == (503, [])
    assert relay.metric("recording_failures_total") == 1


def test_a_reply_that_cannot_be_recorded_is_withheld_or_ends_with_an_error(
    relay, upstream, break_on
):
    upstream.answers += [whole("Secret."), [chunk(content="Sent."), chunk("stop"), "[DONE]"]]
    break_on("UPDATE ON bimark_records")
    withheld, cut = relay.post(), relay.post(stream=True).text
    assert (withheld.status_code, "Secret" in withheld.text) == (503, False)
    assert ("registry_unavailable" in cut, "[DONE]" in cut) == (True, False)
    assert relay.metric("unwritten_records") == 1


def test_open_streams_hold_no_thread_and_one_too_many_is_refused(stack, upstream):
    relay = stack.enter_context(serving([source(Upstream(upstream.url), max_replies=40)]))
    stack.callback((held := threading.Event()).set)
    upstream.answers += [[chunk(content="A"), held, chunk("stop")]] * 40
    before = set(threading.enumerate())
    streams = [relay.chat(stream=True) for _ in range(40)]
    ours = [it for it in set(threading.enumerate()) - before if "process_request" not in it.name]
    assert len(ours) < 20
    refused = relay.post()
    assert (refused.status_code, refused.headers["retry-after"]) == (429, "1")
    held.set()
    assert list(map(text_of, streams)) == ["A"] * 40


@pytest.mark.slow
def test_sigterm_lets_one_stream_end_and_records_another(upstream, provenance, tmp_path):
    texts, soon, never = (
        [human_text(60, start) for start in (0, 500)],
        *(threading.Event() for _ in "ab"),
    )
    options = "--upstream", upstream.url, "--model", "theirs", "--grace", 3
    log = tmp_path / "log"
    with gateway_command(provenance, log, *options, BIMARK_UPSTREAM_API_KEY=KEY) as gateway:
        for text, hold in zip(texts, (soon, never), strict=True):
            upstream.answers.append([*words_as_chunks(text), hold, chunk("stop")])
        ending, cut = (gateway.chat(stream=True, user=user) for user in ("alice", "bob"))
        gateway.process.terminate()
        soon.set()
        assert text_of(ending).split() == texts[0].split()
        with pytest.raises(openai.APIError, match="shutting down"):
            list(cut)
        gateway.process.wait(60)
    never.set()
    records = [provenance.audit(text).matches[0].record for text in texts]
    assert [(own.user_id, own.status, own.model_id) for own in records] == [
        ("alice", "completed", "theirs"),
        ("bob", "interrupted", "theirs"),
    ]
    assert upstream.requests[0].headers["authorization"] == f"Bearer {KEY}"
    assert KEY not in log.read_text()


def test_a_client_names_its_conversation_in_a_header_or_in_metadata(relay, upstream, provenance):
    upstream.answers += [whole("Hello.")] * 4
    relay.post(headers={"X-Conversation-Id": "a"}, metadata={"session_id": "other"})
    relay.post(headers={"X-OpenWebUI-Chat-Id": "b"})
    relay.post(metadata={"conversation_id": "c"})
    relay.post()
    assert [record.conversation_id for record in provenance.records()] == [None, "c", "b", "a"]


def test_a_front_ends_own_task_is_labelled_and_still_names_its_user(relay, upstream, provenance):
    title = [{"role": "user", "content": "### Task:\nGenerate a concise title for this."}]
    upstream.answers += [whole("Tides")] * 4
    chat = {"X-OpenWebUI-Chat-Id": "a"}
    relay.post(messages=title, headers=chat, user="al")
    relay.post(headers=chat | {"X-BiMark-Task": "summary"}, user="al")
    relay.post(messages=title, headers=chat, user="al", stream=True)
    relay.post(headers=chat | {"X-BiMark-Task": ""}, user="al")
    seen = [(it.task, it.conversation_id, it.user_id) for it in provenance.records()][::-1]
    assert seen == [("title", None, "al"), ("summary", None, "al"), *[(None, "a", "al")] * 2]
