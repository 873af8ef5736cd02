import copy

import pytest
import torch
import transformers

from benchmarks.generation import model as writing
from benchmarks.generation.attention import share_keys
from benchmarks.generation.decoding import Job, Rules, decode
from benchmarks.generation.samplers import PlainSampler, ProductSampler
from bimark_provenance.backends.step.shaping import Shaping
from bimark_provenance.watermark import Prf, Profile, ScoreTables, Votes
from tests.support.models import tiny_model
from tests.support.writer import language

PROMPTS = [[5, 6, 7, 8], [9], [5, 6, 7, 8], [10, 11], [12, 13, 14], [9]]
RULES = Rules(Shaping(top_k=50), 10, stops=tuple(range(0, 64, 6)))


def causal(family):
    torch.manual_seed(0)
    sizes = {"vocab_size": 64, "hidden_size": 16, "intermediate_size": 16, "head_dim": 4}
    shape = {"num_hidden_layers": 2, "num_attention_heads": 4, "num_key_value_heads": 2}
    config = transformers.AutoConfig.for_model(family, **sizes, **shape, initializer_range=0.3)
    return transformers.AutoModelForCausalLM.from_config(config).eval()


def jobs(first_seed=0):
    return [Job(prompt, PlainSampler(seed)) for seed, prompt in enumerate(PROMPTS, first_seed)]


@pytest.mark.parametrize("family", ["llama", "gemma3_text", "t5"])
@torch.inference_mode()
def test_a_batch_gives_each_reply_the_probabilities_of_a_plain_pass(family):
    plain = tiny_model("t5", size=64) if family == "t5" else causal(family)
    quick = copy.deepcopy(plain)
    if family != "t5":
        share_keys(quick)
    rows = decode(quick, jobs(), RULES)
    assert len({len(row["ids"]) for row in rows}) > 2
    for prompt, row in zip(PROMPTS, rows, strict=True):
        ids = row["ids"]
        if family == "t5":
            output = plain(torch.tensor([prompt]), decoder_input_ids=torch.tensor([[1, *ids]]))
        else:
            output = plain(torch.tensor([prompt + ids]), logits_to_keep=len(ids) + 1)
        expected = output.logits[0].log_softmax(-1)[range(len(ids)), ids]
        assert row["logprobs"] == pytest.approx(expected.tolist(), abs=2e-3)
        assert not set(ids) & set(RULES.stops)


def test_the_products_sampler_writes_its_message_and_notes_draws():
    prf, message = Prf(bytes(32), Profile.coded()), 0x0123456789ABCDEF
    job = Job([5], ProductSampler(0, prf, message, language().tokenizer))
    [row] = decode(tiny_model(), [job], Rules(Shaping(top_k=50), 80))
    assert ScoreTables.of(Votes.read(prf, row["ids"])).best_message() == message
    assert len(row["notes"]) == 80
    assert row["surprisal"] > 80


def test_text_is_written_again_only_when_something_behind_it_changes(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(writing, "decode", lambda *given: calls.append(1) or decode(*given))

    def write(weights, batch, rules):
        model = writing.Model("tiny", tmp_path)
        model.model, model.stored_tokenizer = weights, language().tokenizer
        return model.write("test", batch, rules)

    weights = causal("llama")
    assert write(weights, jobs(), RULES) == write(weights, jobs(), RULES)
    assert len(calls) == 1
    write(weights, jobs(first_seed=1), RULES)
    write(weights, jobs(), Rules(Shaping(top_k=5), 10))
    with torch.no_grad():
        weights.lm_head.weight[0, 0] += 1
    write(weights, jobs(), RULES)
    monkeypatch.setattr(writing, "code_digest", lambda *modules: "edited")
    write(weights, jobs(), RULES)
    assert len(calls) == 5
