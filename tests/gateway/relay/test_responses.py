"""The Responses API in front of a server that has it, and of one that speaks only chat."""

import threading

import openai
import pytest

from bimark_provenance.gateway.relay.upstream import Upstream
from tests.support.gateways import Served, serving
from tests.support.upstream import (
    NO_SUCH_ROUTE,
    chunk,
    response,
    response_events,
    whole,
    words_as_chunks,
)
from tests.support.writer import human_text

PICTURE = "data:image/png;base64,AAAA"


@pytest.fixture
def rival(stack, relay, provenance):
    """Another tenant's client of the same gateway."""
    stack.callback((served := Served(relay.root, provenance.for_tenant("rival"), "tiny")).close)
    return served


@pytest.fixture
def chat_only(stack, upstream):
    return stack.enter_context(serving(Upstream(upstream.url, chat_only=True)))


@pytest.mark.parametrize("stream", [False, True])
def test_a_response_is_relayed_and_its_text_is_recorded_once(relay, upstream, provenance, stream):
    text, open_still = f"{human_text(40)}\n{human_text(40, 200)}", threading.Event()
    upstream.answers.append([*response_events(text), open_still] if stream else response(text))
    asked = {"input": "Hi", "store": True, "tools": [{"type": "web_search"}], "stream": stream}
    got = relay.openai.responses.create(model="m", user="al", metadata={"a": "b"}, **asked)
    got = list(got)[-1].response if stream else got
    open_still.set()
    assert upstream.requests[0].body == {"model": "m", **asked}
    assert (got.id, got.output_text, got.metadata) == ("resp_1", text, {"a": "b"})
    [match] = provenance.audit(text).matches
    assert (match.record.id, match.record.completion_tokens) == (got.provenance["record_id"], 300)
    assert (match.record.user_id, match.verbatim) == ("al", True)


def test_text_in_any_kind_of_call_is_traced_and_an_unknown_item_is_not_captured(
    relay, upstream, provenance
):
    patch = {"type": "custom_tool_call", "id": "c", "input": (text := human_text(60))}
    upstream.answers += [response("", output=[patch]), response("", output=[{"type": "poem"}])]
    about = [relay.post("responses", input="Hi").json()["provenance"] for _ in "ab"]
    assert provenance.audit(text).matches[0].record.id == about[0]["record_id"]
    assert [own["captured"] for own in about] == [True, False]


REFERENCES = [
    {"previous_response_id": "resp_1"},
    {"conversation": "conv_1"},
    {"conversation": {"id": "conv_1"}},
    {"input": [{"type": "item_reference", "id": "msg_1"}]},
    {"input": [{"id": "msg_1"}]},
    {"input": [{"type": "reasoning", "id": "msg_1", "summary": []}]},
    {"input": [{"role": "assistant", "id": "msg_1", "content": "x"}]},
]
ROUTES = [
    *(("GET", f"responses/resp_1{rest}") for rest in ("", "/input_items", "?stream=true")),
    *(("DELETE", "responses/resp_1"), ("POST", "responses/resp_1/cancel")),
    *(("GET", "conversations/conv_1/items"), ("DELETE", "conversations/conv_1/items/msg_1")),
]


@pytest.mark.parametrize("stream", [False, True])
def test_a_tenant_reaches_what_is_stored_for_it_and_no_other_tenant_does(
    stack, relay, rival, upstream, stream
):
    upstream.answers += [response_events("A") if stream else response("A"), {"id": "conv_1"}]
    relay.post("responses", input="Hi", stream=stream)
    relay.http.post("/v1/conversations", json={})
    del upstream.requests[:]
    for fields in REFERENCES:
        for route in ("responses", "responses/input_tokens"):
            assert rival.post(route, **fields).status_code == 400, fields
    assert {rival.http.request(how, f"/v1/{route}").status_code for how, route in ROUTES} == {404}
    assert rival.post("conversations", items=[{"id": "msg_1"}]).status_code == 400
    assert rival.post("responses", Previous_Response_Id="resp_1").status_code == 400
    for route in ("responses", "conversations", "embeddings/%2e%2e/responses/resp_1"):
        assert rival.http.get(f"/v1/{route}").status_code in (403, 404, 405)
    assert upstream.requests == []

    other_gateway = stack.enter_context(serving(Upstream(upstream.url)))
    upstream.answers += [response("B", "2")] * (len(REFERENCES) + len(ROUTES))
    assert {other_gateway.post("responses", **fields).status_code for fields in REFERENCES} == {200}
    assert {relay.http.request(how, f"/v1/{route}").status_code for how, route in ROUTES} == {200}
    assert [(it.method, it.path[4:]) for it in upstream.requests[len(REFERENCES) :]] == ROUTES


def test_ids_that_a_client_made_up_or_a_server_repeats_are_no_obstacle(relay, rival, upstream):
    upstream.answers += [response("A")] * 3
    made_up = [{"role": "assistant", "id": "mine", "content": "x"}]
    statuses = [it.post("responses", input=made_up).status_code for it in (relay, rival)]
    assert [*statuses, rival.post("responses", **REFERENCES[0]).status_code] == [200] * 3


def test_no_id_leaves_before_its_owner_is_committed(relay, upstream, break_on):
    upstream.answers.append(response_events("A"))
    break_on("INSERT ON bimark_upstream_ids")
    text = relay.post("responses", input="Hi", stream=True).text
    assert ("registry_unavailable" in text, "resp_1" in text) == (True, False)


def test_a_background_response_needs_the_operators_leave(stack, relay, upstream, provenance):
    assert "--allow-route background" in relay.post("responses", background=True).text
    allowing = stack.enter_context(serving(Upstream(upstream.url, allowed_routes=["background"])))
    upstream.answers.append(response("", status="queued", output=[]))
    assert allowing.post("responses", background=True).json()["status"] == "queued"
    assert not provenance.records()[0].captured


@pytest.mark.parametrize("first", [NO_SUCH_ROUTE, (405, {}), whole("Not this.")])
def test_a_server_that_speaks_only_chat_is_found_out_once(relay, upstream, provenance, first):
    text = human_text(60)
    upstream.answers += [first, whole(text), [*words_as_chunks("So on"), chunk("stop"), "[DONE]"]]
    hints = {"prompt_cache_key": "a", "include": ["reasoning.encrypted_content"]}
    got = relay.openai.responses.create(model="m", input="Hi", user="al", **hints)
    with relay.openai.responses.stream(model="m", input="Hi") as stream:
        assert stream.get_final_response().output_text == "So on "
    assert [it.path[4:] for it in upstream.requests] == ["responses", *["chat/completions"] * 2]
    assert (got.output_text, got.usage.output_tokens, len(provenance.records())) == (text, 300, 2)
    assert provenance.audit(text).matches[0].record.user_id == "al"
    with pytest.raises(openai.BadRequestError, match="Set 'store' to false"):
        relay.openai.responses.create(model="m", input=[{"id": got.output[0].id}])


def test_a_missing_model_is_not_taken_for_a_missing_route(relay, upstream):
    upstream.answers.append((404, error := {"error": {"message": "model 'tiny' not found"}}))
    assert relay.post("responses", input="Hi").json() == error


def test_pictures_and_files_are_translated_for_chat(chat_only, upstream):
    upstream.answers.append(whole("A cat."))
    parts = [{"type": "input_text", "text": "What?"}, {"type": "input_image", "image_url": PICTURE}]
    parts.append({"type": "input_file", "filename": "a.pdf", "file_data": "AAAA"})
    chat_only.post("responses", input=[{"role": "user", "content": parts}]).raise_for_status()
    assert upstream.requests[0].body["messages"][0]["content"] == [
        {"type": "text", "text": "What?"},
        {"type": "image_url", "image_url": {"url": PICTURE}},
        {"type": "file", "file": {"file_data": "AAAA", "filename": "a.pdf"}},
    ]


@pytest.mark.parametrize("reason", ["length", "insufficient_system_resource"])
def test_a_cut_reply_is_incomplete_and_its_call_cannot_be_run(chat_only, upstream, reason):
    calls = [{"id": name, "function": {"name": name, "arguments": ""}} for name in "ab"]
    upstream.answers.append(whole(None, reason, tool_calls=calls))
    got = chat_only.openai.responses.create(model="tiny", input="Hi")
    assert (got.status, [it.arguments for it in got.output]) == ("incomplete", ["{}", "invalid: "])


def test_a_translated_stream_stays_alive_and_does_without_usage_if_it_must(chat_only, upstream):
    piece = {"index": 0, "id": "c", "function": {"name": "save", "arguments": "{"}}
    opened, seen, rest = threading.Event(), threading.Event(), {"function": {"arguments": "}"}}
    events = [chunk(content="A"), opened, chunk(tool_calls=[piece]), seen]
    events += [chunk("tool_calls", tool_calls=[{"index": 0, **rest}]), "[DONE]"]
    upstream.answers += [(422, {"detail": [{"loc": ["body", "stream_options"]}]}), events]
    body = {"model": "tiny", "input": "Hi", "stream": True}
    with chat_only.http.stream("POST", "/v1/responses", json=body, timeout=30) as stream:
        lines = stream.iter_lines()
        next(line for line in lines if '"delta": "A"' in line)
        opened.set()
        next(line for line in lines if line.startswith(":"))
        seen.set()
        assert '"arguments": "{}"' in [line for line in lines if line][-1]
    assert ["stream_options" in it.body for it in upstream.requests] == [True, False]


def test_an_error_in_a_translated_stream_fails_the_response(chat_only, upstream, provenance):
    upstream.answers.append([chunk(content="A"), {"error": {"message": "Overloaded."}}])
    with pytest.raises(openai.APIError, match="Overloaded"):
        list(chat_only.openai.responses.create(model="tiny", input="Hi", stream=True))
    assert provenance.records()[0].status == "failed"
