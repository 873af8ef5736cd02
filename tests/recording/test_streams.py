"""Every way of streaming has the delivered words in the record while the stream still runs."""

import contextlib
import threading

import pytest
import torch
from langchain_core.language_models import GenericFakeChatModel

from bimark_provenance import ChatBiMark, marked_generate, wrap
from bimark_provenance.gateway.relay.upstream import Upstream
from bimark_provenance.recording import saver
from tests.support.gateways import serving, text_of
from tests.support.processes import eventually
from tests.support.upstream import ScriptedServer, words_as_chunks
from tests.support.writer import human_text

ALICE = {"metadata": {"user_id": "alice"}}


@pytest.fixture(autouse=True)
def prompt_saves(monkeypatch):
    monkeypatch.setattr(saver, "DELAY_SECONDS", 0.01)


def saved_match(provenance, text):
    """The passage match of a record that is still open, once it covers the text."""

    def covering():
        matches = provenance.audit(text, technique="passage").matches
        return [m for m in matches if sum(b - a for a, b in m.spans) > 0.9 * len(text)]

    [match] = eventually(covering)
    assert (match.record.user_id, match.record.status) == ("alice", "started")
    return match


def hosted(provenance):
    model = GenericFakeChatModel(messages=iter([human_text(200)]))
    return wrap(model, record_only=True, provenance=provenance)


def test_a_marked_stream_saves_its_draws_too(tiny, provenance):
    llm = ChatBiMark(**tiny, provenance=provenance, max_tokens=300)
    with contextlib.closing(llm.stream("Go", ALICE)) as stream:
        text = "".join(next(stream).text for _ in range(60))
        assert saved_match(provenance, text).attributed
    assert provenance.verify().ok


def test_a_record_only_stream(provenance):
    with contextlib.closing(hosted(provenance).stream("Go", ALICE)) as stream:
        saved_match(provenance, "".join(next(stream).text for _ in range(199)))


async def test_a_record_only_stream_under_asyncio(provenance):
    async with contextlib.aclosing(hosted(provenance).astream("Go", ALICE)) as stream:
        saved_match(provenance, "".join([(await anext(stream)).text for _ in range(199)]))


def test_a_stream_that_the_gateway_relays(provenance):
    held = threading.Event()
    with ScriptedServer() as upstream:
        upstream.answers.append([*words_as_chunks(human_text(199)), held, "[DONE]"])
        with serving(Upstream(upstream.url)) as gateway:
            stream = gateway.chat(stream=True, user="alice")
            saved_match(provenance, text_of([next(stream) for _ in range(199)]))
            held.set()
            list(stream)
    assert [record.status for record in provenance.records()] == ["completed"]


@pytest.mark.parametrize("hook", ["streamer", "stopping_criteria"])
@pytest.mark.parametrize("error", [BrokenPipeError, KeyboardInterrupt])
def test_marked_generate_records_what_a_hook_saw_before_it_failed(tiny, provenance, hook, error):
    seen = []

    def take(token):
        seen.append(token)
        if len(seen) == 60:
            saved_match(provenance, tiny["tokenizer"].decode(seen))
            raise error

    class Streamer:
        def put(self, tokens):
            if tokens.ndim == 1:
                take(tokens.item())

    def criterion(input_ids, scores, **_):
        take(input_ids[0, -1].item())
        return torch.tensor([False])

    options = {hook: Streamer() if hook == "streamer" else [criterion], "max_new_tokens": 99}
    with pytest.raises(error):
        marked_generate(
            tiny["model"], tiny["tokenizer"], torch.tensor([[5]]), user_id="alice", **options
        )
    [match] = provenance.audit(tiny["tokenizer"].decode(seen)).matches
    assert (match.verbatim, match.record.completion_tokens) == (True, 60)
