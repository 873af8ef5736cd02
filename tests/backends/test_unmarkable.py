"""A reply that cannot be marked fails, and takes no other reply with it."""

import numpy as np
import pytest
import torch

from bimark_provenance import BackendError, BiMarkLLM, marked_generate
from bimark_provenance.backends.vllm.alarm import Alarm
from bimark_provenance.backends.vllm.rows import Row, Shaping, mark_rows
from bimark_provenance.watermark import Marker, Prf, Profile
from tests.support.models import as_user
from tests.support.transfers import TransferCounter, scattered

PRF = Prf(bytes(32), Profile.coded())
SIZE = 3000
CODES = np.arange(SIZE) % 256
FAULTS = {
    "one NaN": lambda row: row[7].fill_(torch.nan),
    "all NaN": lambda row: row.fill_(torch.nan),
    "infinity": lambda row: row[7].fill_(torch.inf),
    "no token": lambda row: row.fill_(-torch.inf),
}


def spoiling(fault, after):
    """A logits processor that spoils the first row once it has some tokens."""

    def spoil(input_ids, scores):
        if input_ids.shape[1] == 1 + after:
            FAULTS[fault](scores[0])
        return scores

    return {"logits_processor": [spoil], "suppress_tokens": [0]}


@pytest.mark.parametrize("settings", [{}, {"seed": 1}, {"top_k": 0}])
@pytest.mark.parametrize("fault", ["one NaN", "no token"])
def test_under_transformers_the_rest_of_the_batch_goes_on(tiny, provenance, fault, settings):
    llm = BiMarkLLM(**tiny, max_tokens=6, pipeline_kwargs=spoiling(fault, 3), **settings)
    bad, good = llm.batch([" the"] * 2, [as_user("bad"), as_user("good")], return_exceptions=True)
    assert isinstance(bad, BackendError)
    assert "cannot be marked" in str(bad)
    assert isinstance(good, str)
    assert {r.user_id: (r.status, r.completion_tokens) for r in provenance.records()} == {
        "bad": ("failed", 3),
        "good": ("completed", 6),
    }


def test_your_own_generate_call_fails_by_name(tiny, provenance):
    model, tokenizer, prompt = tiny["model"], tiny["tokenizer"], torch.tensor([[300]])
    with pytest.raises(BackendError, match="cannot be marked"):
        marked_generate(
            model, tokenizer, prompt, user_id="u", max_new_tokens=3, **spoiling("infinity", 0)
        )
    assert [(r.status, r.watermarked) for r in provenance.records()] == [("failed", False)]


def step(logits, shaping, seed, outputs=([4], [5], [6])):
    rows = {
        index: (Row(Marker(PRF, index), shaping, seed, Alarm(99)), output)
        for index, output in enumerate(outputs)
    }
    return mark_rows(logits, rows, CODES).softmax(1)


@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize("shaping", [Shaping(), Shaping(top_p=0.8), Shaping(0.7, 0.01, 20, 0.9)])
@pytest.mark.parametrize("fault", FAULTS)
def test_under_vllm_a_spoiled_row_is_left_only_its_alarm(fault, shaping, seed):
    logits = scattered(3, SIZE, SIZE)
    FAULTS[fault](logits[1])
    on_host = step(logits.clone(), shaping, seed)
    with TransferCounter():
        on_device = step(logits.clone(), shaping, seed)
    for shares in (on_host, on_device):
        assert shares[1, 99] == 1
        torch.testing.assert_close(shares.sum(1), torch.ones(3))
        assert shares[0, 99] < 1 > shares[2, 99]


@pytest.mark.parametrize("seed", [None, 1])
def test_an_error_in_one_row_leaves_the_others_marked_as_they_would_have_been(seed, caplog):
    logits, shaping = scattered(3, SIZE, SIZE), Shaping(0.7, top_k=20)
    expected = step(logits.clone(), shaping, seed)
    shares = step(logits, shaping, seed, outputs=([4], [-1], [6]))  # No context can hold -1.
    assert shares[1, 99] == 1
    assert torch.equal(shares[[0, 2]], expected[[0, 2]])
    assert "cannot be marked" in caplog.text


@pytest.mark.parametrize("top_k", [0, 20])
def test_a_tiny_top_p_keeps_the_best_token(top_k):
    logits = scattered(3, SIZE, SIZE)
    shares = step(logits.clone(), Shaping(top_k=top_k, top_p=1e-50), None)
    assert shares.gather(1, logits.argmax(1, keepdim=True)).eq(1).all()
