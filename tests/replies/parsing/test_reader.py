import random
from functools import cache

import pytest

from bimark_provenance.backends.completion import Completion
from bimark_provenance.replies.options import ReplyOptions
from bimark_provenance.replies.parts import BrokenCall, Call, Reply
from bimark_provenance.replies.template import ChatTemplate
from bimark_provenance.text.tokenizer import StoredTokenizer
from tests.support.models import TOOL_TEMPLATE
from tests.support.templates import read, real_templates, tokenizer_for

PROPERTIES = {
    "port": {"type": "string"},
    "days": {"anyOf": [{"type": "integer"}, {"type": "null"}]},
}
TOOLS = [{"function": {"name": "tide", "parameters": {"properties": PROPERTIES}}}]
A, B = Call("tide", {"port": "A"}), Call("tide", {"port": "B"})
BARE = '{"name": "tide", "parameters": {"port": "%s"}}'
CALL = '<tool_call>{"name": "tide", "arguments": {"port": "%s"}}</tool_call>'
XML = "<tool_call>\n<function=tide>\n<parameter=%s>\n%s\n</parameter>\n</function>\n</tool_call>"
DEEPSEEK = "<｜tool▁call▁begin｜>tide<｜tool▁sep｜>%s<｜tool▁call▁end｜>"
TAGS = "[TOOL_CALLS][ARGS][THINK][/THINK]<|python_tag|>"


@cache
def prompt_for(name=None):
    tokens = "added" if name == "qwen3_6" else "special"
    template = real_templates()[name] if name else TOOL_TEMPLATE
    tokenizer = tokenizer_for(template, tokens, "" if name else TAGS)
    asked = [{"role": "user", "content": "When?"}]
    return tokenizer, ChatTemplate(tokenizer).prompt(asked, ReplyOptions.of(TOOLS))


def reading(text, name=None):
    """The same reply must come from the whole text, from its characters and from its tokens."""
    tokenizer, prompt = prompt_for(name)
    replies = [read(tokenizer, prompt, text).reply]
    for pieces in ([text], text):
        reader = prompt.reader()
        replies.append(
            Reply.of([*(p for own in pieces for p in reader.feed(own)), *reader.finish()])
        )
    assert replies[1:] == replies[:1] * 2
    return replies[0]


@pytest.mark.parametrize(
    ("text", "answer", "calls"),
    [
        (f"Let me see. {CALL % 'A'}\n{CALL % 'B'}\n", "Let me see.", (A, B)),
        (f"First.\n{CALL % 'A'}\nThen more.", "First.\nThen more.", (A,)),
        (f"{BARE % 'A'}; {BARE % 'B'}", "", (A, B)),
        (f"<|python_tag|>{BARE % 'A'}\n{BARE % 'B'}", "", (A, B)),
        (f"[TOOL_CALLS] [{BARE % 'A'}, {BARE % 'B'}]", "", (A, B)),
        ('So:[TOOL_CALLS]tide[ARGS]{"port": "A"}[TOOL_CALLS]tide[ARGS]{"port":"B"}', "So:", (A, B)),
        ('<tool_call>{"arguments": "{\\"port\\": \\"A\\"}", "name": "tide"}</tool_call>', "", (A,)),
        ('<tool_call>\n{"name": "tide", "arguments": {"port": "A"}}\n</tool_', "", (A,)),
        (f"{XML % ('port', 'A')}\n{CALL % 'B'}", "", (A, B)),
        ("<tool_call>tide<arg_key>port</arg_key><arg_value>A</arg_value></tool_call>", "", (A,)),
        ("[tide(port='A'), tide(port=\"B\",)]", "", (A, B)),
        ('<|tool_call>call:tide{port:<|"|>A<|"|>}<tool_call|>', "", (A,)),
        ('<function=tide>{"port": "A"}</function>', "", (A,)),
        (
            "<｜tool▁calls▁begin｜>"
            + "".join(DEEPSEEK % f'{{"port": "{port}"}}' for port in "AB")
            + "<｜tool▁calls▁end｜>",
            "",
            (A, B),
        ),
        (f"A stray ` mark.\n\n{CALL % 'A'}", "A stray ` mark.", (A,)),
        (f"```py\nx = 1\n```\n{CALL % 'A'}", "```py\nx = 1\n```", (A,)),
        (f"```\nx\n```{CALL % 'A'}", "```\nx\n```", (A,)),
        (CALL % "</tool_call>", "", (Call("tide", {"port": "</tool_call>"}),)),
        (XML % ("port", " </parameter> x\n"), "", (Call("tide", {"port": " </parameter> x\n"}),)),
        (XML % ("port", "007"), "", (Call("tide", {"port": "007"}),)),
        (XML % ("port", "true"), "", (Call("tide", {"port": "true"}),)),
        (XML % ("days", "3.0"), "", (Call("tide", {"days": 3}),)),
        (XML % ("days", "None"), "", (Call("tide", {"days": None}),)),
        ('{"name": "tide", "parameters": {"days": "3"}}', "", (Call("tide", {"days": 3}),)),
        ('<tool_call>{"name": "moon", "arguments": {}}</tool_call>', "", (Call("moon", {}),)),
    ],
)
def test_calls_are_read_in_the_common_syntaxes(text, answer, calls):
    assert reading(text) == Reply(answer, "", calls)


@pytest.mark.parametrize(
    "text",
    [
        f"Like this:\n```xml\n{CALL % 'A'}\n```\nThat is all.",
        f"~~~\n{CALL % 'A'}\n~~~",
        f"````\n```\n{CALL % 'A'}\n```\n````",
        f"```python\nprint('```')\n{CALL % 'A'}\n```",
        f"```json\n{BARE % 'A'}\n```",
        f"Never closed:\n```\n{CALL % 'A'}",
        f"Write `{CALL % 'A'}` for that.",
        'Write `[TOOL_CALLS]tide[ARGS]{"port": "A"}` for that.',
        f"You wrote:\n> {CALL % 'A'}",
        f"Indented:\n\n    {CALL % 'A'}",
        "No <tool_call> is needed.",
        "Put it between <tool_call> and </tool_call>.",
        "<tool_call> is the tag.",
        f"The call would be {BARE % 'A'}",
        '{"name": "job", "parameters": {}}\nYour config.',
        '{"name": "tide", "age": 36}',
        '{"name": "Ada", "age": ',
        "[moon(phase=1)] and [tide](link) and [1, 2]",
        "  1 <tool 2 ",
        "Reasoning goes in <think> and </think>.",
    ],
)
def test_text_that_only_looks_like_a_call_is_neither_run_nor_swallowed(text):
    assert reading(text) == Reply(text)


@pytest.mark.parametrize(
    "text",
    [
        '<tool_call>{"name": "tide", "arguments": {"port": "A"}</tool_call>',
        '<tool_call>{"name": "tide", "arguments": {port: A}}</tool_call>',
        '<tool_call>{"name": "tide", "arguments": {"days": NaN}}</tool_call>',
        '<tool_call>{"name": "tide", "arguments": {"port": "A}}</tool_call>',
        '<tool_call>{"name": "tide", "arguments": [1]}</tool_call>',
        '<tool_call>{"name": 3, "arguments": {}}</tool_call>',
        '<tool_call>{"name": "tide", "arguments": {"days": ' + "[" * 5000 + "</tool_call>",
        "<tool_call> nothing useful </tool_call>",
        "<tool_call>nonsense</tool_call>",
        "<tool_call><function=tide><parameter=port>A</function></tool_call>",
    ],
)
def test_a_malformed_call_is_reported_and_what_follows_it_is_read(text):
    reply = reading(f"{text}\nAgain.\n{XML % ('port', 'B')}")
    assert (reply.answer, reply.calls[1:]) == ("Again.", (B,))
    assert isinstance(reply.calls[0], BrokenCall)
    assert reply.calls[0].text in text


@pytest.mark.parametrize(
    "text",
    [
        "<tool_call>",
        '<tool_call>{"name": "tide", "arguments": {"port": "A',
        '{"name": "tide", "parameters": {"port": ',
        '[TOOL_CALLS]tide[ARGS]{"port": "A"',
        "<tool_call>\n<function=tide>\n<parameter=port>\nA\n</parameter>\n",
        "<tool_call>\n<function=tide>\n",
        "[tide(port='A'",
    ],
)
def test_a_call_that_was_cut_short_is_not_run(text):
    reply = reading(text)
    assert (reply.answer, [type(call) for call in reply.calls]) == ("", [BrokenCall])


def test_a_malformed_call_in_a_block_does_not_lose_its_neighbours():
    calls = "".join(DEEPSEEK % own for own in ('{"port": "A"}', '{"port": }', '{"port": "B"}'))
    reply = reading(f"<｜tool▁calls▁begin｜>{calls}<｜tool▁calls▁end｜>", "deepseekv3_v5")
    assert (reply.answer, reply.calls[::2], reply.calls[1].name) == ("", (A, B), "tide")


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        (None, f"<think>{CALL % 'A'} no.</think>{CALL % 'B'}", ("", f"{CALL % 'A'} no.", (B,))),
        (None, "\n<think>\nHm.\n\nHm?\n</think>\n\nNoon.\n", ("Noon.\n", "Hm.\n\nHm?")),
        (None, "[THINK]Hm.[/THINK]Noon.", ("Noon.", "Hm.")),
        (None, "<think>Never closed", ("", "Never closed")),
        (None, "<think>\n\n</think>\n\nNoon.", ("Noon.", "")),
        (
            "qwen3_6",
            "Hm.\n</think>\n\nThe tag </think> ends it.",
            ("The tag </think> ends it.", "Hm."),
        ),
        ("gemma4", "<|channel>thought\nHm.\n<channel|>Noon.", ("Noon.", "Hm.")),
        (
            "gptoss",
            "<|channel|>analysis<|message|>Hm.<|end|><|start|>assistant<|channel|>commentary"
            "<|message|>One moment.<|end|><|start|>assistant<|channel|>commentary "
            'to=functions.tide <|constrain|>json<|message|>{"port":"A"}',
            ("One moment.", "Hm.", (A,)),
        ),
    ],
)
def test_reasoning_is_set_apart(name, text, expected):
    assert reading(text, name) == Reply(*expected)


def test_a_stop_string_counts_in_the_answer_and_a_tag_counts_anywhere():
    tokenizer, prompt = prompt_for()
    text = "<think>One.\n\nTwo.</think>\n\nThree.\n\nFour."
    assert read(tokenizer, prompt, text, stop=["\n\n"]).reply == Reply("Three.", "One.\n\nTwo.")
    assert read(tokenizer, prompt, text, stop=["</think>"]).reply == Reply("", "One.\n\nTwo.")
    stopped = read(tokenizer, prompt, "a<turn>b<turn>c<turn>d", stop=["<turn>d"])
    assert (stopped.text, stopped.finish_reason) == ("abc", "stop")


def test_an_end_token_ends_a_reply_and_text_that_spells_it_does_not():
    tokenizer, prompt = prompt_for()
    completion = Completion(
        StoredTokenizer.of(tokenizer), 99, ends=prompt.ends, reader=prompt.reader()
    )
    for text in ("Use <|im_", "end|> there.", "<|im_end|>More."):
        for token in tokenizer.encode(text):
            completion.add(token)
    assert (completion.text, completion.finish_reason) == ("Use <|im_end|> there.", "stop")


def test_a_response_template_reads_what_the_chat_template_does_not_show():
    tokenizer = tokenizer_for("{{ tools | tojson }}{{ messages[0].content }}")
    tokenizer.response_template = {
        "start_anchor": "<turn>",
        "fields": {
            "thinking": {"open": "<muse>", "close": "</muse>"},
            "tool_calls": {
                "open_pattern": r"<use>(?P<name>\w+)\n",
                "close": "</use>",
                "repeats": True,
                "content": "kv-lines",
                "transform": {"function": {"name": "{name}", "arguments": "{content}"}},
            },
        },
    }
    prompt = ChatTemplate(tokenizer).prompt(
        [{"role": "user", "content": "?"}], ReplyOptions.of(TOOLS)
    )
    text = "<muse>Hm.</muse>See `<use>tide\n</use>`. <use>tide\nport: 7\ndays: 7</use>"
    call = Call("tide", {"port": "7", "days": 7})
    assert read(tokenizer, prompt, text).reply == Reply("See `<use>tide\n</use>`.", "Hm.", (call,))


def test_a_syntax_that_no_table_has_is_learnt_from_its_template():
    tokenizer = tokenizer_for(
        "{{ tools | tojson }}{% for m in messages %}{{ m.role }}: {{ m.content }}"
        "{% for c in m.tool_calls or [] %}<run {{ c.function.name }}/{{ c.id }}>"
        "{% for k, v in c.function.arguments.items() %}<set {{ k }}>{{ v }}</set>{% endfor %}</run>"
        "{% endfor %}<end>{% endfor %}{% if add_generation_prompt %}assistant: {% endif %}"
    )
    prompt = ChatTemplate(tokenizer).prompt(
        [{"role": "user", "content": "?"}], ReplyOptions.of(TOOLS)
    )
    text = "So. <run tide/x1><set port>A</set></run><run tide/x2><set days>2</set></run>"
    assert read(tokenizer, prompt, text).reply == Reply("So.", "", (A, Call("tide", {"days": 2})))


def test_markers_of_several_pieces_and_named_types_are_learnt():
    tokenizer = tokenizer_for(
        "{{ tools | tojson }}{% for m in messages %}<|o|>{{ m.role }}<|s|>"
        "{% if m.role == 'assistant' %}<|o|>think<|s|>{{ m.reasoning }}<|c|>think<|s|>"
        "<|o|>say<|s|>{% endif %}{{ m.content }}<|c|>say<|s|>"
        "{% for c in m.tool_calls or [] %}<|o|>use {{ c.function.name }}<|s|>"
        "{% for k, v in c.function.arguments.items() %}<|o|>set {{ k }}="
        "{{ 'text' if v is string else 'number' if v is number else 'other' }}<|s|>"
        "{{ v }}<|c|>set<|s|>{% endfor %}<|c|>use<|s|>{% endfor %}<end>{% endfor %}"
        "{% if add_generation_prompt %}<|o|>assistant<|s|><|o|>think<|s|>"
        "{{ '<|c|>think<|s|><|o|>say<|s|>' if quick }}{% endif %}"
    )
    asked = [{"role": "user", "content": "?"}]
    prompt = ChatTemplate(tokenizer).prompt(asked, ReplyOptions.of(TOOLS))
    text = (
        "Hm.<|c|>think<|s|><|o|>say<|s|>So.<|c|>say<|s|><|o|>use tide<|s|><|o|>set port=text<|s|>"
        "<![CDATA[a<b]]><|c|>set<|s|><|o|>set days=other<|s|>null<|c|>set<|s|><|c|>use<|s|>"
    )
    call = Call("tide", {"port": "a<b", "days": None})
    assert read(tokenizer, prompt, text).reply == Reply("So.", "Hm.", (call,))
    quick = ChatTemplate(tokenizer, variables={"quick": True}).prompt(asked, ReplyOptions())
    assert read(tokenizer, quick, "Noon.<|c|>say<|s|>").reply == Reply("Noon.")


@pytest.mark.parametrize("name", [None, "gptoss", "gemma4", "glm5", "lfm2_2_5", "muse_spark"])
def test_how_a_reply_is_cut_into_pieces_changes_nothing(name):
    _, prompt = prompt_for(name)
    rng, dialect = random.Random(name), ChatTemplate(prompt_for(name)[0]).dialect
    whole = [dialect.syntax.write([A]), dialect.syntax.write([A, B]), CALL % "A", BARE % "B"]
    bits = [*prompt.reader().channels.markers, *"`~\n <[{}\"';", "```", "\n\n", "word", "    "]
    for _ in range(250):
        picks = [rng.choice(whole if rng.random() < 0.3 else bits) for _ in range(rng.randrange(9))]
        text = "".join(
            own[: rng.randint(0, len(own))] if rng.random() < 0.2 else own for own in picks
        )
        replies = []
        for size in (1, rng.randint(2, 9), len(text) + 1):
            reader = prompt.reader()
            parts = [
                p for at in range(0, len(text), size) for p in reader.feed(text[at : at + size])
            ]
            replies.append(Reply.of([*parts, *reader.finish()]))
        assert replies[1:] == replies[:1] * 2, text
