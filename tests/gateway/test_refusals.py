"""Who may call, for whom, and what is refused."""

import http.client
from urllib.parse import urlsplit

import httpx
import openai
import pytest
from starlette.testclient import TestClient

from bimark_provenance.service import create_app
from tests.support.gateways import HI, Served
from tests.support.processes import ROOT, bimark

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


def error_of(response, status):
    assert response.status_code == status, response.text
    error = response.json()["error"]
    assert set(error) == {"message", "type", "param", "code"}
    return error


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
    gateway = serve(body_bytes=1000)
    connection = http.client.HTTPConnection(urlsplit(gateway.url).netloc)
    headers = {"authorization": f"Bearer {gateway.token}", "content-length": str(10**10)}
    connection.request("POST", "/v1/chat/completions", headers=headers)
    assert connection.getresponse().status == 413
    connection.close()
    error = error_of(gateway.http.post("/v1/responses", content=iter([b" " * 600] * 2)), 413)
    assert error["code"] == "request_too_large"


def test_only_a_live_app_token_generates_and_it_does_nothing_else(serve, provenance):
    gateway = serve()
    token = bimark("tokens", "create", "chat", "--role", "app", "--tenant", "acme").stdout.strip()
    acme = Served(gateway.root, provenance, "tiny", token)
    record_id = acme.chat(max_tokens=2, metadata={"tenant": "default"}).provenance["record_id"]
    assert [own.id for own in provenance.for_tenant("acme").records()] == [record_id]
    assert provenance.records() == []

    with TestClient(create_app(provenance), headers={"authorization": f"Bearer {token}"}) as site:
        for path in ("/", "/v1/records", f"/v1/records/{record_id}", "/v1/report", "/metrics"):
            assert site.get(path).status_code == 403
        assert site.post("/v1/audit", json={"text": "Hi"}).status_code == 403
        del site.headers["authorization"]
        assert site.post("/sign-in", data={"token": token}).status_code == 403

    provenance.for_tenant("acme").revoke_token(token.split("_")[1])
    with pytest.raises(openai.AuthenticationError, match="--role app"):
        acme.chat()
    for given in ("Bearer wrong", f"Basic {gateway.token}", f"Bearer {gateway.token[:-1]}!"):
        error_of(gateway.post(headers={"authorization": given}), 401)
    error_of(httpx.get(f"{gateway.url}/models"), 401)
    auditor = provenance.create_token("ann", "auditor")
    error_of(gateway.post(headers={"authorization": f"Bearer {auditor}"}), 403)
    assert [httpx.get(gateway.root + path).status_code for path in ("/health", "/ready")] == [
        200
    ] * 2


def test_only_an_apps_token_may_be_the_first_thing_in_a_registry(provenance):
    assert "no registry" in bimark("tokens", "create", "ann", "--role", "auditor").stderr
    token = bimark("tokens", "create", "shop", "--role", "app").stdout.strip()
    assert provenance.authenticate(token).role == "app"


def test_the_named_header_counts_first_and_no_other_does(serve, provenance):
    plain, fronted = serve(), serve(user_header="X-Who", on_missing_user="refuse")

    def user(gateway, headers=None, **fields):
        response = gateway.post(headers=headers, max_tokens=1, **fields)
        record = provenance.record(response.json()["provenance"]["record_id"])
        return record.user_id, record.tags["gateway"]["user_from"]

    both = {"safety_identifier": "safe", "user": "old"}
    assert user(plain, {"x-who": "mallory"}, **both) == ("safe", "safety_identifier")
    assert user(plain, {"x-who": "mallory"}, user="") == (None, None)
    assert user(fronted, user="old") == ("old", "user")
    for encoding in ("utf-8", "latin-1"):
        assert user(fronted, {b"x-who": "zoë".encode(encoding)}, **both) == ("zoë", "header")
    assert "X-Who" in error_of(fronted.post(), 400)["message"]
    error_of(fronted.post(headers=[("x-who", "a"), ("x-who", "b")]), 400)
    error_of(plain.post(user="u" * 2000, messages=HI), 400)
    assert len(provenance.records()) == 5


def test_an_audit_shows_the_app(serve, tmp_path):
    (found := tmp_path / "found.txt").write_text(serve().chat(user="al").choices[0].message.content)
    lines = bimark("audit", found, "--exhibit", tmp_path / "e.html").stdout.splitlines()
    assert ["App", "shop"] in [line.split() for line in lines]
    assert '<dd class="name">shop</dd>' in (tmp_path / "e.html").read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--upstream", "localhost:1"], "must look like"),
        (["--upstream", "http://127.0.0.1:1", "--base-url", "http://127.0.0.1:1"], "--base-url"),
        (["--user-header", "X Who"], "not the name of a header"),
        (["--user-header", "Authorization"], "token"),
        (["--model", "./missing"], "no model"),
        (["--chat-template", ROOT / "docs/images/site.png"], "not UTF-8"),
        (["--model-kwargs", "n_ctx=9"], "JSON object"),
        (["--engine", "llama.cpp", "--model-kwargs", '{"n_cxt": 9}'], "n_cxt"),
    ],
)
def test_the_command_names_a_wrong_setting(options, cause):
    result = bimark("gateway", "--port", 0, *options)
    assert (result.returncode, cause in " ".join(result.stderr.split())) == (2, True)
