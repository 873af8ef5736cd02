import random

import numpy as np
import pytest

from bimark_provenance import ChatBiMark, InputError, Profile
from bimark_provenance.audit.watermark.schemes import SchemeSearch
from bimark_provenance.audit.watermark.search import find_messages
from bimark_provenance.backends.transformers.assist import ModelAssist
from bimark_provenance.backends.transformers.processor import BiMarkConfig
from bimark_provenance.evaluation.simulated import SimulatedRecords
from bimark_provenance.evaluation.work_prompts import WORK_PROMPTS
from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.watermark import Marker, Prf
from bimark_provenance.watermark.layer_weights import layer_weights
from tests.support.models import as_user
from tests.support.writer import human_text, language, named, write


def weights(probabilities, sides, layers=3):
    profile, trust = Profile.coded(layers=layers), np.ones(1)
    return layer_weights(np.array([probabilities]), np.array([sides], np.uint64), trust, profile)[0]


def test_only_a_layer_that_parts_the_candidates_gets_weight():
    # The two are on one side in the first layer. The second settles it, so the third has no say.
    first, second, third = weights([0.5, 0.5], [0b001, 0b111])
    assert (first, second > 10, third) == (0, True, 0)
    assert weights([1.0, 0.0], [0b000, 0b111]).tolist() == [0, 0, 0]


def test_a_token_that_the_model_finds_all_but_impossible_gets_little_weight():
    assert weights([1e-5, 1 - 1e-5], [0, 1])[0] < weights([0.1, 0.9], [0, 1])[0] / 5


def test_layers_find_more_than_surprise_alone_and_more_again_with_the_request(real):
    model, tokenizer = real["model"].model(), real["model"].tokenizer()
    requests, prf = WORK_PROMPTS[2:34:8], Prf(bytes(32), Profile.coded())
    messages = [random.Random(request).getrandbits(64) for request in requests]
    prompts = tokenizer.apply_chat_template(
        [[{"role": "user", "content": request}] for request in requests],
        add_generation_prompt=True,
        tokenize=False,
    )
    batch = tokenizer(prompts, padding=True, padding_side="left", return_tensors="pt")
    watermark = BiMarkConfig([Marker(prf, message) for message in messages], seed=0)
    output = model.generate(
        **batch, do_sample=True, temperature=0.7, max_new_tokens=48, watermarking_config=watermark
    )
    replies = tokenizer.batch_decode(output[:, -48:], skip_special_tokens=True)
    stored, assist = StoredTokenizer.of(tokenizer), ModelAssist(model, tokenizer)

    def bits(assist_for):
        total = 0.0
        for request, reply, message in zip(requests, replies, messages, strict=True):
            scheme = SchemeSearch(
                prf, stored, SimulatedRecords(prf.profile, [message], 1), temperature=0.7
            )
            hits = find_messages(reply, [scheme], 0.5, assist_for(request)).hits
            total -= np.log2(hits[0].bound if hits else 0.5)
        return total

    found = [bits(assist.knowing), bits(lambda _: assist), bits(lambda _: assist.__call__)]
    assert found[0] > found[1] > found[2]


def test_the_assist_is_told_the_usual_temperature_of_a_scheme(provenance):
    class Listening:
        def __init__(self):
            self.temperatures = []

        def __call__(self, text):
            raise AssertionError("The tokenizers are the same.")

        def knowing(self, request):
            return self

        def choices(self, tokenizer, ids):
            self.count = len(ids)
            return self

        def layer_weights(self, prf, temperature):
            self.temperatures.append(temperature)
            return np.ones((self.count, prf.profile.layers), dtype=np.int64)

    for sampling in ({"temperature": 0.6}, {"temperature": 0.9}, {}, {"temperature": 5}):
        _, text = write(provenance, sampling=sampling)
    assist = Listening()
    assert (named(provenance.audit(text, assist=assist)), assist.temperatures) == (["alice"], [0.9])


def test_another_tokenizer_falls_back_to_surprise(tiny, provenance):
    assist = ModelAssist(tiny["model"], tiny["tokenizer"])
    _, text = write(provenance, lang="english-small")
    assert assist.choices(language("english-small").tokenizer, [5, 6]) is None
    with_choices, without = (provenance.audit(text, assist=a) for a in (assist, assist.__call__))
    assert with_choices.matches == without.matches != []
    assert named(provenance.audit(text, assist=assist, request="Write.")) == ["alice"]


def test_a_text_and_a_request_longer_than_the_models_context_are_read_whole(tiny, provenance):
    reply = ChatBiMark(**tiny, max_tokens=60).invoke("Hi", as_user("alice")).text
    assist, document = ModelAssist(tiny["model"], tiny["tokenizer"]), human_text(700) + reply
    ids = language().tokenizer.encode(document).ids
    assert (
        assist.knowing(human_text(900)).choices(language().tokenizer, ids).tokens[:, 0].tolist()
        == ids
    )
    assert named(provenance.audit(document, technique="watermark", assist=assist)) == ["alice"]
    assert provenance.audit("", assist=assist).verdict == "inconclusive"


def test_the_bound_stays_calibrated_with_weights_that_depend_on_the_key(tiny, provenance):
    write(provenance)
    assist = ModelAssist(tiny["model"], tiny["tokenizer"])
    passed = sum(
        bool(provenance.audit(human_text(30, 30 * n), assist=assist, alpha=0.1).matches)
        for n in range(60)
    )
    assert passed <= 15


def test_a_request_needs_an_assisting_model(provenance):
    write(provenance)
    for assist in (None, lambda text: np.zeros(len(text))):
        with pytest.raises(InputError, match="assisting model"):
            provenance.audit("Text.", assist=assist, request="Write.")
