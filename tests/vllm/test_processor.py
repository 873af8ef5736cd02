"""The processor against vLLM's real classes, without an engine."""

import importlib.metadata
import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from vllm import SamplingParams
from vllm.v1.sample.logits_processor import BatchUpdate, MoveDirectionality
from vllm.v1.sample.ops.topk_topp_sampler import TopKTopPSampler, apply_top_k_top_p_pytorch
from vllm.v1.worker.gpu.sample.logits_processor import loader
from vllm.v1.worker.gpu.sample.logits_processor.interface import LogitsContext
from vllm.v1.worker.gpu.states import RequestState

from bimark_provenance import BackendError, Provenance
from bimark_provenance.backends.step.logits import draw_tokens, mark_logits
from bimark_provenance.backends.vllm.admission import Admissions
from bimark_provenance.backends.vllm.alarm import ALARM_ARGUMENT
from bimark_provenance.backends.vllm.command import PROCESSOR
from bimark_provenance.backends.vllm.processor import BiMarkProcessor
from bimark_provenance.backends.vllm.returned_draws import (
    LOGPROBS_FOR_ODDS,
    LOGPROBS_TO_ASK,
    read_draws,
)
from bimark_provenance.backends.vllm.rows import Row, Shaping, mark_rows
from bimark_provenance.backends.vllm.server_keys import write_server_keys
from bimark_provenance.backends.vllm.ticket import ARGUMENT, Ticket
from bimark_provenance.base.canonical import to_base64
from bimark_provenance.passages.codes import vocabulary_codes
from tests.support.writer import language

SHAPING = {"temperature": 0.7, "top_k": 30, "top_p": 0.9}
ALARM = 321
LOGITS = torch.randn(3, 500, generator=torch.Generator().manual_seed(0)) * 2


def engine_config(**changes):
    model_config = SimpleNamespace(
        logits_processors=changes.pop("logits_processors", [PROCESSOR]),
        logprobs_mode="raw_logprobs",
    )
    return SimpleNamespace(**{"speculative_config": None, "model_config": model_config} | changes)


@pytest.fixture
def ticketed(tmp_path, monkeypatch):
    """Makes a record's mark, and the ``SamplingParams`` of a request for it."""
    provenance = Provenance.open()
    provenance.initialize()
    write_server_keys(provenance.keyring_store.load(), tmp_path / "keys.json")
    monkeypatch.setenv("BIMARK_VLLM_KEYS", str(tmp_path / "keys.json"))

    def make(shaping=SHAPING, **engine):
        mark = provenance.start(
            model_id="m", user_id="u", prompt="", tokenizer=language().tokenizer
        ).mark
        claims = {"nonce": "n", "expires_at": 0, "request": "", "vocabulary": "", "seed": 5}
        ticket = Ticket(
            **claims, scheme=mark.scheme.to_dict(), messages=[mark.message], shaping=shaping
        )
        arguments = {ARGUMENT: ticket.encrypt(mark.ticket_secret), ALARM_ARGUMENT: ALARM}
        return mark, SamplingParams(**{"seed": 5, "extra_args": arguments} | engine)

    return make


def assert_rows(result, *rows):
    """Each row is untouched, or is what the transformers path makes of its mark and output."""
    for index, row in enumerate(rows):
        expected = LOGITS[index : index + 1]
        if row is not None:
            expected = mark_logits(Shaping(**SHAPING).apply(expected), [row[0].marker()], [row[1]])
        torch.testing.assert_close(result[index], expected[0])


@pytest.mark.parametrize(
    ("top_k", "top_p", "min_p"),
    [(30, 0.9, 0), (0, 0.6, 0), (7, 1, 0), (0, 1, 0.1), (40, 0.8, 0.05)],
)
def test_shaping_keeps_the_tokens_that_vllm_would(top_k, top_p, min_p):
    expected = LOGITS / 0.7
    shares = expected.softmax(1)
    expected = expected.masked_fill(shares < min_p * shares.amax(1, keepdim=True), -torch.inf)
    expected = apply_top_k_top_p_pytorch(
        expected, torch.full((3,), top_k or 500), torch.full((3,), float(top_p))
    )
    torch.testing.assert_close(Shaping(0.7, min_p, top_k, top_p).apply(LOGITS), expected)


@pytest.mark.parametrize("step", [0.001, 0.5, 100])
@pytest.mark.parametrize("shaping", [Shaping(0.7, 0.02, 30, 0.9), Shaping(top_k=9), Shaping()])
def test_marking_only_the_candidates_changes_nothing_even_with_ties(ticketed, shaping, step):
    logits, marks = (LOGITS / step).round() * step, [ticketed()[0] for _ in LOGITS]
    outputs = [[index] for index in range(len(marks))]
    expected = mark_logits(shaping.apply(logits), [mark.marker() for mark in marks], outputs)
    rows = {index: (Row(marks[index].marker(), shaping), outputs[index]) for index in (2, 0, 1)}
    torch.testing.assert_close(mark_rows(logits, rows).softmax(1), expected.softmax(1))


@pytest.mark.parametrize("shaping", [Shaping(**SHAPING), Shaping()])
@pytest.mark.parametrize("mode", LOGPROBS_TO_ASK)
@pytest.mark.parametrize("odds", [False, True])
def test_draws_and_odds_come_back_through_vllms_own_sampler(ticketed, mode, shaping, odds):
    marks, codes = [ticketed()[0] for _ in LOGITS], vocabulary_codes(language().tokenizer, 500)
    rows = {
        index: (Row(marks[index].marker(), shaping, index, with_odds=odds), [4]) for index in (0, 2)
    }
    rows[1] = Row(marks[1].marker(), shaping), [4]  # A client that asked for no draws.
    forced = mark_rows(LOGITS.clone(), rows, codes)
    sampled, reported = TopKTopPSampler(mode).forward_native(forced, {}, None, None)
    best = reported.clamp(-9999).topk(LOGPROBS_FOR_ODDS if odds else max(1, LOGPROBS_TO_ASK[mode]))
    listed = [
        {f"token_id:{token}": value for token, value in zip(tokens, values, strict=True)}
        for tokens, values in zip(best.indices.tolist(), best.values.tolist(), strict=True)
    ]
    choice = {"token_ids": sampled.tolist(), "logprobs": {"top_logprobs": listed}}

    step = shaping.apply(LOGITS), [mark.marker() for mark in marks], [[4]] * 3
    drawn = draw_tokens(*step, codes=codes, seeds=range(3), with_odds=odds)
    assert read_draws(choice) == [drawn[0][1:], (None, None), drawn[2][1:]]
    assert bool(drawn[0].odds and drawn[0].odds.tokens) == odds
    assert sampled[[0, 2]].tolist() == [drawn[0].token, drawn[2].token]


def test_v1_state_follows_requests_through_swaps_reuse_and_preemption(ticketed):
    (a, a_params), (b, b_params) = ticketed(), ticketed()
    a_out, b_out = [1, 2, 1, 2], []
    processor = BiMarkProcessor(engine_config(), torch.device("cpu"), False)

    def step(removed=(), added=(), moved=()):
        processor.update_state(BatchUpdate(3, removed, added, moved))
        return processor.apply(LOGITS.clone())

    added = [(0, a_params, [9], a_out), (1, SamplingParams(), [9], []), (2, b_params, [9], b_out)]
    assert_rows(step(added=added), (a, a_out), None, (b, b_out))
    a_out.append(3)
    assert_rows(step(moved=[(0, 1, MoveDirectionality.SWAP)]), None, (a, a_out), (b, b_out))
    assert_rows(step(added=[(1, SamplingParams(), [9], [])]), None, None, (b, b_out))
    resumed = step(
        added=[(0, a_params, [9], a_out)], moved=[(2, 1, MoveDirectionality.UNIDIRECTIONAL)]
    )
    assert_rows(resumed, (a, a_out), (b, b_out), None)


def test_v2_reads_each_slots_tokens_and_forgets_a_reused_slot(ticketed):
    importlib.import_module("vllm.v1.worker.cpu.shm")  # vLLM's own stand-ins for GPU buffers.
    states = RequestState(4, 32, 64, 0, 500, torch.device("cpu"))
    [processor] = loader.build_custom_logits_processors(engine_config(), states, False, [PROCESSOR])
    lengths = {}

    def add(name, params, output):
        states.add_request(name, 3, [7, 8, 9, *output], 0, 20)
        slot = states.req_id_to_index[name]
        # On a GPU, a Triton kernel makes this copy.
        states.all_token_ids.gpu[slot, : 3 + len(output)] = torch.tensor([7, 8, 9, *output])
        lengths[slot] = 3 + len(output)
        return slot, processor.add_request(slot, params)

    def step(*slots):
        mapping, seen = torch.tensor(slots), np.array([lengths[slot] for slot in slots])
        zeros = torch.zeros(len(slots), dtype=torch.int32)
        context = LogitsContext(
            mapping, mapping, mapping.numpy(), zeros, zeros, torch.tensor(seen - 1), seen
        )
        return processor.apply(LOGITS.clone(), context)

    (a, a_params), (b, b_params) = ticketed(), ticketed()
    slots, marks = zip(
        add("a", a_params, [1, 2, 1, 2]),
        add("x", SamplingParams(), [4]),
        add("b", b_params, []),
        strict=True,
    )
    assert marks == (True, False, True)
    assert_rows(step(*slots[::-1]), (b, []), None, (a, [1, 2, 1, 2]))

    states.remove_request("a")
    assert add("y", SamplingParams(), [])[0] == slots[0]
    resumed, _ = add("a", a_params, [1, 2, 1, 2, 3])
    assert_rows(step(slots[0], resumed, slots[2]), None, (a, [1, 2, 1, 2, 3]), (b, []))


def runner(version, params):
    """Start three requests under either runner, and return what runs a step."""
    if version == 1:
        processor = BiMarkProcessor(engine_config(), torch.device("cpu"), False)
        added = [(index, own, [9], []) for index, own in enumerate(params)]
        processor.update_state(BatchUpdate(3, (), added, ()))
        return processor.apply
    importlib.import_module("vllm.v1.worker.cpu.shm")
    states = RequestState(3, 32, 64, 0, 500, torch.device("cpu"))
    [processor] = loader.build_custom_logits_processors(engine_config(), states, False, [PROCESSOR])
    for name, own in zip("abc", params, strict=True):
        states.add_request(name, 1, [9], 0, 20)
        assert processor.add_request(states.req_id_to_index[name], own)
    slots, zeros = torch.tensor([states.req_id_to_index[name] for name in "abc"]), torch.zeros(3)
    context = LogitsContext(slots, slots, slots.numpy(), zeros, zeros, zeros.long(), np.ones(3))
    return lambda logits: processor.apply(logits, context)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("request_with", "logit"),
    [
        ({}, torch.nan),
        ({}, torch.inf),
        ({"shaping": {"temperature": 1e-45}}, 1),
        ({"shaping": {"top_k": [3]}}, 1),
        ({"shaping": {"top_k": -3, "top_p": 0.5}}, 1),
        ({"shaping": {"typical_p": 0.5}}, 1),
        ({"seed": 6}, 1),
        ({"extra_args": {ARGUMENT: "a key that this worker lacks", ALARM_ARGUMENT: ALARM}}, 1),
    ],
)
def test_a_request_that_cannot_be_marked_gets_its_alarm_and_the_others_go_on(
    ticketed, version, request_with, logit
):
    (a, a_params), (_, bad), (b, b_params) = ticketed(), ticketed(**request_with), ticketed()
    step, logits = runner(version, [a_params, bad, b_params]), LOGITS.clone()
    logits[1, 7] = logit
    for result in (step(logits), step(LOGITS.clone())):
        assert result[1].softmax(0)[ALARM] == 1
        result[1] = LOGITS[1]
        assert_rows(result, (a, []), None, (b, []))


def test_preemption_does_not_revive_a_failed_request(ticketed):
    processor = BiMarkProcessor(engine_config(), torch.device("cpu"), False)
    params = ticketed()[1]
    for logits in (torch.full((1, 500), torch.nan), LOGITS[:1].clone()):
        processor.update_state(BatchUpdate(1, (), [(0, params, [9], [])], ()))
        assert processor.apply(logits)[0].softmax(0)[ALARM] == 1


def test_v2_admission_applies_the_ticket_policy(ticketed, monkeypatch):
    validate = loader.build_custom_logits_processors_params_validator([PROCESSOR])
    with pytest.raises(Exception, match="no ticket"):
        validate(SamplingParams())
    monkeypatch.setenv("BIMARK_VLLM_UNTICKETED", "allow")
    validate(SamplingParams())
    with pytest.raises(Exception, match="bimark gate"):
        validate(ticketed()[1])


@pytest.mark.parametrize(
    "engine", [{"temperature": 0.5}, {"top_k": 5}, {"top_p": 0.5}, {"min_p": 0.1}]
)
def test_settings_that_would_act_after_the_mark_are_refused(ticketed, engine):
    with pytest.raises(BackendError, match="after the watermark"):
        Admissions().claim(ticketed(**engine)[1])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"speculative_config": object()}, "Speculative"),
        ({"watermark_config": object()}, "own watermark"),
        ({"logits_processors": [PROCESSOR, "other:Processor"]}, "last"),
    ],
)
def test_an_engine_that_would_break_the_mark_is_refused_at_start_up(ticketed, change, cause):
    with pytest.raises(BackendError, match=cause):
        BiMarkProcessor(engine_config(**change), torch.device("cpu"), False)


def test_installing_the_package_adds_nothing_to_an_unrelated_server():
    entry_points = importlib.metadata.distribution("bimark-provenance").entry_points
    assert {entry.group for entry in entry_points} == {"console_scripts"}
    assert loader.build_custom_logits_processors_params_validator(None)(SamplingParams()) is None


def test_the_servers_key_file_is_private_and_lacks_the_master_secret(ticketed, tmp_path):
    key, path = Provenance.open().keyring_store.load().active, tmp_path / "keys.json"
    assert set(json.loads(path.read_text())["keys"][key.id]) == {"watermark", "ticket"}
    assert to_base64(key.secret.reveal()) not in path.read_text()
    assert path.stat().st_mode & 0o777 == 0o600
