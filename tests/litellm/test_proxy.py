"""The callback in a real LiteLLM proxy, before mocks of its providers."""

import sqlite3
import threading
from contextlib import ExitStack, closing
from types import SimpleNamespace

import httpx
import openai
import pytest

from bimark_provenance import Provenance
from tests.support.gateways import HI, text_of
from tests.support.hosted import Hosted
from tests.support.litellm_proxy import litellm_proxy
from tests.support.processes import eventually
from tests.support.servers import send_the_same_seeds
from tests.support.services import service_thread
from tests.support.upstream import ScriptedServer, chunk, whole, words_as_chunks
from tests.support.writer import human_text

# Virtual keys would need LiteLLM's own database, so this stands in for them.
AUTH = """
from litellm.proxy._types import UserAPIKeyAuth

async def check(request, api_key):
    return UserAPIKeyAuth(api_key=api_key, user_id="owner", team_id="sales", key_alias="crm")
"""


@pytest.fixture(scope="module", params=["directly", "as a writer"])
def proxy(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("litellm")
    (folder / "auth.py").write_text(AUTH)
    with ExitStack() as stack:
        scripted = stack.enter_context(ScriptedServer())
        hosted, ollama = (stack.enter_context(Hosted(ollama=it)) for it in (False, True))
        provenance = stack.enter_context(Provenance.open(folder / "home"))
        send_the_same_seeds(stack.enter_context(pytest.MonkeyPatch.context()))
        native = ollama.url.removesuffix("/v1")
        assert provenance.probe(hosted.url, "m")
        assert provenance.probe(native, "m", api="ollama")
        places = {
            "scripted": ("openai/m", scripted.url),
            "claude": ("anthropic/claude-sonnet-4-5", scripted.url.removesuffix("/v1")),
            "openai": ("openai/m", hosted.url),
            "vllm": ("hosted_vllm/m", hosted.url),
            "ollama": ("ollama_chat/m", native),
        }
        models = {
            name: {"model": model, "api_base": url, "api_key": "k", "max_retries": 0}
            for name, (model, url) in places.items()
        }
        settings = {"callbacks": ["bimark_provenance.litellm.callback"]}
        general, variables = {"custom_auth": "auth.check"}, {"BIMARK_HOME": str(folder / "home")}
        if request.param == "as a writer":
            variables = {
                "BIMARK_SERVER_URL": stack.enter_context(service_thread(provenance)),
                "BIMARK_TOKEN": provenance.create_token("LiteLLM", "recorder"),
            }
        url = stack.enter_context(litellm_proxy(folder, models, settings, general, **variables))
        client = stack.enter_context(openai.OpenAI(base_url=url, api_key="sk-1", max_retries=0))
        yield SimpleNamespace(
            url=url,
            openai=client,
            provenance=provenance,
            scripted=scripted,
            hosted=hosted,
            chat=lambda model, **it: client.chat.completions.create(model=model, messages=HI, **it),
        )


def test_a_reply_of_another_protocol_is_recorded_with_litellms_user_and_team(proxy):
    for start, (asked, user) in enumerate([({"user": "alice"}, "alice"), ({}, "owner")]):
        content = [{"type": "text", "text": (text := human_text(60, 100 * start))}]
        usage = {"input_tokens": 3, "output_tokens": 70}
        message = {"id": "m", "type": "message", "role": "assistant", "model": "claude"}
        proxy.scripted.answers.append(
            message | {"content": content, "stop_reason": "max_tokens", "usage": usage}
        )
        reply = proxy.chat("claude", **asked)
        record = proxy.provenance.audit(text).matches[0].record
        assert (record.id, record.user_id) == (reply.provenance["record_id"], user)
        assert (record.app, record.tags["gateway"]["team"]) == ("crm", "sales")
        assert (record.model_id, record.finish_reason) == ("claude", "length")


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("model", ["openai", "vllm", "ollama", "responses"])
def test_a_probed_model_is_bounded_and_its_caller_sees_no_logprobs(proxy, model, stream):
    if model == "responses":
        got = proxy.openai.responses.create(model="openai", input="Hi", user="al", stream=stream)
        text = (got := list(got)[-1].response if stream else got).output_text
    else:
        got = proxy.chat(model, user="al", stream=stream)
        text = text_of(got := list(got)) if stream else got.choices[0].message.content
    assert "logprob=" not in repr(got)
    eventually(lambda: proxy.provenance.records()[0].finish_reason)
    result = proxy.provenance.audit(text)
    assert (result.verdict, result.matches[0].record.user_id) == ("attributed", "al")


def test_a_seeded_reply_says_why_it_has_no_bound(proxy):
    assert proxy.chat("openai", seed=1).provenance["unbounded_reason"] == "seeded"
    proxy.scripted.answers.append(whole("Hello."))
    assert proxy.chat("scripted").provenance["unbounded_reason"] == "not-probed"


def test_a_stream_that_its_client_leaves_is_recorded(proxy):
    stalled, text = threading.Event(), human_text(60, 300)
    proxy.scripted.answers.append([*words_as_chunks(text), stalled, chunk("stop")])
    with proxy.chat("scripted", stream=True, user="carol") as stream:
        seen = text_of(next(stream) for _ in text.split())
    record_id = stream.response.headers["x-bimark-record-id"]
    eventually(lambda: proxy.provenance.record(record_id).finish_reason)
    stalled.set()
    record = proxy.provenance.audit(seen).matches[0].record
    assert (record.id, record.user_id, record.status) == (record_id, "carol", "interrupted")


def test_a_failed_call_ends_its_record(proxy):
    proxy.scripted.answers.append((400, {"error": {"message": "No."}}))
    with pytest.raises(openai.BadRequestError):
        proxy.chat("scripted", user="dana")
    assert [record.status for record in proxy.provenance.records(user_id="dana")] == ["failed"]


def test_a_call_whose_text_cannot_be_recorded_is_refused_and_embeddings_pass(proxy):
    asked, headers = len(proxy.scripted.requests), {"authorization": "Bearer sk-1"}
    bodies = {
        "v1/messages": {"model": "claude", "max_tokens": 5, "messages": HI},
        "v1/responses": {"model": "scripted", "input": "Hi", "background": True},
        "v1beta/models/scripted:generateContent": {"contents": [{"parts": [{"text": "Hi"}]}]},
    }
    for route, body in bodies.items():
        got = httpx.post(f"{proxy.url}/{route}", json=body, headers=headers)
        assert (got.status_code, "cannot be recorded" in got.text) == (403, True)
    assert len(proxy.scripted.requests) == asked
    vector = {"object": "embedding", "index": 0, "embedding": [0.5]}
    proxy.scripted.answers.append({"data": [vector], "usage": {"prompt_tokens": 1}})
    assert proxy.openai.embeddings.create(model="scripted", input="Hi").data[0].embedding == [0.5]


@pytest.mark.parametrize(("statement", "asks"), [("INSERT", 0), ("UPDATE", 1)])
def test_no_whole_reply_leaves_without_its_record(proxy, statement, asks):
    proxy.scripted.answers[:], before = [whole("Secret.")], len(proxy.scripted.requests)
    with closing(sqlite3.connect(proxy.provenance.home / "registry.db")) as database:
        failing = "BEGIN SELECT * FROM missing; END"
        database.execute(f"CREATE TRIGGER broken BEFORE {statement} ON bimark_records {failing}")
        try:
            with pytest.raises(openai.APIStatusError, match="cannot be recorded") as caught:
                proxy.chat("scripted")
        finally:
            database.execute("DROP TRIGGER broken")
            proxy.scripted.answers.clear()
    assert (caught.value.status_code, len(proxy.scripted.requests) - before) == (503, asks)
