"""A step reads no more of a long output than of a short one, and marks it just the same."""

import random

import pytest
import torch

from bimark_provenance.backends.completion import Completion
from bimark_provenance.backends.step.history import History, Span, read_spans
from bimark_provenance.backends.step.logits import mark_logits
from bimark_provenance.backends.transformers.processor import BiMarkConfig
from bimark_provenance.backends.vllm.rows import Row, Shaping, mark_rows
from bimark_provenance.watermark import Marker, Prf, Profile
from bimark_provenance.watermark.contexts import ContextTracker
from tests.support.transfers import TransferCounter, scattered
from tests.support.writer import language

PRF = Prf(bytes(32), Profile.coded())
LOGITS = scattered(1, 300, 20)


def from_scratch(tokens):
    tracker = ContextTracker(PRF.profile)
    return [tracker.take(tokens, position) for position in range(len(tokens) + 1)][-1]


class Watched(list):
    """Counts the tokens that are read from it."""

    read = 0

    def __getitem__(self, where):
        found = super().__getitem__(where)
        self.read += len(found) if isinstance(where, slice) else 1
        return found

    def __iter__(self):
        self.read += len(self)
        return super().__iter__()

    def __ne__(self, other):
        self.read += len(self)
        return super().__ne__(other)


def test_the_vllm_rows_read_as_much_of_a_long_output_as_of_a_short_one():
    def read(length):
        output = Watched(range(length))
        rows = {0: (Row(Marker(PRF, 1), Shaping()), output)}
        mark_rows(LOGITS.clone(), rows)
        output.append(7)
        output.read = 0
        mark_rows(LOGITS.clone(), rows)
        return output.read

    assert 0 < read(100) == read(3000)


def test_the_transformers_processor_reads_as_much_of_a_long_output_as_of_a_short_one():
    def read(length):
        processor, ids = BiMarkConfig([Marker(PRF, 1)]).processor, torch.arange(length)[None]
        processor.prompt_length, processor.steps = 5, length - 6
        processor(ids[:, :-1], LOGITS)
        with TransferCounter() as transfers:
            processor(ids, LOGITS)
        return transfers.elements

    assert 0 < read(100) == read(3000)


def test_a_second_generate_call_is_marked_for_its_own_tokens():
    config, ids = BiMarkConfig([Marker(PRF, 1)]), torch.arange(10, 90)[None]
    processor = config.construct_processor(300)
    for end in range(1, 80):
        processor(ids[:, :end], LOGITS)
    ids[0, 1:3] = ids[0, -2:]  # The last context is now a repeat.
    expected = mark_logits(LOGITS, [Marker(PRF, 1)], [ids[0, 1:].tolist()])
    assert torch.equal(config.construct_processor(300)(ids, LOGITS), expected)


def test_a_marker_is_right_whatever_happens_to_the_output():
    rng, tokens = random.Random(0), []
    asked, following = Marker(PRF, 1), Marker(PRF, 1)
    for _ in range(600):
        change = rng.choices(["grow", "rewind", "edit the end", "replace"], [20, 1, 2, 2])[0]
        if change == "rewind":
            del tokens[max(0, len(tokens) - rng.randrange(50)) :]
        elif change == "edit the end" and tokens:
            tokens[-rng.randint(1, min(32, len(tokens)))] = rng.randrange(6)
        elif change == "replace":
            tokens = rng.choices(range(6), k=len(tokens[:-40])) + tokens[-40:]
        tokens += rng.choices(range(6), k=rng.randrange(3))
        assert asked.context_after(tokens) == following.follow(tokens) == from_scratch(tokens)


def test_context_after_notices_an_edit_in_place_however_far_back():
    marker, tokens = Marker(PRF, 1), list(range(200))
    assert marker.context_after(tokens) == (198, 199)
    tokens[:2] = 198, 199
    assert marker.context_after(tokens) == (197, 198, 199)


def test_outputs_on_the_device_are_followed_through_jumps_and_rewinds():
    rng, source = random.Random(0), torch.arange(3 * 400).reshape(3, 400)
    histories, spans = [History(), History()], [Span(2, 3, 1), Span(0, 30, 10)]
    for _ in range(300):
        moves = rng.choices([1, 0, 15, 16, 17, -1, -40], [20, 2, 1, 1, 1, 1, 1], k=2)
        spans = [
            span._replace(end=min(400, max(1, span.end + move)))
            for span, move in zip(spans, moves, strict=True)
        ]
        source[2, spans[0].end - 1] += rng.random() < 0.1
        expected = [source[row, start:end].tolist() for row, start, end in spans]
        assert read_spans(histories, source, spans) == expected

    read_spans(histories, source, [Span(2, 3, 398), Span(0, 30, 398)])
    with TransferCounter() as transfers:
        read_spans(histories, source, [Span(2, 3, 399), Span(0, 30, 399)])
    assert transfers.elements == 2 * 16


@pytest.mark.parametrize("seed", range(6))
def test_tokens_that_give_no_character_do_not_pile_up(seed, monkeypatch):
    tokenizer, rng = language().tokenizer, random.Random(seed)
    wave, word = tokenizer.encode("🌊").ids, language().words[:1]
    runs = [[0] * 300, wave[:1] * rng.randrange(50, 300), wave[1:2] * 200, [0, wave[0]] * 150]
    parts = [*runs, tokenizer.encode("\ufffd" * 90).ids, [wave[0], *[0] * 99, *wave[1:]]]
    ids = [token for part in rng.sample(parts, 6) for token in part + rng.choice([wave, word, []])]
    expected, decode, sizes = tokenizer.decode(ids + word), tokenizer.decode, []
    monkeypatch.setattr(
        tokenizer, "decode", lambda some, _: sizes.append(len(some)) or decode(some)
    )
    completion = Completion(tokenizer, len(ids) + 1)
    for token in ids + word:
        completion.add(token)
    assert completion.text == expected
    assert max(sizes) <= 128
