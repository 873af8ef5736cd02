"""Replies from a real Ollama, bounded by its logprobs, beside the same model on our own engine."""

import atexit
import base64
import json
import os
import random
import statistics
import time
from contextlib import ExitStack
from functools import cache
from unittest import mock

import httpx
from huggingface_hub import snapshot_download
from langchain_ollama import ChatOllama

from benchmarks.attribution.cached_transport import CachedTransport
from benchmarks.attribution.rewrites import is_attributed
from benchmarks.harness.cache import cached, code_digest, file_digest
from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import count_of, figure, percent, ranged, table
from benchmarks.harness.timing import in_pairs, interval, seconds
from benchmarks.inputs.registries import RECORDS, fresh_registry
from benchmarks.inputs.replies import MAX_TOKENS, REQUESTS, STRANGERS_EACH
from bimark_provenance import ChatBiMark, wrap
from bimark_provenance.backends.llama_cpp.demo import demo_file
from bimark_provenance.backends.loading.sources import DEMO_ID
from bimark_provenance.evaluation.edits import replace_words
from bimark_provenance.logprobs.sampler import CANDIDATES
from bimark_provenance.passages.kept import KeptReply
from bimark_provenance.recording import Outcome
from bimark_provenance.registry.records.recorder import LocalRecorder
from tests.support import filler, servers

REPLACED, PAIRS, TIMED_TOKENS = 0.2, sized(8, smoke=2), 64
_AT_ONCE = 8


@cache
def _ollama(options):
    atexit.register((stack := ExitStack()).close)
    server = stack.enter_context(servers.ollama(_AT_ONCE))
    # Two threads would wait for each other whenever anything else used a core.
    server.create("writer", options.writer.absolute(), "PARAMETER num_thread 1")
    server.create("small", demo_file({}), "PARAMETER num_thread 1")
    return server


@cache
def _label(options, model):
    version = httpx.get(f"{_ollama(options).url}/api/version").json()["version"]
    return version, file_digest(options.writer if model == "writer" else demo_file({}))


def _chat(options, model, *label, transport=None):
    transport = transport or CachedTransport(options.cache, [_label(options, model), *label])
    address = {"base_url": _ollama(options).url, "sync_client_kwargs": {"transport": transport}}
    return ChatOllama(model=model, num_predict=MAX_TOKENS, **address)


def _wrapped(options, model, *, probed=True, transport=None):
    provenance, url = fresh_registry("wording")
    llm = wrap(_chat(options, model, transport=transport), record_only=True, provenance=provenance)
    if probed:
        assert (result := llm.probe()), result
    return llm, provenance, url


def _ask_all(llm):
    """Each work prompt is asked by a user who is named after its number."""
    users = [
        {"metadata": {"user_id": str(n)}, "max_concurrency": _AT_ONCE} for n in range(len(REQUESTS))
    ]
    return llm.batch(list(REQUESTS), users)


def _among_a_million(provenance, url):
    assert not any(check.withdrawn_at for check in provenance.server_checks())
    provenance.close()
    filler.grow(url, RECORDS)


def _on_ollama(options, model):
    llm, provenance, url = _wrapped(options, model)
    texts = [reply.text for reply in _ask_all(llm)]
    _among_a_million(provenance, url)
    return provenance, texts


def _on_our_engine(options):
    with mock.patch.dict(os.environ, OLLAMA_MODELS=str(_ollama(options).models)):
        sizes = {"max_tokens": MAX_TOKENS, "batch_size": _AT_ONCE}
        llm = ChatBiMark(model="ollama:writer", model_kwargs={"n_threads": 1}, **sizes)
        tokenizer = llm._backend.stored_tokenizer

    def generate():
        llm.provenance, _ = fresh_registry("wording")
        with mock.patch.object(
            LocalRecorder, "finish", autospec=True, side_effect=LocalRecorder.finish
        ) as finish:
            ids = [it.response_metadata["provenance"]["record_id"] for it in _ask_all(llm)]
        outcomes = {call.args[1]: call.args[2] for call in finish.call_args_list}
        return [
            {
                "message": llm.provenance.record(record_id).message,
                "draws": list(map(int, (own := outcomes[record_id]).draws)),
                "odds": base64.b64encode(KeptReply(own.text, own.odds).to_bytes()).decode(),
            }
            for record_id in ids
        ]

    engine = code_digest("bimark_provenance.backends.llama_cpp.decoding")
    inputs = [_label(options, "writer"), engine, REQUESTS, MAX_TOKENS]
    (provenance, url), texts = fresh_registry("wording"), []
    for number, row in enumerate(cached(options.cache / "served", inputs, generate)):
        reply, message = (
            KeptReply.from_bytes(base64.b64decode(row["odds"])),
            int(row["message"], 16),
        )
        with mock.patch("bimark_provenance.registry.records.start.make_tag", return_value=message):
            details = {"user_id": str(number), "prompt": REQUESTS[number], "tokenizer": tokenizer}
            recording = provenance.start(model_id="writer", **details)
        outcome = Outcome(text=reply.text, draws=row["draws"], odds=reply.steps)
        recording.follow(lambda outcome=outcome: outcome)
        recording.end()
        texts.append(reply.text)
    _among_a_million(provenance, url)
    return provenance, texts


def _shares(provenance, texts):
    rng, users = random.Random(0), list(map(str, range(len(texts))))
    edited = [replace_words(text, rng, REPLACED) for text in texts]
    return [
        percent(map(is_attributed, map(provenance.audit, own), users)) for own in (texts, edited)
    ]


def attribution(options):
    cases = {
        "Ollama, with its default settings": _on_ollama(options, "writer"),
        "Our engine, with those settings": _on_our_engine(options),
    }
    header = ["SmolLM2-1.7B on", "As written", f"With {REPLACED:.0%} of words replaced"]
    yield table("attribution", header, ([label, *_shares(*case)] for label, case in cases.items()))


def outsiders(options):
    provenance, _ = _on_ollama(options, "small")
    bare = _chat(options, "small", "outsiders")
    theirs = [it.text for _ in range(STRANGERS_EACH) for it in _ask_all(bare)]
    results = list(map(provenance.audit, theirs))
    yield table(
        "outsiders",
        ["Outsiders' replies", "Count"],
        [
            ["Attributed", count_of(it.verdict == "attributed" for it in results)],
            ["With any lead", count_of(bool(it.matches) for it in results)],
        ],
    )


def own_work(options):
    """Replies are played back, so that the server's time is left out."""

    def replayed(probed):
        transport = CachedTransport(options.cache, [_label(options, "writer")])
        llm, _, _ = _wrapped(options, "writer", transport=transport, probed=probed)
        transport.play(listed if probed else plain)
        began = time.process_time()
        replies = [llm.invoke(request) for request in REQUESTS]
        taken = time.process_time() - began
        assert any(it.response_metadata["provenance"]["bounded"] for it in replies) == probed
        return 1000 * taken / sum(it.usage_metadata["output_tokens"] for it in replies)

    first = CachedTransport(options.cache, [_label(options, "writer")])
    llm, _, _ = _wrapped(options, "writer", transport=first)
    for request in REQUESTS:
        llm.invoke(request)
    listed = first.replies[-len(REQUESTS) :]
    plain = [[_without_logprobs(line) for line in lines] for lines in listed]
    added = [ours - without for ours, without in in_pairs(replayed, True, False, PAIRS)]
    yield table(
        "own_work",
        ["Our own work", "Milliseconds"],
        [["For a token", ranged(*interval(added), ".3f")]],
    )


def _without_logprobs(line):
    event = {name: value for name, value in json.loads(line).items() if name != "logprobs"}
    return json.dumps(event).encode() + b"\n"


def server_cost(options):
    small, weights = (
        demo_file({}),
        snapshot_download(DEMO_ID, allow_patterns=["*.json", "*.safetensors"]),
    )
    rows = [["Ollama", *_cost_of(f"{_ollama(options).url}/v1", "small")]]
    for name, start, model in (
        ("llama-server", servers.llama_server, small),
        ("vLLM", servers.stock_vllm, weights),
    ):
        with start(model) as url:
            rows.append([name, *_cost_of(url, "m")])
    yield table("server_cost", ["Milliseconds a token", "Without logprobs", "Added by them"], rows)


def _cost_of(url, model):
    turns = [{"role": "user", "content": "Write a long story about a harbour."}]
    body = {"model": model, "messages": turns, "max_tokens": TIMED_TOKENS, "temperature": 0}

    def per_token(with_logprobs):
        asked, answers = {"logprobs": True, "top_logprobs": CANDIDATES} if with_logprobs else {}, []
        taken = seconds(
            lambda: answers.append(http.post(f"{url}/chat/completions", json=body | asked))
        )
        return 1000 * taken / answers[0].json()["usage"]["completion_tokens"]

    with httpx.Client(timeout=600) as http:
        per_token(True)
        pairs = list(in_pairs(per_token, False, True, PAIRS))
    plain = figure(statistics.median(without for without, _ in pairs), "{:.1f}")
    return [plain, ranged(*interval([more - without for without, more in pairs]), ".1f")]


PARTS = [attribution, outsiders, own_work, server_cost]
