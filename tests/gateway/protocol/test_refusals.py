"""Requests that are malformed, too large, or ask for what cannot be honoured."""

import http.client
from urllib.parse import urlsplit

import pytest

from tests.support.gateways import error_of

IMAGE = [{"role": "user", "content": [{"type": "image_url", "image_url": {"url": "data:,"}}]}]
TOOL = {"type": "function", "function": {"name": "add"}}
REFUSED = {
    "chat/completions": [
        ("logprobs", {"logprobs": True}),
        ("top_logprobs", {"top_logprobs": 2}),
        ("audio", {"audio": {"voice": "alloy"}}),
        ("modalities[1]", {"modalities": ["text", "audio"]}),
        ("functions", {"functions": [{"name": "add"}]}),
        ("store", {"store": True}),
        ("num_beams", {"num_beams": 4}),
        ("stream_options.made_up", {"stream_options": {"made_up": 1}}),
        ("reasoning_effort", {"reasoning_effort": "high"}),
        ("chat_template_kwargs.mood", {"chat_template_kwargs": {"mood": "calm"}}),
        ("messages[0].content[0]", {"messages": IMAGE}),
        ("messages[0].role", {"messages": [{"role": "function", "content": ""}]}),
        ("messages[0].content", {"messages": [{"role": "user"}]}),
        ("messages", {"messages": []}),
        ("tools", {"tools": [TOOL]}),
        ("tools[0].type", {"tools": [{"type": "custom", "custom": {"name": "add"}}]}),
        ("tool_choice", {"tool_choice": "required"}),
        ("tool_choice", {"tools": [TOOL], "tool_choice": {"type": "allowed_tools"}}),
        ("response_format", {"response_format": {"type": "json_schema"}}),
        ("temperature", {"temperature": "hot"}),
        ("temperature", {"temperature": 2.5}),
        ("max_tokens", {"max_tokens": 0}),
        ("max_tokens", {"max_tokens": 5001}),
        ("max_completion_tokens", {"max_completion_tokens": 5001}),
        ("min_tokens", {"min_tokens": 81}),
        ("logit_bias", {"logit_bias": {"999999": 5}}),
        ("n", {"n": 65}),
        ("seed", {"seed": 7}),
        ("min_tokens", {"min_tokens": 5, "stop": "."}),
        ("chat_template_kwargs.role", {"chat_template_kwargs": {"role": "calm"}}),
        ("chat_template_kwargs.turn", {"chat_template_kwargs": {"turn": 1}}),
        ("user", {"user": " "}),
        ("user", {"user": ["alice"]}),
    ],
    "completions": [
        ("echo", {"prompt": "Hi", "echo": True}),
        ("suffix", {"prompt": "Hi", "suffix": "end"}),
        ("best_of", {"prompt": "Hi", "best_of": 3}),
        ("logprobs", {"prompt": "Hi", "logprobs": 0}),
        ("prompt[0]", {"prompt": [1, 2]}),
        ("prompt", {}),
    ],
    "responses": [
        ("previous_response_id", {"input": "Hi", "previous_response_id": "resp_1"}),
        ("store", {"input": "Hi", "store": True}),
        ("include", {"input": "Hi", "include": ["message.output_text.logprobs"]}),
        ("tools[0].type", {"input": "Hi", "tools": [{"type": "web_search"}]}),
        ("input[0]", {"input": [{"type": "item_reference", "id": "msg_1"}]}),
        ("text.format.schema", {"input": "Hi", "text": {"format": {"type": "json_schema"}}}),
        ("max_output_tokens", {"input": "Hi", "max_output_tokens": 5001}),
    ],
}


def test_what_cannot_be_honoured_is_refused_by_name(serve, provenance):
    gateway = serve()
    for path, cases in REFUSED.items():
        for param, fields in cases:
            error = error_of(gateway.post(path, **fields), 400)
            assert (error["param"], error["type"]) == (param, "invalid_request_error")
            assert param in error["message"], fields
    assert provenance.records() == []


def test_values_that_ask_for_nothing_are_accepted(serve):
    idle = {"logprobs": False, "store": False, "tools": [], "tool_choice": "none", "audio": None}
    idle |= {"presence_penalty": 0, "logit_bias": {}, "stop": None, "reasoning_effort": "none"}
    odd = [{"role": "user", "content": "\ud800\x00\u2028"}]
    assert serve().post(**idle, messages=odd, user=17, max_tokens=2).is_success
    with pytest.warns(UserWarning, match="Greedy"):
        assert serve().post(temperature=0, seed=7, max_tokens=2).is_success


def test_malformed_requests_get_errors_in_the_same_shape(serve):
    gateway = serve()
    nested = b'{"a":' * 70 + b"1" + b"}" * 70
    twice = b'{"model": "tiny", "user": "a", "user": "b"}'
    for body in (
        b"",
        b"{",
        b"[]",
        b"\xff",
        b"[NaN]",
        b'{"a": 1e999}',
        b"[" * 100_000,
        nested,
        twice,
    ):
        response = gateway.http.post("/v1/chat/completions", content=body)
        assert error_of(response, 400)["code"] == "invalid_json"
    assert error_of(gateway.post(model="gpt-5"), 404)["code"] == "model_not_found"
    error_of(gateway.http.get("/v1/models/gpt-5"), 404)
    error_of(gateway.http.get("/v1/chat/completions"), 405)
    error_of(gateway.post("embeddings"), 404)
    for schema in ({"type": "wrong"}, {"properties": 3}, {"$ref": "#/missing"}):
        wanted = {"type": "json_schema", "json_schema": {"schema": schema}}
        error_of(gateway.post(response_format=wanted), 400)


@pytest.mark.filterwarnings("ignore:Part of the schema")
def test_a_strict_schema_that_cannot_be_enforced_is_refused(serve):
    schema = {"type": "array", "items": {"type": "integer"}, "uniqueItems": True}
    wanted = {"type": "json_schema", "json_schema": {"schema": schema, "strict": True}}
    assert "uniqueItems" in error_of(serve().post(response_format=wanted), 400)["message"]


def test_a_large_body_is_refused_before_it_is_sent(serve):
    gateway = serve(max_bytes=1000)
    connection = http.client.HTTPConnection(urlsplit(gateway.url).netloc)
    headers = {"authorization": f"Bearer {gateway.token}", "content-length": str(10**10)}
    connection.request("POST", "/v1/chat/completions", headers=headers)
    assert connection.getresponse().status == 413
    connection.close()
    error = error_of(gateway.http.post("/v1/responses", content=iter([b" " * 600] * 2)), 413)
    assert error["code"] == "request_too_large"
