"""One cache serves every call: what it reuses, what it drops, and that replies do not change."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bimark_provenance import BiMarkLLM, Provenance
from bimark_provenance.backends.llama_cpp import cache, scheduler
from bimark_provenance.backends.llama_cpp.cache import TokenSequence
from bimark_provenance.backends.llama_cpp.source import GgufSource
from tests.support.gguf_files import write_tiny
from tests.support.processes import python
from tests.support.writer import human_text, language

WORDS = language().words


def read(steps):
    """How many tokens the steps read, since this was last asked."""
    count = sum(len(span.tokens) for spans in steps for span in spans)
    steps.clear()
    return count


def scheduler_of(path, **options):
    return GgufSource(str(path), options).weights().scheduler()


def run(own, prompts, more=0, scope="acme"):
    """Each prompt's last logits, once ``more`` fixed tokens have followed it one by one."""
    sequences = [TokenSequence(list(prompt), len(prompt) + more, scope) for prompt in prompts]
    last = {}
    while live := [sequence for sequence in sequences if sequence not in last]:
        for sequence, logits in own.step(live).items():
            if len(sequence.tokens) == sequence.max_length:
                last[sequence] = logits[0, WORDS]
                own.end([sequence])
            else:
                sequence.tokens.append(WORDS[len(sequence.tokens) % 97])
    return np.array([last[sequence] for sequence in sequences])


def prompts_of(count, length):
    return np.random.default_rng(0).choice(WORDS, (count, length)).tolist()


def assert_as_if_alone(logits, path, prompts, more=0):
    fresh = scheduler_of(path)
    alone = np.concatenate([run(fresh, [prompt], more, scope=None) for prompt in prompts])
    np.testing.assert_allclose(logits, alone, atol=0.02)  # The cache is in half precision.


def test_a_batch_is_decoded_as_parallel_sequences(make, steps):
    make(max_tokens=5).batch(["One", "Two", "Three and four"])
    assert [len(spans) for spans in steps] == [3] * 5


def test_the_next_turn_reads_only_what_is_new(make, steps):
    llm, turns = make(), [("user", human_text(60))]
    first = llm.invoke(turns)
    llm.invoke("Somebody else asks in between.")
    read(steps)
    second = llm.invoke([*turns, first, ("user", "Go on.")], max_tokens=1)
    known = first.usage_metadata["total_tokens"] - 1  # A reply's last token was never read.
    assert read(steps) == second.usage_metadata["input_tokens"] - known


def test_no_prefix_is_shared_across_tenants_or_keyrings(make, steps, tmp_path):
    llm, prompt = make(BiMarkLLM, max_tokens=1), human_text(60)

    def cost(model, tenant):
        model.invoke(prompt, {"metadata": {"bimark_tenant": tenant}})
        return read(steps)

    whole = llm.get_num_tokens(prompt)
    assert [cost(llm, tenant) for tenant in ("a", "b", "a", "b")] == [whole, whole, 1, 1]
    with Provenance.open(tmp_path / "other") as other:
        assert cost(make(BiMarkLLM, max_tokens=1, provenance=other), "a") == whole


@pytest.mark.parametrize("family", ["llama", "gemma3", "mamba"])
def test_a_reused_prefix_gives_the_logits_of_a_fresh_start(llama_cpp, tmp_path, family, steps):
    [path] = write_tiny(tmp_path / "model.gguf", family, context=4096)
    own, (first, second) = scheduler_of(path), prompts_of(2, 700)
    prompts = [first[:60], first[:90], first[:70] + second[:9], first[:20] + second[:9]]
    # These fill the cache, so that a sliding window's early cells are written over.
    prompts += [first, second[:300], first[:400] + second[:9], first[:30]]
    logits, costs = [], []
    for prompt in prompts:
        logits += [*run(own, [prompt])]
        costs.append(read(steps))
    # A recurrent state cannot go back. Some releases save only a sliding window's last tokens.
    expected = {"llama": [60, 30, 9, 9], "gemma3": [60, 30, 9], "mamba": [60, 30, 79, 29]}[family]
    assert costs[: len(expected)] == expected
    assert_as_if_alone(logits, path, prompts)


@pytest.mark.parametrize("family", ["llama", "gemma3", "mamba"])
def test_the_cache_grows_without_reading_anything_twice(llama_cpp, tmp_path, family, steps):
    [path] = write_tiny(tmp_path / "model.gguf", family, context=4096)
    own, (first, *others) = scheduler_of(path), prompts_of(12, 150)
    run(own, [first[:100]])
    run(own, others[:7])
    logits = run(own, [first, *others[7:]], more=3)
    assert read(steps) <= 12 * 150 + 5 * 3
    assert_as_if_alone(logits, path, [first, *others[7:]], more=3)


def test_only_the_latest_finished_conversations_are_kept(llama_cpp, tiny_gguf, steps):
    own, prompts = scheduler_of(tiny_gguf, n_ctx=100), prompts_of(5, 40)
    for prompt in prompts:
        run(own, [prompt])
    read(steps)
    costs = []
    for prompt in (prompts[2], prompts[0]):
        run(own, [prompt])
        costs.append(read(steps))
    assert costs == [1, 40]


def test_replies_that_outgrow_the_cache_take_turns(llama_cpp, tiny_gguf, steps, monkeypatch):
    monkeypatch.setattr(cache, "_RESERVE_AHEAD", 8)
    prompts = prompts_of(6, 20)
    logits = run(scheduler_of(tiny_gguf, n_ctx=100), prompts, more=40)
    assert max(map(len, steps)) == 3
    assert read(steps) > 6 * 60  # Some were dropped, and read again.
    assert_as_if_alone(logits, tiny_gguf, prompts, more=40)


def test_more_prompts_than_slots_all_get_their_reply(make, steps):
    replies = make(BiMarkLLM, max_tokens=2, batch_size=70).batch([" the"] * 70)
    assert {len(reply.split()) for reply in replies} == {2}
    assert max(map(len, steps)) == cache.MAX_SLOTS


@pytest.mark.filterwarnings("ignore::bimark_provenance.UnmarkedOutputWarning")
def test_a_paused_stream_gives_up_a_full_cache_and_goes_on_unchanged(make, monkeypatch):
    monkeypatch.setattr(cache, "PAUSED_SECONDS", 0.05)
    llm = make(BiMarkLLM, temperature=0, max_tokens=20, model_kwargs={"n_ctx": 30})
    expected, stream = llm.invoke("The tide"), llm.stream("The tide")
    begun = next(stream)
    assert len(llm.invoke("Another prompt", timeout=60).split()) == 20
    assert begun + "".join(stream) == expected


def test_calls_from_several_threads_share_steps(llama_cpp, tiny_gguf, steps, monkeypatch):
    monkeypatch.setattr(scheduler, "_WAIT_FRACTION", 10**6)
    monkeypatch.setattr(scheduler, "_MAX_WAIT_SECONDS", 60)
    own, prompts, together = scheduler_of(tiny_gguf), prompts_of(4, 10), threading.Barrier(4)

    def call(prompt):
        sequence = TokenSequence(list(prompt), 600, "acme")
        together.wait()
        while not any(len(spans) == 4 for spans in steps) and len(sequence.tokens) < 600:
            own.step([sequence])
            sequence.tokens.append(WORDS[0])
        own.end([sequence])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(call, prompts))
    assert max(map(len, steps)) == 4


FORKING = """
import os, signal, sys
from bimark_provenance import BiMarkLLM, Provenance

llm = BiMarkLLM(model=sys.argv[1], engine="llama.cpp", max_tokens=30, model_kwargs={"n_threads": 2})
stream = llm.stream("The tide", {"metadata": {"user_id": "parent"}})
begun = next(stream)
if (child := os.fork()) == 0:
    signal.alarm(90)
    text = llm.invoke("The tide", {"metadata": {"user_id": "child"}})
    print(Provenance.open().audit(text).matches[0].record.user_id, flush=True)
    os._exit(0)
os.waitpid(child, 0)
print(Provenance.open().audit(begun + "".join(stream)).matches[0].record.user_id)
forgotten = llm.stream("The tide")
next(forgotten)
"""


def test_a_forked_child_generates_and_so_does_its_parent(llama_cpp, tiny_gguf, provenance):
    process = python(FORKING, tiny_gguf)
    assert (process.communicate()[0].split(), process.returncode) == (["child", "parent"], 0)
    assert provenance.records()[0].status == "interrupted"
