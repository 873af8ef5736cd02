from dataclasses import dataclass

import pytest
from langchain.agents import create_agent
from langchain_core.language_models import GenericFakeChatModel
from langchain_core.tools import tool
from pydantic import BaseModel

from bimark_provenance import ChatBiMark, InputError, PolicyError, ProvenanceMiddleware
from bimark_provenance.langchain.tool_calls import parse_reply, safe_prefix
from tests.support.models import TOOL_TEMPLATE, Script

CALL = '<tool_call>{"name": "add", "arguments": {"a": 1, "b": 2}}</tool_call>'


@tool
def add(a: int, b: int) -> int:
    """Add two numbers."""
    return a + b


class Joke(BaseModel):
    setup: str
    punchline: str


@dataclass
class Context:
    user_id: str
    tenant: str


@pytest.fixture
def saying(tiny):
    def make(*replies):
        settings = {
            "logits_processor": [Script(tiny["tokenizer"], *replies)],
            "suppress_tokens": [],
        }
        return ChatBiMark(**tiny, chat_template=TOOL_TEMPLATE, pipeline_kwargs=settings)

    return make


def test_a_template_without_tools_refuses_them(chat):
    for attempt in (lambda: chat.bind_tools([add]), lambda: chat.with_structured_output(Joke)):
        with pytest.raises(InputError, match="no tool support"):
            attempt()


@pytest.mark.parametrize(
    ("reply", "content", "calls", "invalid"),
    [
        (f"Let me see. {CALL}\n{CALL}", "Let me see.", 2, 0),
        ('{"name": "add", "parameters": {"a": 1, "b": 2}}', "", 1, 0),
        ('[TOOL_CALLS] [{"name": "add", "arguments": "{\\"a\\": 1, \\"b\\": 2}"}]', "", 1, 0),
        ('<tool_call>{"name": "add", "arguments": {"a": 1', "", 0, 1),
        ('{"name": "Ada", "age": 36}', '{"name": "Ada", "age": 36}', 0, 0),
        ("1 <tool 2 ", "1 <tool 2 ", 0, 0),
    ],
)
def test_invoke_and_stream_read_the_same_tool_calls(saying, reply, content, calls, invalid):
    llm = saying(reply, reply).bind_tools([add])
    chunks = list(llm.stream("Sum?"))
    for message in (sum(chunks[1:], chunks[0]), llm.invoke("Sum?")):
        assert (message.content, len(message.invalid_tool_calls)) == (content, invalid)
        assert [(call["name"], call["args"]) for call in message.tool_calls] == [
            ("add", {"a": 1, "b": 2})
        ] * calls
    assert all(
        parse_reply(reply).content.startswith(safe_prefix(reply[:n])) for n in range(len(reply))
    )


async def test_structured_output_forces_the_call(saying):
    arguments = ' "Why?", "punchline": "Déjà vu."}}</tool_call>'
    llm = saying(*[arguments] * 3).with_structured_output(Joke)
    results = [llm.invoke("Joke?"), await llm.ainvoke("Joke?"), list(llm.stream("Joke?"))[-1]]
    assert results == [Joke(setup="Why?", punchline="Déjà vu.")] * 3


def test_tool_choice_names_a_tool_or_any_or_none(saying):
    llm = saying(' 1, "b": 2}}', 'Joke", "arguments": {}}', CALL)
    choices = [
        llm.bind_tools([Joke, add], tool_choice=choice).invoke("?")
        for choice in ("add", "any", "none")
    ]
    assert [[call["name"] for call in reply.tool_calls] for reply in choices] == [
        ["add"],
        ["Joke"],
        [],
    ]
    with pytest.raises(InputError, match="tool_choice"):
        llm.bind_tools([add], tool_choice="subtract")


@pytest.mark.parametrize("method", ["invoke", "ainvoke"])
async def test_the_middleware_ties_a_run_to_its_user_and_tenant(saying, chat, provenance, method):
    @tool("add")
    def asking(a: int, b: int) -> str:
        """Ask another model."""
        return chat.invoke("Hi").text

    llm = saying(CALL, "It is 3.", "Hello.")
    agent = create_agent(llm, [asking], middleware=[ProvenanceMiddleware()], context_schema=Context)
    for user, expected in (("alice", 3), ("bob", 1)):
        question = {"messages": [("user", "Sum?")], "bimark_group_id": "chosen by the caller"}
        state = getattr(agent, method)(question, context=Context(user, "acme"))
        state = await state if method == "ainvoke" else state
        records = provenance.for_tenant("acme").records(group_id=state["bimark_group_id"])
        assert [record.user_id for record in records] == [user] * expected
    assert provenance.records() == []


def test_the_middleware_refuses_a_model_that_records_nothing():
    agent = create_agent(
        GenericFakeChatModel(messages=iter(["Hi"])), middleware=[ProvenanceMiddleware()]
    )
    with pytest.raises(PolicyError, match="neither marked nor recorded"):
        agent.invoke({"messages": [("user", "Hi")]})
