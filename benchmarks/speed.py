"""The logits processor beside transformers' own watermarks, and the cost of a whole call."""

import statistics
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from unittest import mock

import torch
from transformers import SynthIDTextWatermarkingConfig, TopKLogitsWarper, WatermarkingConfig

from benchmarks.corpus import SOFT_RED_LIST, SYNTHID
from benchmarks.output import seconds, table
from bimark_provenance import BiMarkLLM, Profile, Provenance
from bimark_provenance.backends.history import History, Span, read_spans
from bimark_provenance.backends.transformers.loading import Source, stored_tokenizer
from bimark_provenance.backends.transformers.processor import BiMarkConfig, BiMarkLogitsProcessor
from bimark_provenance.backends.vllm.rows import Row, Shaping, mark_rows
from bimark_provenance.passages.codes import vocabulary_codes
from bimark_provenance.recording import Recording
from bimark_provenance.watermark import Marker, Prf

_BUDGET_SECONDS = 1.5


def _step_ms(config, batch, vocabulary, top_k):
    """The median step, after one to warm up. Every method sees the same logits and tokens."""
    generator = torch.Generator().manual_seed(0)
    logits = torch.randn(batch, vocabulary, generator=generator) * 3
    logits = TopKLogitsWarper(top_k)(None, logits) if top_k else logits
    ids, processor = (
        torch.randint(vocabulary, (batch, 200), generator=generator),
        config.construct_processor(vocabulary, "cpu"),
    )
    taken = []
    while len(taken) < 3 or (sum(taken) < _BUDGET_SECONDS and len(taken) < 150):
        so_far, scores = ids[:, : 40 + len(taken)], logits.clone()
        taken.append(seconds(lambda so_far=so_far, scores=scores: processor(so_far, scores)))
    return 1000 * statistics.median(taken[1:])


def processor(options):
    prf = Prf(bytes(32), Profile.coded())

    def row(batch, vocabulary, top_k):
        configs = (
            BiMarkConfig([Marker(prf, message) for message in range(batch)]),
            WatermarkingConfig(**SOFT_RED_LIST),
            SynthIDTextWatermarkingConfig(**SYNTHID),
        )
        ours, *peers = (_step_ms(config, batch, vocabulary, top_k) for config in configs)
        return [
            batch,
            f"{vocabulary:,}",
            top_k or "none",
            f"{ours:.2f}",
            *(f"{ms:,.2f} ({ms / ours:.1f}×)" for ms in peers),
        ]

    cases = [
        (batch, size, top_k) for top_k in (50, 0) for batch in (1, 32) for size in (49_152, 152_064)
    ]
    table(
        ["Batch", "Vocabulary", "Top-k", "BiMark, ms", "Soft Red List, ms", "SynthID, ms"],
        (row(*case) for case in cases),
    )


def whole_call(options):
    """``BiMarkLLM`` with SQLite against a bare ``generate()``, in alternating order."""
    source, tokens = Source(options.model, {}), 100
    model, tokenizer, prompt = (
        source.model(),
        source.tokenizer(),
        "The harbour town had not seen a storm like it",
    )
    with (
        tempfile.TemporaryDirectory() as home,
        Provenance.open(home, database_url=f"sqlite:///{home}/r.db") as provenance,
    ):
        llm = BiMarkLLM(
            model=model,
            tokenizer=tokenizer,
            provenance=provenance,
            min_tokens=tokens,
            max_tokens=tokens,
        )
        llm.invoke(prompt, max_tokens=2, min_tokens=2)

        def row(batch, pairs):
            def plain():
                inputs = tokenizer([prompt] * batch, return_tensors="pt")
                settings = {
                    "do_sample": True,
                    "top_k": 50,
                    "min_new_tokens": tokens,
                    "max_new_tokens": tokens,
                }
                tokenizer.batch_decode(model.generate(**inputs, **settings))

            def marked():
                llm.batch([prompt] * batch, {"metadata": {"user_id": "alice"}})

            times = [
                {call: seconds(call) for call in (plain, marked)[:: 1 if n % 2 else -1]}
                for n in range(pairs)
            ]
            added = [100 * (pair[marked] / pair[plain] - 1) for pair in times]
            low, middle, high = statistics.quantiles(added, n=4)
            return [
                batch,
                f"{statistics.median(pair[plain] for pair in times):.2f} s",
                f"{middle:+.1f}% ({low:+.1f} to {high:+.1f})",
                pairs,
            ]

        table(
            ["Batch", f"Plain, {tokens} tokens", "Added: median (quartiles)", "Pairs"],
            (row(*case) for case in [(1, 12), (16, 6)]),
        )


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
            (Recording, "finish"),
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
        llm = BiMarkLLM(model=options.model, provenance=provenance, min_tokens=100, max_tokens=100)
        llm.invoke("Warm up.", max_tokens=2, min_tokens=2)

        def row(batch, top_k, pairs):
            def call():
                llm.batch(["The harbour town had not seen a storm like it"] * batch, top_k=top_k)

            times = [
                {on: _own_seconds(call, on) for on in (True, False)[:: 1 if n % 2 else -1]}
                for n in range(pairs)
            ]
            added = [100 * (pair[True][1] - pair[False][1]) / pair[False][0] for pair in times]
            spread = f"{statistics.median(added):+.2f}% ({min(added):+.2f} to {max(added):+.2f})"
            return [batch, top_k or "none", spread, pairs]

        cases = [(1, 50, 5), (16, 50, 3), (1, 0, 5), (16, 0, 3)]
        table(["Batch", "Top-k", "Added: median (range)", "Pairs"], (row(*case) for case in cases))


def _transformers_steps(markers, logits, ids, length, tokenizer):
    processor = BiMarkConfig(markers, draws_under=tokenizer).processor
    processor.prompt_length, processor.steps = 0, length
    cut = TopKLogitsWarper(50)(None, logits)
    for end in range(length, ids.shape[1]):
        yield partial(processor, ids[:, :end], cut)


def _vllm_steps(markers, logits, ids, length, tokenizer, *, runner):
    """Runner V1 hands over each output as a list, and V2 leaves them in one tensor."""
    rows = [Row(marker, Shaping(top_k=50), seed) for seed, marker in enumerate(markers)]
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
    """A step with draws and top-k 50, against the length of the output so far."""
    prf, lengths, steps = Prf(bytes(32), Profile.coded()), (100, 1_000, 16_000), 40
    tokenizer = Source(options.model, {}).tokenizer()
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
        return [name, batch, *(f"{1000 * median:.2f}" for median in medians)]

    table(
        ["Backend", "Batch", *(f"After {length:,} tokens, ms" for length in lengths)],
        (row(name, batch) for name in backends for batch in (1, 32)),
    )


PARTS = [processor, history, whole_call, draws]
