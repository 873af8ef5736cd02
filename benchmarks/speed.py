"""The logits processor beside transformers' own watermarks, and the cost of a whole call."""

import statistics
import tempfile

import torch
from transformers import SynthIDTextWatermarkingConfig, TopKLogitsWarper, WatermarkingConfig

from benchmarks.corpus import SOFT_RED_LIST, SYNTHID
from benchmarks.output import seconds, table
from bimark_provenance import BiMarkLLM, Profile, Provenance
from bimark_provenance.backends.transformers.loading import Source
from bimark_provenance.backends.transformers.processor import BiMarkConfig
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


PARTS = [processor, whole_call]
