"""What a real template renders for a turn is what its model writes, so it must read back."""

import json
import re
import warnings
from functools import cache

import pytest
from transformers.utils.chat_template_utils import render_jinja_template

from bimark_provenance import InputError, UnreadableCallsWarning
from bimark_provenance.backends.step.masks import GrammarMask
from bimark_provenance.replies.options import ReplyOptions
from bimark_provenance.replies.parts import Call
from bimark_provenance.replies.template import ChatTemplate
from bimark_provenance.text.tokenizer import StoredTokenizer
from tests.support.templates import read, real_templates, tokenizer_for

PROPERTIES = {
    "body": {"type": "string"},
    "count": {"type": "integer"},
    "extras": {"type": "object"},
    "postcode": {"type": "string"},
    "ratio": {"type": "number"},
    "tags": {"type": "array", "items": {"type": "string"}},
    "urgent": {"type": "boolean"},
}
TOOLS = [
    {
        "type": "function",
        "function": {
            "name": name,
            "description": "A tool.",
            "parameters": {
                "type": "object",
                "properties": {key: own | {"description": "It."} for key, own in held.items()},
                "required": list(held)[:1],
            },
        },
    }
    for name, held in (("send_mail", PROPERTIES), ("get-time", {}))
]
ARGUMENTS = {
    "body": 'Dear Zoë,\n\nit\'s "high" tide <b>{now}</b>, 你好.',
    "count": 3,
    "extras": {"depth": {"metres": [1, 2]}},
    "postcode": "75001",
    "ratio": 0.5,
    "tags": ["a, b", "c"],
    "urgent": True,
}
CALLS = (Call("send_mail", ARGUMENTS), Call("get-time", {}))
ASKED = [{"role": "user", "content": "What now?"}]
THOUGHT = "First I think.\n\nThen I think again."
ANSWER = "High water is at noon.\n\n- Bring `boots`."

#: These list tools and never render a call. Their real tokenizers have a tag that gives it away.
SHOW_NO_CALLS = {"lfm2", "lfm2_v3"}


def rendered(tokenizer, turn, tools):
    """The turn as the template writes it, or None if it leaves out or refuses a part."""
    for encode in (dict, json.dumps):
        for content in (turn["content"], turn["content"] or None):
            calls = [
                {
                    "id": f"call0000{number}",
                    "type": "function",
                    "function": {"name": call.name, "arguments": encode(call.arguments)},
                }
                for number, call in enumerate(turn.get("calls", ()))
            ]
            whole = turn | {"content": content} | ({"tool_calls": calls} if calls else {})
            try:
                [text], _ = render_jinja_template(
                    [[*ASKED, whole]],
                    tools,
                    None,
                    tokenizer.chat_template,
                    **tokenizer.special_tokens_map,
                )
            except Exception:
                continue
            text = text.rpartition("What now?")[2]
            if all(call.name in text for call in turn.get("calls", ())):
                return text
    return None


def after(prompt, turn):
    """What is left for the model to write, once the prompt has had its say."""
    given = prompt.text.rpartition("What now?")[2]
    shared = given[: next(n for n in range(len(given), -1, -1) if turn.startswith(given[:n]))]
    if shared == given:
        return turn[len(given) :]
    shared = re.sub(r"<[^>]*$", "", shared)
    # The prompt has opened reasoning that the turn leaves out.
    opened = "<think>" in given[len(shared) :] and "</think>" not in given + turn
    return "</think>" * opened + turn[len(shared) :]


@cache
def loaded(name, tokens="special"):
    tokenizer = tokenizer_for(real_templates()[name], tokens)
    return tokenizer, StoredTokenizer.of(tokenizer), ChatTemplate(tokenizer)


@cache
def supports_tools(name):
    tokenizer = loaded(name)[0]
    calling = {"role": "assistant", "content": "", "calls": CALLS[:1]}
    try:
        listed = "send_mail" in tokenizer.apply_chat_template(ASKED, tools=TOOLS, tokenize=False)
    except Exception:
        listed = False
    return listed or rendered(tokenizer, calling, TOOLS) is not None


def most_calls(tokenizer, content=""):
    for calls in (CALLS, CALLS[:1]):
        turn = {"role": "assistant", "content": content, "calls": calls}
        if text := rendered(tokenizer, turn, TOOLS):
            return calls, text
    raise AssertionError("The template renders no call.")


def with_calls():
    return [name for name in real_templates() if supports_tools(name) and name not in SHOW_NO_CALLS]


def failing(names, check):
    failures = []
    for name in names:
        try:
            check(name)
        except Exception as error:
            failures.append(name)
            print(name, repr(error)[:600])
    return failures


def test_nine_in_ten_templates_with_tools_are_read_and_the_others_say_so():
    offering = [name for name in real_templates() if supports_tools(name)]
    assert len(offering) > 70
    assert len(with_calls()) > 0.9 * len(offering)
    for name in real_templates():
        template = loaded(name)[2]
        if name in SHOW_NO_CALLS:
            with pytest.warns(UnreadableCallsWarning):
                template.require_tools()
        elif name not in offering:
            with pytest.raises(InputError, match="no tool support"):
                template.require_tools()


@pytest.mark.parametrize("tokens", ["special", "added"])
def test_calls_read_back_with_their_types(tokens):
    def check(name):
        tokenizer, stored, template = loaded(name, tokens)
        with warnings.catch_warnings(action="error"):
            prompt = template.prompt(ASKED, ReplyOptions.of(TOOLS))
        assert "send_mail" in prompt.text
        for content in ("", "Let me see."):
            try:
                calls, turn = most_calls(tokenizer, content)
            except AssertionError:
                assert content  # Some templates render calls only in a turn without text.
                continue
            reply = read(tokenizer, prompt, after(prompt, turn), stored).reply
            assert reply.calls == calls, (reply, turn)
            assert reply.answer + reply.reasoning == (content if content in turn else ""), reply

    assert failing(with_calls(), check) == []


@pytest.mark.parametrize("tokens", ["special", "added"])
def test_reasoning_and_answer_read_back_apart(tokens):
    reasoned = []

    def check(name):
        tokenizer, stored, template = loaded(name, tokens)
        thoughts = dict.fromkeys(("reasoning_content", "thinking", "reasoning"), THOUGHT)
        turn = rendered(tokenizer, {"role": "assistant", "content": ANSWER, **thoughts}, None)
        if turn is None or ANSWER not in turn:  # As with templates that take only lists of parts.
            return
        variables = (
            {"enable_thinking": True} if "enable_thinking" in tokenizer.chat_template else {}
        )
        template = ChatTemplate(tokenizer, variables=variables)
        prompt = template.prompt(ASKED, ReplyOptions())
        written = after(prompt, turn)
        written = written[: written.index(ANSWER) + len(ANSWER)]
        reply = read(tokenizer, prompt, written, stored).reply
        assert reply.answer.strip() == ANSWER, (reply, written)
        assert reply.reasoning == (THOUGHT if THOUGHT in turn else ""), (reply, written)
        reasoned.extend([name] * bool(reply.reasoning))

    assert failing(real_templates(), check) == []
    assert len(reasoned) > 45


def test_a_history_from_another_provider_renders_with_every_call_and_result():
    ids = ["toolu_01A09q90qw90lq917835lq9", "call_Qx-77"]
    calls = [
        {"id": own, "function": {"name": call.name, "arguments": call.arguments}}
        for own, call in zip(ids, CALLS, strict=True)
    ]
    history = [
        *ASKED,
        {"role": "assistant", "content": "Hm.", "reasoning_content": "Hm?", "tool_calls": calls},
        *(
            {"role": "tool", "content": f"Result{n}", "tool_call_id": own}
            for n, own in enumerate(ids)
        ),
    ]

    def check(name):
        text = loaded(name)[2].text(history, ReplyOptions.of(TOOLS)).rpartition("What now?")[2]
        assert all(part in text for part in ("75001", "get-time", "Result0", "Result1")), text

    assert failing([*with_calls(), *SHOW_NO_CALLS], check) == []


def test_the_grammar_of_a_forced_call_takes_what_the_template_writes_and_no_prose():
    simple = {"body": "It is high tide.", "count": 3, "urgent": True}

    def check(name):
        tokenizer, stored, template = loaded(name)
        prompt = template.prompt(ASKED, ReplyOptions.of(TOOLS, "any"))
        dialect, channels = template.dialect, prompt.reader().channels
        calls = (Call("send_mail", simple),)
        turn = rendered(tokenizer, {"role": "assistant", "content": "", "calls": calls}, TOOLS)
        call = dialect.framing.strip_markers(after(prompt, turn)).strip()
        thought = f"Hm.{channels.awaited}{dialect.framing.resume}" if channels.awaited else ""

        def follows(text):
            mask = GrammarMask(prompt.grammar, stored, len(tokenizer), [tokenizer.eos_token_id])
            for token in tokenizer.encode(f"{text}<end>", add_special_tokens=False):
                if not mask.allowed()[token]:
                    return False
                mask.consume(token)
            return True

        assert follows(thought + call.removeprefix(prompt.prefill.strip())), (call, prompt.grammar)
        assert not follows(f"{thought}It is noon.")

    # One template for each syntax is enough.
    distinct = {loaded(name)[2].dialect.syntax: name for name in with_calls()}
    assert len(distinct) > 12
    assert failing(distinct.values(), check) == []
