"""Saved streams of model APIs, wherever they lie and however they end."""

import base64
import json
import re
from html import escape

import pytest

from tests.support.files import as_mail
from tests.support.languages import REPLIES
from tests.support.long_files import table
from tests.support.office_files import word
from tests.support.reading import OTHER, PLAIN, REPLY, unread, where

LINES = REPLY.replace("– ", "–\n") + " 😀"


def tokens(text):
    return re.findall(r" ?\w{1,4}|.", text, re.S)


def sse(value):
    return f"data: {json.dumps(value)}\n\n"


def chunk(part, name="c1", index=0):
    return {"id": name, "choices": [{"index": index, "delta": {"content": part}}]}


def openai(text):
    last = sse({"id": "c1", "choices": [{"index": 0, "delta": {}, "finish_reason": "stop"}]})
    return "".join(sse(chunk(part)) for part in tokens(text)) + last + "data: [DONE]\n\n"


def anthropic(part):
    return {
        "type": "content_block_delta",
        "index": 0,
        "delta": {"type": "text_delta", "text": part},
    }


def gemini(part):
    return {"candidates": [{"content": {"role": "model", "parts": [{"text": part}]}}]}


def in_base64(text):
    return base64.b64encode(text.encode()).decode()


APIS = {
    "openai": lambda part: sse(chunk(part)),
    "responses": lambda part: (
        "event: response.output_text.delta\n"
        + sse({"type": "response.output_text.delta", "item_id": "m1", "delta": part})
    ),
    "anthropic": lambda part: "event: content_block_delta\n" + sse(anthropic(part)),
    "anthropic completions": lambda part: sse({"completion": part, "stop_reason": None}),
    "gemini": lambda part: sse(gemini(part)),
    "gemini array": lambda part: json.dumps(gemini(part), indent=2) + "\n,\n",
    "ollama": lambda part: json.dumps({"message": {"content": part}, "done": False}) + "\n",
    "cohere": lambda part: json.dumps({"event_type": "text-generation", "text": part}) + "\n",
    "bedrock": lambda part: json.dumps({"contentBlockDelta": {"delta": {"text": part}}}) + "\n",
    "bedrock bytes": lambda part: json.dumps(
        {"chunk": {"bytes": in_base64(json.dumps(anthropic(part)))}}
    ),
    "llama.cpp": lambda part: sse({"content": part, "stop": False}),
    "tgi": lambda part: sse({"index": next(STEPS), "token": {"id": 7, "text": part}}),
    "dify": lambda part: sse({"event": "message", "message_id": "m1", "answer": part}),
    "chatgpt": lambda part: "event: delta\n" + sse({"v": part}),
    "vercel": lambda part: f"0:{json.dumps(part)}\n",
    "strings": sse,
    "plain": lambda part: "data: " + part.replace("\n", "\ndata: ") + "\n\n",
    "a new id each time": lambda part: sse(chunk(part, f"c{next(STEPS)}")),
    "printed objects": lambda part: f"Chunk(choices=[Choice(delta=Delta(content={part!r}))])\n",
    "printed dicts": lambda part: f"{chunk(part)}\n",
    "printed bytes": lambda part: f"{sse(chunk(part)).encode()}\n",
}
STEPS = iter(range(1, 10**9))


@pytest.mark.parametrize("text", [LINES, REPLIES["japanese"]], ids=["english", "japanese"])
@pytest.mark.parametrize("before", ["", "HTTP/1.1 200 OK\r\nserver: x\r\n\r\n: ping\n\nid: 1\n"])
@pytest.mark.parametrize("api", APIS)
def test_the_stream_of_each_api_is_joined_up(read, api, before, text):
    document = read((before + "".join(map(APIS[api], tokens(text)))).encode())
    assert where(document, text) == ["stream 1"]
    assert document.reading.complete


def each_line(form):
    return lambda stream: "".join(form(line) + "\n" for line in stream.splitlines() if line)


def har(**content):
    return json.dumps({"log": {"entries": [{"response": {"content": content}}]}})


WRAPPED = {
    "har": lambda stream: har(text=stream),
    "har in base64": lambda stream: har(text=in_base64(stream), encoding="base64"),
    "har cut short": lambda stream: har(text=stream)[:-12],
    "web socket": lambda stream: json.dumps([{"data": it[6:]} for it in stream.split("\n\n")]),
    "array": lambda stream: "[" + ",".join(re.findall(r"\{.*\}", stream)) + "]",
    "log": each_line(lambda line: f"2027-01-02 09:00:00 DEBUG [proxy] {line}\nINFO {{tick}}"),
    "docker": each_line(lambda line: json.dumps({"log": line + "\n", "stream": "stdout"})),
    "logfmt": each_line(lambda line: f"level=debug chunk={json.dumps(line)}"),
    "one line": lambda stream: stream.replace("\n", ""),
    "carriage returns": lambda stream: stream.replace("\n", "\r\n"),
    "no-break spaces": lambda stream: stream.replace(" ", "\xa0"),
    "fenced": lambda stream: f"It sent this:\n```\n{stream}```\n",
    "page": lambda stream: f"<!doctype html><pre>{escape(stream)}</pre>",
    "xml": lambda stream: f'<?xml version="1.0"?><body>{escape(stream)}</body>',
    "mail": lambda stream: as_mail(stream, cte="quoted-printable"),
    "word": lambda stream: word(stream.splitlines()),
    "utf-16": lambda stream: f"> curl\n{stream}".encode("utf-16"),
}


@pytest.mark.parametrize("kind", WRAPPED)
def test_a_stream_is_found_in_whatever_holds_it(read, kind):
    data = WRAPPED[kind](openai(LINES))
    document = read(data if isinstance(data, bytes) else data.encode())
    assert where(document, LINES)[0].endswith("stream 1")
    assert document.text.count("Zürich") == 1
    assert document.reading.complete


def test_a_stream_with_one_event_to_a_cell_is_joined_up(read):
    assert where(read(table(openai(REPLY).split("\n\n")), "a.csv")) == ["stream 1"]


@pytest.mark.parametrize("api", ["openai", "anthropic", "gemini", "ollama", "gemini array"])
def test_a_broken_event_loses_only_itself_and_is_listed(read, api):
    first, second = ("".join(map(APIS[api], tokens(text))) for text in (REPLY, f" {PLAIN}"))
    half = APIS[api]("lost")[:-22]
    for stream in (first + second + half, f"{first}{half}\n\n{second}"):
        document = read(stream.encode())
        assert where(document, f"{REPLY} {PLAIN}") == ["stream 1"]
        assert list(unread(document)) == ["part of a stream"]


@pytest.mark.parametrize("apart", [{"name": "c2"}, {"index": 1}])
def test_replies_whose_events_are_mixed_stay_apart(read, apart):
    pairs = zip(tokens(PLAIN), tokens(REPLY), strict=False)
    stream = "".join(sse(chunk(one)) + sse(chunk(other, **apart)) for one, other in pairs)
    document = read(stream.encode())
    assert [where(document, PLAIN), where(document, REPLY[:30])] == [["stream 1"], ["stream 2"]]


def test_replies_one_after_another_stay_apart(read):
    document = read((openai(OTHER) + openai(REPLY)).encode())
    assert [where(document, OTHER), where(document)] == [["stream 1"], ["stream 2"]]


def test_mixed_replies_that_cannot_be_told_apart_are_listed(read):
    start = sse({"type": "message_start"})
    stream = start + start + "".join(sse(anthropic(part)) for part in tokens(REPLY))
    assert "mixed up" in unread(read(stream.encode()))["part of a stream"]


@pytest.mark.parametrize("quote", ['""', "”"])
def test_a_stream_whose_quotation_marks_an_editor_changed_is_listed(read, quote):
    stream = openai(REPLY).replace('"', quote).replace("{”", "{“")
    assert list(unread(read(stream.encode()))) == ["part of a stream"]


def test_the_whole_messages_of_a_log_are_not_joined(read):
    log = "".join(f"INFO {json.dumps({'text': f'{PLAIN} {n}', 'n': f'a{n}'})}\n" for n in range(20))
    assert read(log.encode()).text == log
