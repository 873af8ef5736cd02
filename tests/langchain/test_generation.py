import asyncio
import copy
import threading

import pytest
from langchain_core.messages import HumanMessage
from langchain_core.runnables import ConfigurableField

from bimark_provenance import (
    BackendError,
    BiMarkLLM,
    ChatBiMark,
    InputError,
    PackedLayout,
    PolicyError,
    Provenance,
    UnmarkedOutputWarning,
)
from bimark_provenance.generation import background
from tests.langchain.test_call_paths import text
from tests.support.models import Script, as_user, tiny_model
from tests.support.processes import eventually
from tests.support.writer import named

greedy_is_fine = pytest.mark.filterwarnings("ignore::bimark_provenance.UnmarkedOutputWarning")


def scripted(make, tiny, *replies, **fields):
    script = Script(tiny["tokenizer"], *replies)
    return make(pipeline_kwargs={"logits_processor": [script], "suppress_tokens": []}, **fields)


async def test_streaming_gives_the_same_text_as_invoke_for_the_same_draws(make):
    # One packed message for all calls, so that only the draws could differ.
    same_message = Provenance.open(message_form=PackedLayout(bucket_seconds=10**9))
    llm = make(
        provenance=same_message, seed=3, temperature=0.7, top_k=9, top_p=0.9, repetition_penalty=1.3
    )
    expected = text(llm.invoke("Hi"))
    assert text(*llm.stream("Hi")) == expected
    assert text(*[chunk async for chunk in llm.astream("Hi")]) == expected
    assert text(llm.batch(["A much longer prompt than the other", "Hi"])[1]) == expected
    assert len({str(record.sampling) for record in same_message.records()}) == 1


def test_a_stream_never_splits_a_character(make, tiny):
    reply = "Tides 潮汐 🌊🌊 é"
    pieces = [text(chunk) for chunk in scripted(make, tiny, reply).stream("Hi")]
    assert "".join(pieces) == reply
    assert "潮" in pieces
    assert text(scripted(make, tiny, "🌊🌊", max_tokens=6).invoke("Hi")) == "🌊"


@pytest.mark.parametrize(
    ("stop", "expected"),
    [
        (["lue is ret"], "The va"),
        (["urned", "is"], "The value "),
        (["returned. Not"], "The value is returned."),
    ],
)
def test_stop_sequences_span_tokens_and_are_trimmed(make, tiny, stop, expected):
    assert text(scripted(make, tiny, "The value is returned.").invoke("Hi", stop=stop)) == expected
    assert text(*scripted(make, tiny, "The value is returned.", stop=stop).stream("Hi")) == expected


def test_usage_and_finish_reason_are_reported_once(chat, tiny):
    prompt_tokens = len(tiny["tokenizer"].encode("<turn>user: Hi<end><turn>assistant:"))
    chunks = list(chat.stream("Hi"))
    for reply in (chat.invoke("Hi"), sum(chunks[1:], chunks[0])):
        usage = {
            "input_tokens": prompt_tokens,
            "output_tokens": 40,
            "total_tokens": prompt_tokens + 40,
        }
        assert reply.usage_metadata == usage
        assert reply.response_metadata["finish_reason"] == "length"
        assert chat.provenance.record(
            reply.response_metadata["provenance"]["record_id"]
        ).watermarked
    assert sum(bool(chunk.usage_metadata) for chunk in chunks) == 1


def test_a_prompt_near_the_context_is_cut_short_and_one_past_it_is_refused(tiny, provenance):
    llm = BiMarkLLM(**tiny, max_tokens=40)
    near, short = llm.batch([" the" * 595, " the"])
    assert (len(near.split()), len(short.split())) == (5, 40)
    with pytest.raises(InputError, match=r"600 tokens.*holds 600"):
        llm.invoke(" the" * 600)
    assert len(provenance.records()) == 2


@pytest.mark.parametrize("greedy", [{"temperature": 0}, {"do_sample": False}, {"top_k": 1}])
def test_greedy_decoding_is_recorded_as_unmarked_or_refused(make, provenance, greedy):
    with pytest.raises(PolicyError, match="Greedy"):
        make(on_greedy="refuse").invoke("Hi", **greedy)
    with pytest.warns(UnmarkedOutputWarning):
        make(**greedy).invoke("Hi")
    [record] = provenance.records()
    assert (record.watermarked, record.unmarked_reason, record.message) == (False, "greedy", None)


@greedy_is_fine
def test_the_models_own_generation_config_is_respected(make, tiny, provenance):
    model = copy.deepcopy(tiny["model"])
    model.generation_config.update(do_sample=True, temperature=0.6, top_p=0.8, max_new_tokens=7)
    assert len(text(make(model=model, max_tokens=None).invoke("Hi", top_p=0.5)).split()) == 7
    expected = {
        "do_sample": True,
        "temperature": 0.6,
        "top_k": 50,
        "top_p": 0.5,
        "max_new_tokens": 7,
    }
    assert provenance.records()[0].sampling == expected
    model.generation_config.do_sample = False
    make(model=model).invoke("Hi")
    assert provenance.records()[0].unmarked_reason == "greedy"


@pytest.mark.parametrize(
    ("setting", "name"),
    [
        ({"num_beams": 2}, "beam search"),
        ({"prompt_lookup_num_tokens": 3}, "assisted decoding"),
        ({"assistant_model": object()}, "assisted decoding"),
        ({"penalty_alpha": 0.5}, "contrastive search"),
        ({"cache_implementation": "paged"}, "continuous batching"),
        ({"num_return_sequences": 2}, "several outputs"),
        ({"temprature": 1}, "temprature"),
        ({"temperature": -1}, "temperature must"),
    ],
)
def test_a_mode_that_would_break_the_mark_is_refused_by_name(make, home, setting, name):
    with pytest.raises(InputError, match=name):
        make().invoke("Hi", **setting)
    assert not home.exists()


def test_a_model_that_ignores_the_watermark_is_an_error(make, tiny, provenance):
    model = copy.deepcopy(tiny["model"])
    generate = model.generate
    model.generate = lambda watermarking_config, **settings: generate(**settings)
    with pytest.raises(BackendError, match="cannot be marked"):
        make(model=model).invoke("Hi")
    assert not provenance.records()[0].watermarked


def test_an_error_in_mid_stream_reaches_the_caller_and_the_text_stays_attributable(
    make, provenance
):
    def explode(input_ids, scores):
        if len(received) > 30:
            raise MemoryError("out of memory")
        return scores

    received = []
    with pytest.raises(MemoryError, match="out of memory"):
        received.extend(make().stream("Hi", as_user("alice"), logits_processor=[explode]))
    record = provenance.audit(text(*received)).matches[0].record
    assert (record.user_id, record.status) == ("alice", "failed")


def test_closing_a_stream_stops_generation(make, provenance, forward_passes):
    stream = make(max_tokens=500).stream("Hi", as_user("alice"))
    received = text(*(next(stream) for _ in range(40)))
    del stream
    assert len(forward_passes) < 45
    record = provenance.audit(received).matches[0].record
    assert (record.user_id, record.status) == ("alice", "interrupted")


@pytest.mark.parametrize("path", ["astream", "ainvoke", "abatch"])
@pytest.mark.slow
async def test_cancelling_stops_generation_and_the_loop_is_never_blocked(make, provenance, path):
    reached, resume = threading.Event(), threading.Event()

    def pause(input_ids, scores):
        if input_ids.shape[1] > 60:
            reached.set()
            assert resume.wait(60)  # Only the event loop can set it.
        return scores

    llm = make(max_tokens=500, pipeline_kwargs={"logits_processor": [pause]})

    async def read():
        return [chunk async for chunk in llm.astream("Hi")]

    calls = {
        "astream": read,
        "ainvoke": lambda: llm.ainvoke("Hi"),
        "abatch": lambda: llm.abatch(["Hi"] * 2),
    }
    task = asyncio.create_task(calls[path]())
    await asyncio.to_thread(reached.wait, 60)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    resume.set()
    await asyncio.to_thread(eventually, lambda: not background._running())
    assert {(r.status, r.completion_tokens < 65) for r in provenance.records()} == {
        ("interrupted", True)
    }


def test_a_timeout_fails_the_call(make, provenance):
    with pytest.raises(BackendError, match="timeout"):
        make(timeout=1e-9).invoke("Hi")
    assert provenance.records()[0].status == "failed"


def test_an_encoder_decoder_model_is_marked(tiny, provenance, tmp_path):
    tiny_model("t5").save_pretrained(tmp_path / "t5")
    tiny["tokenizer"].save_pretrained(tmp_path / "t5")
    llm = BiMarkLLM(model=tmp_path / "t5", max_tokens=60, temperature=3.0)
    outputs = llm.batch(
        ["summarize: one", "translate: two three four"], [as_user("a"), as_user("b")]
    )
    outputs.append(text(*llm.stream("summarize: five", as_user("c"))))
    assert [named(provenance.audit(output, technique="watermark")) for output in outputs] == [
        ["a"],
        ["b"],
        ["c"],
    ]


def test_configuring_a_field_per_call_keeps_the_weights_and_still_streams(make, tiny_folder):
    llm = make(model=tiny_folder, tokenizer=None)
    configurable = llm.configurable_fields(max_tokens=ConfigurableField("length"))
    config = {"configurable": {"length": 7}}
    assert len([chunk for chunk in configurable.stream("Hi", config) if text(chunk)]) == 7
    assert configurable.prepare(config)[0]._backend.model is llm._backend.model


def test_an_image_is_refused_rather_than_dropped(chat):
    with pytest.raises(InputError, match="image"):
        chat.invoke([HumanMessage([{"type": "image", "base64": "AA==", "mime_type": "image/png"}])])


def test_weights_load_on_first_use_and_a_missing_model_is_named(tmp_path):
    llm = ChatBiMark(model=tmp_path / "absent.gguf")
    with pytest.raises(BackendError, match=r"no model at .*absent\.gguf"):
        llm.invoke("Hi")


def test_the_demo_model_offline_gives_the_download_command(monkeypatch):
    loading = "bimark_provenance.backends.loading.pretrained"
    monkeypatch.setattr(
        f"{loading}.PretrainedSource._live", {}
    )  # Another test may still hold the model.
    monkeypatch.setattr(f"{loading}.packaged_demo", lambda: None)
    monkeypatch.setattr(f"{loading}.DEMO_ID", "absent/model")
    with pytest.raises(BackendError, match="hf download HuggingFaceTB/SmolLM2"):
        ChatBiMark(model="demo").invoke("Hi")
