"""The logits processor beside transformers' own watermarks, and the cost of a whole call."""

import math
import statistics
import tempfile
import time
from contextlib import ExitStack
from functools import cache, partial
from unittest import mock

import torch
from tokenizers import Tokenizer
from tokenizers.models import WordLevel
from transformers import (
    LogitsProcessorList,
    SynthIDTextWatermarkingConfig,
    TemperatureLogitsWarper,
    TopKLogitsWarper,
    TopPLogitsWarper,
    WatermarkingConfig,
)

from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import Figure, figure, ranged, table
from benchmarks.harness.timing import in_pairs, interval, seconds
from bimark_provenance import BiMarkLLM, Profile, Provenance
from bimark_provenance.backends.loading.pretrained import PretrainedSource
from bimark_provenance.backends.loading.tokenizing import stored_tokenizer
from bimark_provenance.backends.step.history import History, Span, read_spans
from bimark_provenance.backends.step.shaping import Shaping
from bimark_provenance.backends.transformers.processor import BiMarkConfig, BiMarkLogitsProcessor
from bimark_provenance.backends.vllm.rows import Row, mark_rows
from bimark_provenance.passages.codes import vocabulary_codes
from bimark_provenance.recording import Recording
from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.watermark import Marker, Prf

SOFT_RED_LIST = {"greenlist_ratio": 0.5, "bias": 2.0, "context_width": 2}
SYNTHID = {"ngram_len": 3, "keys": list(range(101, 131))}
TOKENS = sized(100, smoke=5)
#: The batch, top-k, and how many pairs of runs they get.
WHOLE_CALLS = sized([(1, 50, 20), (16, 50, 4), (1, 0, 4)], smoke=[(1, 50, 2), (1, 0, 2)])
CALLS_WITH_DRAWS = sized([(1, 50, 3), (16, 50, 2), (1, 0, 3), (16, 0, 2)], smoke=[(1, 50, 2)])
_BUDGET_SECONDS = sized(1.5, smoke=0)
_MOST_STEPS = 300
_PROMPT = "The harbour town had not seen a storm like it"
_TRUNCATIONS = {
    "top-k 50": ({"top_k": 50}, [TopKLogitsWarper(50)]),
    "top-p 0.95": ({"top_p": 0.95}, [TopPLogitsWarper(0.95)]),
    "none": ({}, []),
}
_CASES = [
    (name, batch, size)
    for name in _TRUNCATIONS
    for batch in (1, 32)
    for size in sized((49_152, 152_064), smoke=(1000,))
]


@cache
def _words(size):
    """A tokenizer with no blank token. Those have no draw, which would save us work."""
    return StoredTokenizer.of(Tokenizer(WordLevel({f"w{n}": n for n in range(size)}, "w0")))


def _markers(batch):
    prf = Prf(bytes(32), Profile.coded())
    return [Marker(prf, message) for message in range(batch)]


def _logits(batch, size):
    return torch.randn(batch, size, generator=torch.Generator().manual_seed(0)) * 3


def _steps_ms(processors, logits, fewest=9):
    """The median step of each, after one to warm up. They take turns, on the same inputs."""
    batch, size = logits.shape
    ids = torch.randint(size, (batch, 40 + _MOST_STEPS), generator=torch.Generator().manual_seed(0))
    taken, spent = [[] for _ in processors], 0
    for step in range(_MOST_STEPS):
        for turn in range(len(processors)):
            which = (step + turn) % len(processors)
            call = partial(processors[which], ids[:, : 40 + step], logits.clone())
            taken[which].append(seconds(call))
            spent += taken[which][-1] if step else 0
        if step >= fewest and spent > _BUDGET_SECONDS:
            break
    return [1000 * statistics.median(item[1:]) for item in taken]


def _beside(ms, ours):
    return Figure(f"{ms:,.2f} ({ms / ours:.1f}×)", ms / ours)


def processor(options):
    """The watermark's own step under transformers, whose warpers have truncated the logits."""

    def row(truncation, batch, size):
        logits = _logits(batch, size)
        logits = LogitsProcessorList(_TRUNCATIONS[truncation][1])(None, logits)
        configs = (
            BiMarkConfig(_markers(batch), draws_under=_words(size), with_odds=True),
            BiMarkConfig(_markers(batch)),
            WatermarkingConfig(**SOFT_RED_LIST),
            SynthIDTextWatermarkingConfig(**SYNTHID),
        )
        *quick, slow = (config.construct_processor(size, "cpu") for config in configs)
        ours, without_draws, soft_red_list = _steps_ms(quick, logits)
        [synthid] = _steps_ms([slow], logits, fewest=1)
        peers = (_beside(ms, ours) for ms in (soft_red_list, synthid))
        return [truncation, batch, f"{size:,}", f"{ours:.2f}", f"{without_draws:.2f}", *peers]

    times = ["BiMark, ms", "Without draws, ms", "Soft Red List, ms", "SynthID, ms"]
    yield table(
        "processor", ["Truncation", "Batch", "Vocabulary", *times], (row(*case) for case in _CASES)
    )


def shaping(options):
    """The step where we also apply temperature and truncation, as in a vLLM server."""

    def row(truncation, batch, size):
        settings, warpers = _TRUNCATIONS[truncation]
        shaped, codes = Shaping(temperature=0.8, **settings), vocabulary_codes(_words(size), size)
        rows = {
            n: (Row(marker, shaped, n, with_odds=True), [])
            for n, marker in enumerate(_markers(batch))
        }

        def marked(ids, scores):
            for (_, output), token in zip(rows.values(), ids[:, -1].tolist(), strict=True):
                output.append(token)
            mark_rows(scores, rows, codes)

        def peer(ids, scores):
            for step in steps:
                scores = step(ids, scores)

        soft_red_list = WatermarkingConfig(**SOFT_RED_LIST).construct_processor(size, "cpu")
        steps = [TemperatureLogitsWarper(shaped.temperature), *warpers, soft_red_list]
        ours, theirs = _steps_ms([marked, peer], _logits(batch, size), fewest=3)
        return [truncation, batch, f"{size:,}", f"{ours:.2f}", _beside(theirs, ours)]

    yield table(
        "shaping",
        ["Truncation", "Batch", "Vocabulary", "BiMark, ms", "Warpers and Soft Red List, ms"],
        (row(*case) for case in _CASES),
    )


def _timed_around(model):
    """Makes a function that gives a call's seconds, and those outside the model's own passes."""
    edges = []
    model.register_forward_pre_hook(lambda *_: edges.append(-time.perf_counter()))
    model.register_forward_hook(lambda *_: edges.append(time.perf_counter()))

    def measure(call):
        edges.clear()
        whole = seconds(call)
        return whole, whole - math.fsum(edges)

    return measure


def whole_call(options):
    """``BiMarkLLM`` with odds and SQLite against a bare ``generate()``, in alternating order.

    The model's passes are the same work on both sides, and bring most of the noise. The last column
    leaves them out, so it is precise, but it misses any slowing of the passes themselves.
    """
    source = PretrainedSource(options.model, {})
    model, tokenizer = source.model(), source.tokenizer()
    measure = _timed_around(model)
    with (
        tempfile.TemporaryDirectory() as home,
        Provenance.open(home, database_url=f"sqlite:///{home}/r.db") as provenance,
    ):
        llm = BiMarkLLM(model=model, tokenizer=tokenizer, provenance=provenance)

        def row(batch, top_k, pairs):
            def plain(length=TOKENS):
                inputs = tokenizer([_PROMPT] * batch, return_tensors="pt")
                lengths = {"min_new_tokens": length, "max_new_tokens": length}
                output = model.generate(**inputs, **lengths, do_sample=True, top_k=top_k)
                tokenizer.batch_decode(output)

            def marked(length=TOKENS):
                config = {"metadata": {"user_id": "alice"}}
                llm.batch(
                    [_PROMPT] * batch, config, top_k=top_k, min_tokens=length, max_tokens=length
                )

            for warm_up in (plain, marked):
                warm_up(5)
            times = list(in_pairs(measure, plain, marked, pairs))
            added = (
                interval([(ours[part] - bare[part]) / bare[0] for bare, ours in times])
                for part in (0, 1)
            )
            bare = f"{statistics.median(bare[0] for bare, _ in times):.2f} s"
            shown = (ranged(*item, "+.2%") for item in added)
            return [batch, top_k or "none", pairs, bare, *shown]

        columns = [f"Plain, {TOKENS} tokens", "Added (95% interval)", "Added outside the model"]
        yield table(
            "whole_call",
            ["Batch", "Top-k", "Pairs", *columns],
            (row(*case) for case in WHOLE_CALLS),
        )
        assert all(record.has_odds for record in provenance.records())


def _own_seconds(call, with_draws):
    """How long a call takes, and how much of that is spent where draws make any difference."""
    spent = []

    def timed(method):
        def run(*arguments, **options):
            began = time.perf_counter()
            result = method(*arguments, **options)
            spent.append(time.perf_counter() - began)
            return result

        return run

    with ExitStack() as stack:
        for owner, name in (
            (BiMarkLogitsProcessor, "__call__"),
            (Recording, "end"),
            (Recording, "summary"),
        ):
            stack.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        margin = "bimark_provenance.passages.bound.has_margin"
        stack.enter_context(mock.patch(margin, return_value=with_draws))
        return seconds(call), sum(spent)


def draws(options):
    """What draws add to a marked call. Whole calls vary too much to show it, so parts are timed."""
    with (
        tempfile.TemporaryDirectory() as home,
        Provenance.open(home, database_url=f"sqlite:///{home}/r.db") as provenance,
    ):
        llm = BiMarkLLM(
            model=options.model, provenance=provenance, min_tokens=TOKENS, max_tokens=TOKENS
        )
        llm.invoke("Warm up.", max_tokens=2, min_tokens=2)

        def row(batch, top_k, pairs):
            def call():
                llm.batch([_PROMPT] * batch, top_k=top_k)

            times = in_pairs(partial(_own_seconds, call), False, True, pairs)
            added = [(on[1] - off[1]) / off[0] for off, on in times]
            spread = ranged(statistics.median(added), min(added), max(added), "+.2%")
            return [batch, top_k or "none", spread, pairs]

        yield table(
            "draws",
            ["Batch", "Top-k", "Added: median (range)", "Pairs"],
            (row(*case) for case in CALLS_WITH_DRAWS),
        )


def _transformers_steps(markers, logits, ids, length, tokenizer):
    processor = BiMarkConfig(markers, draws_under=tokenizer, with_odds=True).processor
    processor.prompt_length, processor.steps = 0, length
    cut = TopKLogitsWarper(50)(None, logits)
    for end in range(length, ids.shape[1]):
        yield partial(processor, ids[:, :end], cut)


def _vllm_steps(markers, logits, ids, length, tokenizer, *, runner):
    """Runner V1 hands over each output as a list, and V2 leaves them in one tensor."""
    rows = [
        Row(marker, Shaping(top_k=50), seed, with_odds=True) for seed, marker in enumerate(markers)
    ]
    codes, outputs = vocabulary_codes(tokenizer, logits.shape[1]), ids[:, :length].tolist()
    histories = [History() for _ in rows]

    def step(scores, end):
        spans = [Span(row, 0, end) for row in range(len(rows))]
        read = outputs if runner == 1 else read_spans(histories, ids, spans)
        mark_rows(scores, dict(enumerate(zip(rows, read, strict=True))), codes)

    for end in range(length, ids.shape[1]):
        yield partial(step, logits.clone(), end)
        for output, token in zip(outputs, ids[:, end].tolist(), strict=True):
            output.append(token)


def history(options):
    """A step with odds and top-k 50, against the length of the output so far."""
    prf, lengths, steps = Prf(bytes(32), Profile.coded()), (100, 1_000, 16_000), sized(40, smoke=3)
    tokenizer = PretrainedSource(options.model, {}).tokenizer()
    stored, size = stored_tokenizer(tokenizer), len(tokenizer)
    backends = {
        "transformers": _transformers_steps,
        "vLLM, runner V1": partial(_vllm_steps, runner=1),
        "vLLM, runner V2": partial(_vllm_steps, runner=2),
    }

    def row(name, batch):
        generator = torch.Generator().manual_seed(0)
        logits = torch.randn(batch, size, generator=generator) * 3

        def start(length):
            ids = torch.randint(size, (batch, length + steps), generator=generator)
            markers = [Marker(prf, message) for message in range(batch)]
            return backends[name](markers, logits, ids, length, stored)

        # The lengths take turns, so that other load falls on all alike. The first step catches up.
        _, *turns = (list(map(seconds, turn)) for turn in zip(*map(start, lengths), strict=True))
        medians = map(statistics.median, zip(*turns, strict=True))
        return [name, batch, *(figure(1000 * median, "{:.2f}") for median in medians)]

    yield table(
        "history",
        ["Backend", "Batch", *(f"After {length:,} tokens, ms" for length in lengths)],
        (row(name, batch) for name in backends for batch in (1, 32)),
    )


PARTS = [processor, shaping, history, whole_call, draws]
