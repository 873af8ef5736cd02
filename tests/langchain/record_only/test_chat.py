"""``wrap(model, record_only=True)`` keeps all that the wrapped model does."""

import pickle

import pytest
from langchain.agents import create_agent
from langchain_anthropic import ChatAnthropic
from langchain_anthropic.middleware import AnthropicPromptCachingMiddleware
from langchain_core.callbacks import BaseCallbackHandler, get_usage_metadata_callback
from langchain_core.language_models import FakeMessagesListChatModel, GenericFakeChatModel
from langchain_core.messages import AIMessage
from langchain_core.rate_limiters import BaseRateLimiter
from langchain_core.runnables import RunnableLambda
from langchain_openai import ChatOpenAI
from pydantic import BaseModel

from bimark_provenance import ProvenanceMiddleware, RecordOnlyChat, wrap
from tests.support.hosted import Hosted, chat_model
from tests.support.upstream import ScriptedServer, chunk, words_as_chunks


class Ticket(BaseModel):
    """A ticket."""

    urgent: bool


@pytest.fixture
def server():
    with Hosted(ollama=True, fixed_seed=True) as running:
        yield running


@pytest.mark.parametrize("include_raw", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "json_mode"},
        {"method": "json_schema", "strict": True},
        {"method": "function_calling", "strict": False},
    ],
)
def test_structured_output_makes_the_models_own_request(provenance, server, options, include_raw):
    server.edit = lambda text: '{"urgent": true}'
    bare = chat_model(server)
    theirs, ours = (
        model.with_structured_output(Ticket, include_raw=include_raw, **options).invoke("Fire!")
        for model in (bare, wrap(bare, record_only=True))
    )
    assert server.requests[0] == server.requests[1]
    assert ours["parsed"] == theirs["parsed"] if include_raw else ours == theirs
    assert provenance.count_records() == 1


def test_structured_output_that_hides_its_model_is_still_recorded(provenance):
    class Hiding(GenericFakeChatModel):
        def bind_tools(self, tools, **kwargs):
            return self.bind()

        def with_structured_output(self, schema, **kwargs):
            return RunnableLambda(lambda asked: self.invoke(asked))

    reply = AIMessage("", tool_calls=[{"name": "Ticket", "args": {"urgent": True}, "id": "1"}])
    llm = wrap(Hiding(messages=iter([reply])), record_only=True)
    assert llm.with_structured_output(Ticket).invoke("Fire!") == Ticket(urgent=True)
    assert provenance.count_records() == 1


@pytest.mark.parametrize("streams", [False, True])
@pytest.mark.parametrize("api", ["chat", "ollama"])
def test_usage_is_counted_once(server, api, streams):
    llm = wrap(chat_model(server, api), record_only=True)
    with get_usage_metadata_callback() as counted:
        list(llm.stream("Hi")) if streams else llm.invoke("Hi")
    assert counted.usage_metadata["m"]["total_tokens"] == 129


@pytest.mark.parametrize("fields", [{"api": "ollama"}, {"streaming": True}, {}])
def test_the_models_own_callbacks_tags_and_rate_limiter_act_as_they_did(server, fields):
    class Heard(BaseCallbackHandler, BaseRateLimiter):
        def __init__(self):
            self.events = []

        def acquire(self, *, blocking=True):
            self.events.append("limited")

        aacquire = None

        def on_chat_model_start(self, serialized, messages, *, tags, metadata, **details):
            self.events.append((tags, metadata["team"], metadata["ls_provider"]))

        def on_llm_new_token(self, token, **details):
            self.events += [token] * bool(token)

    heard = []
    for around in (lambda model: model, lambda model: wrap(model, record_only=True)):
        own = Heard()
        given = {"callbacks": [own], "rate_limiter": own, "tags": ["t"], "metadata": {"team": "a"}}
        around(chat_model(server, **fields, **given)).invoke("Hi")
        heard.append(own.events)
    assert heard[0] == heard[1]
    assert len(heard[1]) == (122 if fields else 2)


@pytest.mark.filterwarnings("error:AnthropicPromptCaching")
def test_anthropics_prompt_caching_goes_on(provenance):
    usage = {"input_tokens": 3, "output_tokens": 2, "cache_read_input_tokens": 2000}
    answer = {"id": "1", "type": "message", "role": "assistant", "model": "m", "usage": usage}
    answer |= {"content": [{"type": "text", "text": "Hello."}], "stop_reason": "max_tokens"}
    with ScriptedServer() as upstream:
        upstream.answers += [answer, answer]
        bare = ChatAnthropic(model="m", base_url=upstream.url, api_key="x")
        llm = wrap(bare, record_only=True)
        for model, ours in ((bare, []), (llm, [ProvenanceMiddleware()])):
            middleware = [AnthropicPromptCachingMiddleware(), *ours]
            agent = create_agent(model, system_prompt="Be brief.", middleware=middleware)
            reply = agent.invoke({"messages": ["Hi"]})["messages"][-1]
    assert upstream.requests[0].body == upstream.requests[1].body
    assert "cache_control" in upstream.requests[1].body
    assert reply.usage_metadata["input_token_details"]["cache_read"] == 2000
    assert reply.response_metadata["provenance"]["unbounded_reason"] == "no-logprobs"
    assert provenance.records()[0].finish_reason == "max_tokens"
    assert isinstance(pickle.loads(pickle.dumps(type(llm)))(model=bare), RecordOnlyChat)


@pytest.mark.parametrize("path", ["invoke", "stream"])
def test_code_in_a_models_own_invoke_and_stream_runs_and_usage_is_counted_once(provenance, path):
    class Redacting(FakeMessagesListChatModel):
        def invoke(self, *args, **kwargs):
            return super().invoke(*args, **kwargs).model_copy(update={"content": "hi ***"})

    usage = {"input_tokens": 1, "output_tokens": 2, "total_tokens": 3}
    reply = AIMessage("hi secret", usage_metadata=usage, response_metadata={"model_name": "m"})
    llm = wrap(Redacting(responses=[reply]), record_only=True)
    with get_usage_metadata_callback() as counted:
        replies = [llm.invoke("Hi")] if path == "invoke" else list(llm.stream("Hi"))
    assert "".join(it.text for it in replies) == "hi ***"
    assert (counted.usage_metadata["m"]["total_tokens"], provenance.count_records()) == (3, 1)


def test_a_model_that_cannot_stream_still_gives_events():
    llm = wrap(FakeMessagesListChatModel(responses=[AIMessage("Hello.")]), record_only=True)
    assert llm.stream_events("Hi", version="v3").output.text == "Hello."


def test_a_stream_that_breaks_off_raises_as_it_does_bare_and_its_record_fails(provenance):
    with ScriptedServer() as upstream:
        upstream.answers += [words_as_chunks("One two")] * 2 + [[chunk("stop", content="Whole.")]]
        bare = ChatOpenAI(model="m", base_url=upstream.url, api_key="x", require_finish_signal=True)
        for model in (bare, wrap(bare, record_only=True)):
            with pytest.raises(Exception, match=r"(?i)finish"):
                list(model.stream("Hi"))
        assert "".join(it.text for it in model.stream("Hi")) == "Whole."
    assert [record.status for record in provenance.records()] == ["completed", "failed"]
    assert wrap(ChatOpenAI(model="m", api_key="x"), record_only=True)._requires_finish_signal()


def test_tracers_do_not_get_a_secret_that_the_model_keeps_from_them():
    tool = {"type": "mcp", "server_label": "s", "headers": {"Authorization": "Bearer 0123456789"}}
    llm = wrap(ChatOpenAI(model="m", api_key="x"), record_only=True)
    assert "0123456789" not in repr(llm._get_invocation_params(tools=[tool]))
