"""What is read of another server's JSON, with no server in between."""

import pytest

from bimark_provenance.capture.chat import MAX_REPLIES, ChatCapture
from bimark_provenance.capture.requests import prompt_of, replies_asked_for, sampling_of
from bimark_provenance.capture.responses import ResponsesCapture
from tests.support.upstream import chunk, response, response_events, whole


def read(capture, *events):
    for event in events:
        capture.take(event)
    return capture


@pytest.mark.parametrize(
    ("kind", "events"),
    [
        (ChatCapture, [whole("High\nwater")]),
        (ChatCapture, [chunk(content="High\n"), chunk(content="water"), chunk("stop")]),
        (ResponsesCapture, [response("High\nwater")]),
        (ResponsesCapture, response_events("High\nwater")),
    ],
)
def test_a_reply_is_read_once_however_it_comes(kind, events):
    capture = read(kind(), *events)
    outcome = capture.outcome(0)
    assert (outcome.text, outcome.finish_reason) == ("High\nwater", "stop")
    assert (capture.finished, capture.missed) == (True, False)


def test_a_character_that_is_split_over_two_events_is_joined():
    capture = read(ChatCapture(), chunk(content="\ud83d"), chunk(content="\ude00"))
    assert capture.outcome(0).text == "😀"


@pytest.mark.parametrize(
    "event",
    [
        {"choices": 7},
        {"choices": [{"index": MAX_REPLIES, "delta": {"content": "Hi"}}]},
        {"generated_text": "Hi"},
        chunk(content=7),
        chunk(answer="It is high water at six today."),
    ],
)
def test_what_may_be_text_and_cannot_be_read_is_noted(event):
    assert read(ChatCapture(), event).missed


@pytest.mark.parametrize(
    ("body", "count"),
    [
        ({}, 1),
        ({"n": 3}, 3),
        ({"n": True, "prompt": []}, 1),
        ({"n": -1, "prompt": "Hi"}, 1),
        ({"n": 2, "prompt": [5, 6, 7]}, 2),
        ({"n": 2, "prompt": ["a", "b", "c"]}, 6),
        ({"prompt": [[5], [6]]}, 2),
    ],
)
def test_each_prompt_asks_for_n_replies(body, count):
    assert replies_asked_for(body) == count


def test_a_record_gets_a_requests_text_and_numbers_and_no_picture():
    content = [{"type": "text", "text": "What is it?"}, {"image_url": {"url": "data:,"}}]
    body = {"instructions": "Be brief.", "messages": [{"role": "user", "content": content}]}
    body |= {"max_completion_tokens": 9, "temperature": 0.5, "n": 2, "stream": True}
    assert prompt_of(body) == "Be brief.\n\nWhat is it?"
    assert sampling_of(body) == {"max_tokens": 9, "temperature": 0.5}
