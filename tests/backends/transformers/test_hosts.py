"""Models that are placed, stepped or fed in other ways than the usual."""

from unittest import mock

import pytest
import torch
import transformers

from bimark_provenance import ChatBiMark, InputError, marked_generate
from bimark_provenance.backends.transformers.assist import ModelAssist
from tests.support.writer import named


def test_a_model_whose_first_layer_is_on_disk_writes_and_assists(
    tiny, tiny_folder, provenance, tmp_path
):
    places = dict.fromkeys(["model.layers", "model.norm", "model.rotary_emb", "lm_head"], "cpu")
    model = transformers.AutoModelForCausalLM.from_pretrained(
        tiny_folder, device_map={"model.embed_tokens": "disk", **places}, offload_folder=tmp_path
    )
    assert model.device.type == "meta"
    llm = ChatBiMark(**tiny | {"model": model}, user_id="alice", max_tokens=60)
    assist = ModelAssist(model, tiny["tokenizer"])
    assert named(provenance.audit(llm.invoke("Hi").text, assist=assist)) == ["alice"]


def test_the_extra_step_on_mps_adds_no_score_and_no_token(tiny, provenance):
    deferred = transformers.generation.utils.DeferredStopCheck
    with (
        mock.patch.object(deferred, "is_supported", return_value=True),
        mock.patch.object(torch, "Event", mock.Mock()),
    ):
        result = marked_generate(
            tiny["model"],
            tiny["tokenizer"],
            torch.tensor([[5, 6]]),
            user_id="alice",
            max_new_tokens=20,
            stopping_criteria=[lambda ids, scores, **_: torch.tensor([ids.shape[1] >= 7])],
            output_scores=True,
            return_dict_in_generate=True,
        )
    assert len(result.output.scores) == provenance.records()[0].completion_tokens == 5


@pytest.mark.parametrize(
    "given",
    [torch.zeros(1, 80, 30), torch.zeros(1, 1600), torch.tensor([5]), [[5]], {"input_ids": [[5]]}],
)
def test_input_that_is_not_token_ids_is_refused_before_any_record(tiny, home, given):
    with pytest.raises(InputError, match="tensor of token ids"):
        marked_generate(tiny["model"], tiny["tokenizer"], given, user_id="alice")
    assert not home.exists()
