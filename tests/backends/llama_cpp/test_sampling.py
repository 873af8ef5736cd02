"""llama.cpp's logits become tokens as the settings say, or the reply fails."""

import sys
from collections import Counter

import numpy as np
import pytest

from bimark_provenance import BackendError, BiMarkLLM, InputError, PackedLayout, Provenance
from bimark_provenance.backends.llama_cpp.library import bindings
from bimark_provenance.backends.llama_cpp.native import Context
from bimark_provenance.generation.caller import Caller
from bimark_provenance.generation.runner import Request
from tests.support.gguf_files import write_tiny
from tests.support.models import as_user
from tests.support.writer import language

pytestmark = pytest.mark.filterwarnings("ignore::bimark_provenance.UnmarkedOutputWarning")

A, B, C = language().words[:3]


def spelled(*tokens):
    return language().raw.decode(list(tokens))


@pytest.fixture
def fix_logits(monkeypatch):
    """Make the model give these tokens these logits at every step, and bar the others."""
    decode = Context.decode

    def fix(values):
        def fixed(context, spans):
            logits = decode(context, spans)
            logits[:] = -np.inf
            logits[:, list(values)] = list(values.values())
            return logits

        monkeypatch.setattr(Context, "decode", fixed)

    return fix


@pytest.mark.parametrize("settings", [{}, {"repetition_penalty": 1.5}])
def test_greedy_decoding_gives_the_text_that_transformers_gives(make, tiny_gguf, settings):
    fields = {"temperature": 0, "max_tokens": 10} | settings
    expected = BiMarkLLM(model=tiny_gguf, **fields).invoke("The tide")
    assert make(BiMarkLLM, **fields).invoke("The tide") == expected


@pytest.mark.parametrize("unmarked_reason", [None, "baseline"])
def test_tokens_come_as_often_as_temperature_and_truncation_say(
    make, provenance, fix_logits, unmarked_reason
):
    others = language().words[3:400]
    fix_logits(dict.fromkeys(others, 0) | {A: np.log(200), B: np.log(100), C: -0.1})
    caller = Caller(provenance=provenance, user_id=None, unmarked_reason=unmarked_reason)
    settings = {"temperature": 0.5, "top_k": 0, "top_p": 0.98, "max_tokens": 25}
    requests = [Request(caller=caller, prompt="The", settings=settings)] * 40
    outputs = make()._runner.batch(requests)
    assert {output.provenance["watermarked"] for output in outputs} == {unmarked_reason is None}
    counts = Counter(t for own in outputs for t in language().tokenizer.encode(own.text).ids)
    # Squared, the two stand at 4 to 1, and hold over 99%. Five standard deviations are 63.
    assert counts.keys() == {A, B}
    assert abs(counts[A] - 800) < 63


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, [A, A, A, A]),
        ({"presence_penalty": 1.5}, [A, B, A, A]),
        ({"frequency_penalty": 0.7}, [A, A, B, A]),
        ({"repetition_penalty": 4}, [A, C, A, A]),  # The prompt holds B.
        ({"logit_bias": {str(C): 5}}, [C, C, C, C]),
        ({"suppress_tokens": [A]}, [B, B, B, B]),
        ({"eos_token_id": B, "presence_penalty": 1.5}, [A]),
        ({"eos_token_id": A, "min_tokens": 2}, [B, B]),
    ],
)
def test_penalties_and_biases_move_the_logits(make, fix_logits, settings, expected):
    fix_logits({A: 3, B: 2, C: 1})
    llm = make(BiMarkLLM, temperature=0, max_tokens=4)
    assert llm.invoke(spelled(B), **settings) == spelled(*expected)


def test_a_seed_repeats_a_reply_under_one_message(make):
    with Provenance.open(message_form=PackedLayout(bucket_seconds=10**9)) as same_message:
        llm = make(provenance=same_message, max_tokens=200)
        first, again, other = (llm.invoke("Hi", seed=seed).text for seed in (3, 3, 4))
    assert first == again != other


def test_the_files_own_settings_are_respected(make, provenance, tmp_path):
    own = {"sampling_temp": 0.6, "sampling_top_k": 20, "sampling_top_p": 0.95}
    [path] = write_tiny(tmp_path / "own.gguf", settings=own)
    make(model=path).invoke("Hi", top_p=0.5)
    expected = {"temperature": 0.6, "top_k": 20, "top_p": 0.5, "max_new_tokens": 12}
    assert provenance.records()[0].sampling == expected | {"do_sample": True}


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ({"typical_p": 0.5}, "'typical_p' is not available with llama.cpp"),
        ({"logits_processor": [print]}, "'logits_processor' is not available"),
        ({"repetition_penalty": 0}, "repetition_penalty must be above 0"),
        ({"presence_penalty": float("nan")}, "presence_penalty must be a number"),
        ({"logit_bias": {10**6: 1}}, "logit_bias takes token ids from 0 to 3001"),
        ({"logit_bias": {5: "much"}}, "logit_bias must map token ids to numbers"),
        ({"suppress_tokens": [-1]}, "suppress_tokens takes token ids"),
        ({"seed": "x"}, "seed must be a whole number"),
    ],
)
def test_a_bad_setting_is_refused_before_any_record(make, home, setting, said):
    with pytest.raises(InputError, match=said):
        make().invoke("Hi", **setting)
    assert not home.exists()


@pytest.mark.parametrize("settings", [{}, {"top_k": 0}, {"temperature": 0}])
@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_a_reply_with_broken_logits_fails_and_the_rest_of_its_batch_goes_on(
    make, provenance, monkeypatch, fault, settings
):
    decode = Context.decode

    def spoiled(context, spans):
        logits = decode(context, spans)
        if spans[0].start == 3 and len(spans) == 2:
            logits[0, 7] = fault
        return logits

    monkeypatch.setattr(Context, "decode", spoiled)
    llm, users = make(BiMarkLLM, max_tokens=6, **settings), [as_user("bad"), as_user("good")]
    bad, _ = llm.batch([" the"] * 2, users, return_exceptions=True)
    assert isinstance(bad, BackendError)
    assert "NaN or infinity" in str(bad)
    assert {r.user_id: (r.status, r.completion_tokens) for r in provenance.records()} == {
        "bad": ("failed", 3),
        "good": ("completed", 6),
    }


def test_an_error_in_the_library_fails_the_call_and_the_next_one_works(make, provenance):
    llm = make()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bindings(), "llama_decode", lambda *_: -3)
        with pytest.raises(BackendError, match="status -3"):
            llm.invoke("Hi")
    llm.invoke("Hi")
    assert [record.status for record in provenance.records()] == ["completed", "failed"]


def test_the_librarys_own_hook_comes_before_temperature_and_swallows_errors(
    llama_cpp, tiny_gguf, monkeypatch
):
    """These are the reasons for a decode loop of our own."""
    llm, seen, swallowed = bindings().Llama(str(tiny_gguf), n_threads=1, verbose=False), [], []
    monkeypatch.setattr(sys, "unraisablehook", lambda event: swallowed.append(event.exc_type))

    def hook(ids, logits):
        seen.append(float(logits.max()))
        raise ZeroDivisionError

    for temperature in (1.0, 0.25):
        llm.reset()
        next(llm.generate([A, B], temp=temperature, logits_processor=[hook]))
    llm.close()
    assert seen[0] == seen[1]
    assert swallowed == [ZeroDivisionError] * 2
