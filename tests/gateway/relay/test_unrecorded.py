"""Embeddings, speech, pictures, and the routes whose text cannot be recorded."""

import threading

import pytest

from bimark_provenance.gateway.relay.upstream import Upstream
from tests.support.gateways import serving, source
from tests.support.upstream import KEY, whole

SOUND = bytes(range(256)) * 40
FORM = {"content-type": "multipart/form-data; boundary=b"}


def field(name, value):
    return f'--b\r\nContent-Disposition: form-data; name="{name}"\r\n\r\n{value}\r\n'


@pytest.mark.parametrize("route", ["embeddings", "moderations", "rerank", "images/generations"])
def test_a_route_without_text_passes_and_is_counted(relay, upstream, provenance, route):
    upstream.answers.append((200, b'{"data" : [1.10]}'))
    got = relay.post(route, input="Hi", user="alice")
    [sent] = upstream.requests
    assert (sent.path, sent.body) == (f"/v1/{route}", {"model": "tiny", "input": "Hi"})
    assert (got.content, KEY in str(got.headers)) == (b'{"data" : [1.10]}', False)
    assert relay.metric(f'unrecorded_requests_total{{route="{route}"}}') == 1
    assert provenance.records() == []


def test_speech_is_passed_on_as_it_arrives(relay, upstream):
    upstream.answers.append(
        (200, (b"ID3", rest := threading.Event(), SOUND), {"content-type": "a/b"})
    )
    with relay.http.stream("POST", "/v1/audio/speech", json={"model": "m"}, timeout=30) as got:
        pieces = got.iter_bytes()
        assert next(pieces) == b"ID3"
        rest.set()
        assert (b"".join(pieces), got.headers["content-type"]) == (SOUND, "a/b")


def test_an_upload_is_routed_by_its_model_and_its_file_is_untouched(stack, upstream):
    relay = stack.enter_context(serving([source(Upstream(upstream.url), {"ears": "whisper-1"})]))
    upstream.answers += [{"text": "Hello."}, {"data": []}]
    assert relay.openai.audio.transcriptions.create(model="ears", file=SOUND).text == "Hello."
    relay.openai.images.edit(model="ears", image=SOUND, prompt="A cat", user="alice")
    for sent in upstream.requests:
        assert (SOUND in sent.body, b"\r\nwhisper-1\r\n" in sent.body) == (True, True)
        assert b"alice" not in sent.body
    hidden = field("file", "x\n" + field("model", "other").replace("\r", ""))
    forms = [field("model", "other"), field("model", "ears") * 2, hidden, "--b\r\nno head\r\n"]
    post = relay.http.post
    got = [post("/v1/audio/transcriptions", content=f"{it}--b--", headers=FORM) for it in forms]
    assert [it.status_code for it in got] == [404, 400, 400, 400]


def test_pictures_and_sound_in_a_chat_pass(relay, upstream, provenance):
    parts = [{"type": "image_url", "image_url": {"url": "data:image/png;base64," + "A" * 200_000}}]
    parts += [
        {"type": "input_audio", "input_audio": {"data": "AAAA"}},
        {"type": "text", "text": "?"},
    ]
    upstream.answers.append(whole(audio={"data": "AAAA", "transcript": "A cat."}))
    relay.chat(messages := [{"role": "user", "content": parts}])
    assert upstream.requests[0].body["messages"] == messages
    assert (provenance.records()[0].captured, provenance.records()[0].has_wording) == (True, True)


def test_a_route_with_text_is_refused_unless_it_is_allowed(stack, relay, upstream):
    routes = ["messages", "audio/translations", "batches", "files/f/content", "responses/compact"]
    for route in routes:
        error = (got := relay.post(route)).json()["error"]
        assert (got.status_code, error["code"]) == (403, "route_not_recorded")
    assert relay.http.post("/v1/embeddings", headers={"authorization": ""}).status_code == 401
    assert upstream.requests == []

    allowing = stack.enter_context(serving(Upstream(upstream.url, allowed_routes=["/v1/files"])))
    upstream.answers.append((404, {"error": "None."}))
    assert allowing.http.get("/v1/files/f/content?a=%20").json() == {"error": "None."}
    assert upstream.requests[0].path == "/v1/files/f/content?a=%20"
    sideways = ["files/%2e%2e/messages", "files//", "filesystem", "chat/completions/"]
    assert [allowing.post(route).status_code for route in sideways] == [404, 404, 403, 404]
