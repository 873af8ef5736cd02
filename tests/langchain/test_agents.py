import sys
import warnings
from dataclasses import dataclass

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import (
    ModelFallbackMiddleware,
    SummarizationMiddleware,
    before_agent,
)
from langchain_core.exceptions import ContextOverflowError
from langchain_core.language_models import GenericFakeChatModel
from langchain_core.messages import AIMessage, convert_to_messages, trim_messages
from langchain_core.runnables import RunnableConfig, RunnableLambda
from langchain_core.tools import tool
from langgraph.cache.memory import InMemoryCache
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.types import CachePolicy
from pydantic import BaseModel

from bimark_provenance import (
    ChatBiMark,
    InputError,
    PolicyError,
    ProvenanceMiddleware,
    SharedCacheWarning,
    UnmarkedOutputWarning,
    wrap,
)
from tests.support.models import PLAIN_TEMPLATE, as_user, scripted

CALL = '<tool_call>{"name": "work", "arguments": {}}</tool_call>'
ASKED = {"messages": [("user", "Hi")]}
LONG = [("user", "a"), ("ai", "b"), ("user", "c"), ("ai", "d"), ("user", "e")]


@dataclass
class Context:
    user_id: str
    tenant: str


class Port(BaseModel):
    name: str


def whose(provenance, reply, tenant=None):
    record_id = reply.response_metadata["provenance"]["record_id"]
    return (provenance.for_tenant(tenant) if tenant else provenance).record(record_id).user_id


def plain(*replies):
    return GenericFakeChatModel(messages=iter(replies))


def in_a_tool(work, config=None):
    """What ``work`` returns when alice's agent calls it."""
    results = []

    @tool("work")
    def working(config: RunnableConfig) -> str:
        """Do it."""
        results.append(work(config))
        return "done"

    agent = create_agent(scripted(CALL, "Done."), [working], middleware=[ProvenanceMiddleware()])
    agent.invoke(ASKED, config, context={"user_id": "alice"})
    return results[0]


@pytest.mark.parametrize("method", ["invoke", "ainvoke"])
async def test_the_middleware_ties_a_run_to_its_user_and_tenant(chat, provenance, method):
    @tool
    def work() -> str:
        """Ask another model."""
        return chat.invoke("Hi").text

    agent = create_agent(
        scripted(CALL, "It is 3.", "Hello."),
        [work],
        middleware=[ProvenanceMiddleware()],
        context_schema=Context,
        checkpointer=InMemorySaver(),
    )
    for user, expected in (("alice", 3), ("bob", 1)):
        question = ASKED | {"bimark_group_id": "chosen by the caller"}
        config = {"configurable": {"thread_id": "shared"}}
        state = getattr(agent, method)(question, config, context=Context(user, "acme"))
        state = await state if method == "ainvoke" else state
        records = provenance.for_tenant("acme").records(group_id=state["bimark_group_id"])
        assert [record.user_id for record in records] == [user] * expected
        assert state.keys() == {"messages", "bimark_group_id"}
    assert provenance.records() == []


@pytest.mark.parametrize("method", ["invoke", "ainvoke"])
async def test_calls_that_other_middleware_makes_keep_the_user_and_tenant(chat, provenance, method):
    @before_agent
    def screen(state, runtime):
        chat.invoke("Is this allowed?")

    short = {"trigger": ("messages", 3), "keep": ("messages", 1), "summary_prompt": "{messages}"}
    summary = SummarizationMiddleware(chat, **short)
    ours = ProvenanceMiddleware(user_id_from="who", tenant_from=lambda context: context["org"])
    agent = create_agent(chat, middleware=[screen, summary, ours])
    state = getattr(agent, method)({"messages": LONG}, context={"who": "alice", "org": "acme"})
    state = await state if method == "ainvoke" else state
    acme = provenance.for_tenant("acme")
    assert [record.user_id for record in acme.records()] == ["alice"] * 3
    assert len(acme.records(group_id=state["bimark_group_id"])) == 2
    assert provenance.records() == []


@pytest.mark.parametrize("outer", [None, as_user("bob"), as_user("carol")])
def test_a_tools_explicit_user_wins_over_the_inherited_one(tiny, chat, provenance, outer):
    service = ChatBiMark(**tiny, max_tokens=5, user_id="service", metadata={"user_id": "robot"})

    def work(config):
        replies = [chat.invoke("Hi"), chat.invoke("Hi", config), service.invoke("Hi")]
        replies += [chat.invoke("Hi", as_user("bob")), list(chat.stream("Hi", as_user("bob")))[-1]]
        replies += [(RunnableLambda(str) | chat).invoke("Hi", as_user("bob"))]
        changed = config | {"metadata": config["metadata"] | {"user_id": "dave"}}
        inner = create_agent(chat, middleware=[ProvenanceMiddleware()])
        replies += [
            chat.invoke("Hi", changed),
            inner.invoke(ASKED, as_user("dave"))["messages"][-1],
        ]
        replies += [inner.invoke(ASKED, context={"user_id": "erin"})["messages"][-1]]
        return [whose(provenance, reply) for reply in replies]

    assert in_a_tool(work, outer) == [*["alice"] * 3, *["bob"] * 3, "dave", "dave", "erin"]


async def test_configurable_names_the_user_where_metadata_does_not(make, provenance):
    llm, config = make(user_id="default"), {"configurable": {"user_id": "alice"}}
    llm.invoke("Hi", config)
    await llm.ainvoke("Hi", config)
    list(llm.stream("Hi", config))
    _ = [chunk async for chunk in llm.astream("Hi", config)]
    llm.batch(["Hi"], config)
    RunnableLambda(lambda text: llm.invoke(text)).invoke("Hi", config)
    llm.invoke("Hi", config | as_user("bob"))
    llm.invoke("Hi")
    users = sorted(record.user_id for record in provenance.records())
    assert users == [*["alice"] * 6, "bob", "default"]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
async def test_configurable_names_the_user_of_a_stream_of_events(chat, provenance):
    config = {"configurable": {"user_id": "alice"}}
    assert whose(provenance, chat.stream_events("Hi", config, version="v3").output) == "alice"
    events = [event async for event in chat.astream_events("Hi", config, version="v2")]
    assert whose(provenance, events[-1]["data"]["output"]) == "alice"


def test_user_id_and_tenant_are_defaults(make, provenance):
    llm = make(user_id=17, tenant="acme", on_missing_user="refuse")
    llm.invoke("Hi")
    llm.invoke("Hi", {"metadata": {"user_id": "bob", "bimark_tenant": "zenith"}})
    found = [provenance.for_tenant(name).records() for name in ("acme", "zenith")]
    assert [[record.user_id for record in own] for own in found] == [["17"], ["bob"]]
    assert "17" not in repr(llm)


def test_an_unknown_argument_warns_with_the_nearest_name_and_not_its_value(make):
    with pytest.warns(UserWarning, match="'on_gredy'.*Did you mean 'on_greedy'") as caught:
        make(on_gredy="sk-secret")
    assert "sk-secret" not in str(caught[0].message)
    with pytest.warns(UserWarning, match="Did you mean 'tenant'"):
        wrap(plain(), record_only=True, tennant="acme")
    with warnings.catch_warnings(action="error"):
        assert make(max_tokens=None, num_predict=7).max_tokens == 7


def test_the_middleware_refuses_a_model_that_records_nothing():
    with pytest.raises(PolicyError, match="neither marked nor recorded"):
        create_agent(plain("Hi"), middleware=[ProvenanceMiddleware()]).invoke(ASKED)


def test_a_plain_fallback_is_warned_of_and_never_answers_for_an_agent(chat):
    cramped = scripted(context=5)
    for first in (cramped, cramped.bind(temperature=0.5)):
        with pytest.warns(UnmarkedOutputWarning, match="fallback GenericFakeChatModel"):
            model = first.with_fallbacks([plain("unrecorded")])
        agent, streamed = create_agent(model, middleware=[ProvenanceMiddleware()]), []
        with pytest.raises(PolicyError, match="fallback GenericFakeChatModel"):
            streamed.extend(agent.stream(ASKED, stream_mode="messages"))
        assert streamed == []
    with pytest.warns(UnmarkedOutputWarning):
        unused = chat.with_fallbacks([plain()])
    recorded = cramped.with_fallbacks([wrap(plain("recorded"), record_only=True)])
    for model in (unused, recorded):
        reply = create_agent(model, middleware=[ProvenanceMiddleware()]).invoke(ASKED)["messages"][
            -1
        ]
        assert reply.response_metadata["provenance"]["record_id"]


@pytest.mark.parametrize("order", [1, -1])
def test_a_plain_model_that_middleware_swaps_in_is_refused_in_either_order(order):
    middleware = [ModelFallbackMiddleware(plain("unrecorded")), ProvenanceMiddleware()][::order]
    with pytest.raises(PolicyError, match="neither marked nor recorded"):
        create_agent(scripted(context=5), middleware=middleware).invoke(ASKED)


@pytest.mark.parametrize("method", ["invoke", "ainvoke"])
@pytest.mark.parametrize("policy", [CachePolicy(), None])
async def test_a_cached_node_is_warned_of(chat, policy, method):
    graph = StateGraph(MessagesState)
    graph.add_node("write", lambda _: {"messages": [chat.invoke("Hi")]}, cache_policy=policy)
    graph = graph.add_edge(START, "write").compile(cache=InMemoryCache())
    with warnings.catch_warnings(record=True, action="always") as caught:
        state = getattr(graph, method)(ASKED)
        state = await state if method == "ainvoke" else state
    said = [str(own.message) for own in caught if own.category is SharedCacheWarning]
    assert ["'write' has a cache_policy" in own for own in said] == [True] * bool(policy)


def test_an_agent_gives_a_structured_response_however_its_model_was_given():
    class Hosted(GenericFakeChatModel):
        def bind_tools(self, *args, **kwargs):
            return self

    call = {"name": "Port", "args": {"name": "Brest"}, "id": "1"}
    models = [
        scripted('<tool_call>{"name": "Port", "arguments": {"name": "Brest"}}</tool_call>'),
        scripted('{"name": "Brest"}', template=PLAIN_TEMPLATE),
        # LangChain goes by this name, and asks for a JSON answer although there are tools.
        scripted('{"name": "Brest"}', model_id="gpt-4o"),
        wrap(Hosted(messages=iter([AIMessage("", tool_calls=[call])])), record_only=True),
    ]
    for model in models:
        state = create_agent(model, response_format=Port).invoke(ASKED)
        assert state["structured_response"] == Port(name="Brest")


def test_the_profile_is_read_without_the_weights_and_can_be_given(tiny_folder, tmp_path):
    for path in tiny_folder.iterdir():
        if path.suffix != ".safetensors":
            (tmp_path / path.name).write_bytes(path.read_bytes())
    llm = ChatBiMark(model=tmp_path)
    assert (llm.profile["max_input_tokens"], llm.profile["tool_calling"]) == (599, False)
    assert SummarizationMiddleware(llm, trigger=("fraction", 0.8)).model is llm
    assert scripted(tags="<think></think>").profile["reasoning_output"]
    assert ChatBiMark(model="nowhere", profile={"max_input_tokens": 9}).profile == {
        "max_input_tokens": 9
    }


def test_tokens_are_counted_as_the_prompt_has_them():
    strict = "{{ raise_exception('no') if messages[0].role != 'user' }}" + PLAIN_TEMPLATE
    llm, messages = scripted("Hi", "Hi", template=strict), convert_to_messages(LONG)
    assert (
        llm.get_num_tokens_from_messages(messages)
        == llm.invoke(messages).usage_metadata["input_tokens"]
    )
    trimmed = trim_messages(messages, max_tokens=30, token_counter=llm, start_on="human")
    assert 0 < len(trimmed) < len(messages)

    llm = scripted("Hi")
    sent = llm.bind_tools([Port]).invoke(messages).usage_metadata["input_tokens"]
    assert llm.get_num_tokens_from_messages(messages, [Port]) == sent


def test_a_prompt_that_does_not_fit_raises_langchains_error_and_ours(make):
    llm, long = make(), "word " * 700
    for attempt in (
        llm.invoke,
        lambda text: list(llm.stream(text)),
        lambda text: llm.batch([text]),
    ):
        with pytest.raises(ContextOverflowError, match="context holds 600") as caught:
            attempt(long)
        assert isinstance(caught.value, InputError)


@pytest.mark.parametrize("missing", ["langchain.agents.middleware.types", "langgraph.managed.base"])
def test_without_its_extra_the_middleware_says_which_to_install(monkeypatch, missing):
    monkeypatch.delitem(sys.modules, ProvenanceMiddleware.__module__)
    monkeypatch.setitem(sys.modules, missing, None)
    with pytest.raises(ModuleNotFoundError, match="'agents' extra") as raised:
        from bimark_provenance import ProvenanceMiddleware as _  # noqa: F401
    assert raised.value.name == missing
