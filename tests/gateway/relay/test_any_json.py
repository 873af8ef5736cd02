"""Any JSON survives the relay, apart from the changes that the manual lists."""

import json
import random

import pytest

# The names that the gateway reads are the likeliest to be harmed.
NAMES = [
    *("choices", "index", "delta", "message", "content", "text", "tool_calls", "function", "id"),
    *("arguments", "finish_reason", "usage", "logprobs", "type", "output", "response", "item"),
    *("status", "error", "messages", "stream_options", "seed", "temperature", "refusal", "audio"),
    *("instructions", "extra_content", "", "é", "\ud83d", "data: x"),
]
LEAVES = [None, True, False, 0, 1, -1, 10**400, 1.5, 1e-300, "", "stop", "message", "a b\n\u2028\0"]
LEAVES += ["\ud83d", "😀", "[DONE]", "response.completed", "response.output_text.delta"]


def any_json(rng, depth=4):
    if depth == 0 or (kind := rng.random()) < 0.3:
        return rng.choice(LEAVES)
    if kind < 0.5:
        return [any_json(rng, depth - 1) for _ in range(rng.randrange(3))]
    return any_object(rng, depth - 1)


def any_object(rng, depth=4):
    return {rng.choice(NAMES): any_json(rng, depth) for _ in range(rng.randrange(5))}


def any_event(rng, route):
    if route == "responses":
        known = {"output": [{"type": "message", "content": [any_object(rng, 1)]}]}
        return {it: value for it, value in (known | any_object(rng)).items() if it != "choices"}
    choice = {"index": 0, rng.choice(["delta", "message"]): any_object(rng, 3)}
    return {"choices": [choice | any_object(rng, 2)]} | any_object(rng)


def without_ours(value):
    if isinstance(value, dict):
        return {name: without_ours(it) for name, it in value.items() if name != "provenance"}
    return list(map(without_ours, value)) if isinstance(value, list) else value


def same(first, second):
    """Python takes 1 and True for equal."""
    return json.dumps(first) == json.dumps(second)


@pytest.mark.parametrize("route", ["chat/completions", "completions", "responses", "embeddings"])
def test_any_request_and_reply_survive(relay, upstream, route):
    rng = random.Random(route)
    for _ in range(60):
        stream, status = rng.random() < 0.5, rng.choice([200] * 5 + [400, 429, 500])
        request = {"model": "m", "stream": stream} | any_object(rng)
        events = [any_event(rng, route) for _ in range(rng.randrange(1, 5))]
        stream = stream and status == 200
        upstream.answers[:] = [[*events, "[DONE]"] if stream else (status, events[0])]
        sent = request | {"user": "alice", "metadata": {}} if rng.random() < 0.5 else request
        got = relay.http.post(f"/v1/{route}", content=json.dumps(sent))

        assert same(upstream.requests.pop().body, request)
        assert (got.status_code, upstream.requests) == (status, [])
        lines = got.content.split(b"\r\n\r\n")[:-2] if stream else [got.content]
        values = [without_ours(json.loads(line.removeprefix(b"data:"))) for line in lines]
        for value in values if route == "responses" and status == 200 else ():
            echoing = value if "output" in value else value.get("response")
            if sent is not request and isinstance(echoing, dict):
                assert (echoing.pop("user"), echoing.pop("metadata")) == ("alice", {})
        assert same(values, events if stream else events[:1])
