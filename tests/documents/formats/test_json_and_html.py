"""JSON exports, web pages and subtitles."""

import base64
import json
from html import escape
from urllib.parse import quote

import pytest

from tests.support.files import as_pdf
from tests.support.reading import OTHER, PLAIN, REPLY, unread, where

LINES = REPLY.replace("– ", "–\n\n") + " 😀"
EXPORTS = {
    "slack": lambda text: [{"ts": "1.0", "text": t} for t in (OTHER, escape(text, quote=False))],
    "teams": lambda text: {
        "value": [
            {"id": "1", "body": {"contentType": "html", "content": f"<p>{escape(t)}</p>"}}
            for t in (OTHER, text)
        ]
    },
    "teams without tags": lambda text: [
        {"id": "1", "body": {"contentType": "html", "content": escape(t)}} for t in (OTHER, text)
    ],
    "openai request": lambda text: {
        "messages": [
            {"role": "user", "content": OTHER},
            {"role": "assistant", "content": [{"type": "text", "text": text}]},
        ]
    },
    "openai response": lambda text: {
        "choices": [{"message": {"role": "assistant", "content": t}} for t in (OTHER, text)]
    },
    "telegram": lambda text: [
        {"from": "Ada", "text": [t[:4], {"type": "bold", "text": t[4:8]}, t[8:]]}
        for t in (OTHER, text)
    ],
    "gemini": lambda text: [{"role": "model", "parts": [{"text": t}]} for t in (OTHER, text)],
    "facebook": lambda text: [
        {"sender_name": "Ada", "content": t.encode().decode("latin-1")} for t in (OTHER, text)
    ],
}


@pytest.mark.parametrize("tool", EXPORTS)
def test_an_export_gives_each_message_without_its_escapes(read, tool):
    document = read(json.dumps(EXPORTS[tool](LINES), indent=1).encode("utf-16"))
    assert (document.format, where(document, LINES)) == ("json", ["message 2"])
    assert document.text.count("Zürich") == 1


def test_the_arguments_of_a_tool_call_are_decoded(read):
    call = {"role": "assistant", "content": None, "arguments": json.dumps({"body": LINES})}
    document = read(json.dumps([call]).encode())
    assert (where(document, LINES), document.text.count("Zürich")) == (["message 1, decoded"], 1)


def sse(value):
    return f"data: {json.dumps(value)}\n\n"


@pytest.mark.parametrize(
    "event",
    [
        lambda part: sse({"choices": [{"delta": {"content": part}}]}),
        lambda part: "event: delta\n" + sse({"delta": {"text": part}}),
        lambda part: json.dumps({"response": part, "done": False}) + "\n",
        lambda part: sse({"choices": [{"text": part, "index": 0, "finish_reason": None}]}),
    ],
    ids=["openai", "anthropic", "ollama", "completions"],
)
def test_a_stream_is_joined_up_again(read, event):
    events = "".join(event(LINES[at : at + 3]) for at in range(0, len(LINES), 3))
    assert where(read(events.encode()), LINES) == ["stream 1"]


def test_json_that_may_itself_be_a_reply_is_kept_and_then_decoded(read):
    source = json.dumps({"story": {"lines": [LINES]}})
    document = read(source.encode())
    assert document.text[: document.own_length] == source
    assert where(document, LINES) == ["field 'story.lines[0]'"]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda text: json.dumps([{"content": text}, {"content": OTHER}])[:-20],
        lambda text: f"window.YTD.part0 = {json.dumps([{'full_text': text}])}",
        lambda text: f"2026-01-05 09:00:00 INFO reply={json.dumps({'content': text})}\n",
        lambda text: f"INFO started\nDEBUG {[text]!r}\n",
    ],
    ids=["cut short", "assigned in a script", "in a log", "printed by Python"],
)
def test_escapes_are_undone_in_what_is_not_quite_json(read, wrap):
    assert where(read(wrap(LINES).encode()), LINES) == ["decoded"]


def test_a_repeated_key_loses_no_text(read):
    document = read(b'{"role": "user", "content": "%b", "content": "x"}' % PLAIN.encode())
    assert where(document, PLAIN) == ["message 1"]


def test_a_file_inside_json_is_read(read):
    uri = "data:application/pdf;base64," + base64.b64encode(as_pdf(REPLY)).decode()
    document = read(json.dumps([{"role": "user", "content": [{"file_data": uri}]}]).encode())
    assert where(document) == ["message 1, base64 1, page 1"]


@pytest.mark.parametrize(
    "script",
    [
        f"var data = {json.dumps({'a': [LINES]})};",
        f"// Don't cache\nshow({json.dumps(LINES, ensure_ascii=False)})",
        f"self.push([1, {json.dumps(json.dumps({'text': LINES}))}])",
        f"if (a) {{ el.textContent = `{LINES}`; }}",
        f"if (a) {{ el.textContent = {LINES!a}; }}",
        f"el.innerHTML = {json.dumps(f'<p>{escape(LINES)}</p>')}",
        f"show(atob('{base64.b64encode(json.dumps([LINES]).encode()).decode()}'))",
        f'show(decodeURIComponent("{quote(LINES)}"))',
    ],
    ids=["json", "string", "nested", "template", "single quotes", "markup", "base64", "percent"],
)
def test_text_in_a_script_is_read(read, script):
    page = f"<!doctype html><script>var a</script><p>Loading</p><script>{script}</script>"
    assert where(read(page.encode()), LINES) == ["script 2"]


@pytest.mark.parametrize(
    ("markup", "place"),
    [
        (f"<!-- {REPLY} -->", "comment"),
        (f'<input value="{escape(REPLY)}">', "attribute"),
        (f'<div data-page="{escape(json.dumps({"a": REPLY}))}"></div>', "attribute"),
        (f'<iframe srcdoc="{escape(f"<p>{escape(REPLY)}</p>")}"></iframe>', "attribute"),
        (f"<div hidden><template>{escape(REPLY)}</template></div>", "the text itself"),
        (f"<noscript><p>{escape(REPLY)}</p></noscript>", "the text itself"),
    ],
    ids=["comment", "field", "json", "frame", "hidden", "noscript"],
)
def test_text_that_a_page_does_not_show_is_read(read, markup, place):
    document = read(f"<!doctype html><title>{OTHER}</title>{markup}".encode())
    assert where(document) == [place]


def test_a_picture_that_a_page_only_links_to_is_noted(read):
    document = read(b'<html><p>Words.</p><img src="a.png">')
    assert "were not fetched" in document.notes[0]


def test_a_page_says_when_its_scripts_are_too_long_to_read(read):
    strings = json.dumps([f"{PLAIN * 100} {number}" for number in range(70)])
    document = read(f"<html><p>Words.</p><script>{strings}</script>".encode())
    assert list(unread(document)) == ["what follows script 1"]


SUBTITLES = {
    "srt": "1\n00:00:01,000 --> 00:00:02,000\n{0}\n\n2\n00:01:02,000 --> 00:01:03,000\n<b>{1}</b>",
    "vtt": "WEBVTT\n\nintro\n00:01.000 --> 00:02.000 align:start\n<v Ada>{0}</v>\n\n"
    "5f2c-1\n01:02.000 --> 01:03.000\n<v Ada>{1}</v>\n",
    "rolling vtt": "WEBVTT\nKind: captions\n\n00:00:01.000 --> 00:00:02.000\n{0}\n\n"
    "00:01:02.000 --> 00:01:03.000\n{0}\n<00:01:02.500><c>{1}</c>\n",
    "speakers": "WEBVTT\n\n1\n00:00:01.000 --> 00:00:02.000\nAda Byron: {0}\n\n"
    "2\n00:01:02.000 --> 00:01:03.000\nAda Byron: {1}\n",
    "sbv": "0:00:01.000,0:00:02.000\n{0}\n\n0:01:02.000,0:01:03.000\n{1}\n",
    "ass": "[Script Info]\n[Events]\nDialogue: 0,0:00:01.00,0:00:02.00,Main,,0,0,0,,{0}\n"
    "Dialogue: 0,0:01:02.00,0:01:03.00,Main,,0,0,0,,{{\\i1}}{1}\n",
}


@pytest.mark.parametrize("kind", SUBTITLES)
def test_subtitles_are_joined_up_again(read, kind):
    document = read(SUBTITLES[kind].format(*REPLY.split(" then ")).encode("utf-8-sig"))
    assert where(document, REPLY.replace(" then ", " ")) == ["time 00:00:01 to time 00:01:02"]
