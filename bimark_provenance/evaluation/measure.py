"""Audit the samples, from their decoded text."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

from bimark_provenance.audit.options import Techniques
from bimark_provenance.audit.watermark.schemes import SchemeSearch
from bimark_provenance.audit.watermark.search import find_messages
from bimark_provenance.base.canonical import timestamp
from bimark_provenance.errors import InputError
from bimark_provenance.evaluation import statistics
from bimark_provenance.evaluation.edits import EDITS, Edit
from bimark_provenance.evaluation.inputs import passages
from bimark_provenance.evaluation.samples import Plan, Sample
from bimark_provenance.evaluation.simulated import SimulatedRecords
from bimark_provenance.keys import Scheme
from bimark_provenance.provenance import Provenance
from bimark_provenance.reports.evaluation import Comparison, Evaluation, Rate
from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.watermark import Profile

LENGTHS = (25, 50, 75, 100, 150, 200, 300, 400, 600, 800, 1200, 1600)
GOAL = 0.95
HUMAN_PASSAGES = 200
_WORDS_PER_TOKEN = 0.75

ProgressTracker = Callable[[Sequence[Any], str], Iterable[Any]]


def measure(
    plan: Plan,
    provenance: Provenance,
    tokenizer: StoredTokenizer,
    marked: Sequence[Sample],
    unmarked: Sequence[Sample],
    human: list[str],
    *,
    alpha: float,
    records: int,
    track: ProgressTracker,
) -> Evaluation:
    """Every figure of an evaluation. Prefixes of each reply serve for the shorter lengths."""
    stored = [provenance.record(sample.record_id) for sample in marked]
    messages = [int(record.message or "", 16) for record in stored]
    profile, searches = Profile.named(plan.profile), {}
    registered = SimulatedRecords(profile, messages, records)
    for key_id in {record.key_id for record in stored}:
        scheme = Scheme(
            tenant=provenance.tenant, key_id=key_id, profile=profile, tokenizer=tokenizer.digest
        )
        prf = scheme.prf(provenance.keyring_store.load().get(key_id).subkey("watermark"))
        searches[key_id] = SchemeSearch(prf, tokenizer, registered)
    tokens = [tokenizer.encode(sample.text).ids for sample in marked]
    wrong: list[bool] = []
    rng = random.Random(0)

    def attributed(length: int, edit: Edit = _unedited) -> Rate:
        outcomes = []
        for ids, record, message in zip(tokens, stored, messages, strict=True):
            if len(ids) >= length:
                text = edit(tokenizer.decode(ids[:length]), rng)
                hits = find_messages(text, [searches[record.key_id]], alpha).hits
                found = {hit.message for hit in hits}
                outcomes.append(message in found)
                wrong.append(bool(found - {message}))
        return statistics.rate(outcomes)

    # Half of the replies reach this length. Fewer would say more about which replies run long.
    typical = sorted(map(len, tokens))[len(tokens) // 2]
    if not typical:
        raise InputError(
            "Most replies are empty, so there is nothing to measure. Check the prompts."
        )
    lengths = sorted({length for length in LENGTHS if length < typical * 0.9} | {typical})
    attribution = {length: attributed(length) for length in track(lengths, "Auditing by length")}
    robustness = {
        name: attributed(typical, edit)
        for name, edit in track(list(EDITS.items()), "Auditing edited text")
    }
    human_passages = passages(human, max(1, round(typical * _WORDS_PER_TOKEN)), HUMAN_PASSAGES)
    schemes = [searches[stored[0].key_id]]
    findings = [
        find_messages(text, schemes, alpha) for text in track(human_passages, "Auditing human text")
    ]
    # A bound grows in step with the number of records, so this stands in for a larger registry.
    scaled_alpha = alpha * min(1.0, provenance.audit("").records_searched / records)
    enough = (n for n in lengths if all(attribution[m].rate >= GOAL for m in lengths if m >= n))
    return Evaluation(
        type="bimark.evaluation.v1",
        created_at=timestamp(datetime.now(UTC)),
        model_id=plan.model_id,
        profile=plan.profile,
        sampling=stored[0].sampling,
        alpha=alpha,
        records=records,
        attribution=attribution,
        tokens_needed=next(enough, None),
        robustness_tokens=typical,
        robustness=robustness,
        wrong_record=statistics.rate(wrong),
        false_matches=statistics.rate(f.hits or f.presence_bound <= alpha for f in findings),
        quality=_quality(marked, unmarked),
        whole_replies=_whole_replies(provenance, marked, scaled_alpha, track),
        strangers=statistics.rate(
            _attributed_to(provenance, sample.text, "all", scaled_alpha)
            for sample in track(unmarked, "Auditing other replies")
        ),
    )


def _whole_replies(
    provenance: Provenance, marked: Sequence[Sample], alpha: float, track: ProgressTracker
) -> dict[str, Rate]:
    """The share of whole replies that a full audit attributes, in each case."""
    rng = random.Random(0)
    cases: list[tuple[str, Edit, Techniques]] = [
        ("as written", _unedited, "all"),
        ("as written, by the watermark alone", _unedited, "watermark"),
        *((name, edit, "all") for name, edit in EDITS.items()),
    ]
    return {
        name: statistics.rate(
            sample.record_id in _attributed_to(provenance, edit(sample.text, rng), technique, alpha)
            for sample in marked
        )
        for name, edit, technique in track(cases, "Auditing whole replies")
    }


def _attributed_to(
    provenance: Provenance, text: str, technique: Techniques, alpha: float
) -> set[str]:
    result = provenance.audit(text, technique=technique, alpha=alpha)
    return {match.record.id for match in result.matches if match.attributed}


def _unedited(text: str, rng: random.Random) -> str:
    return text


def _quality(marked: Sequence[Sample], unmarked: Sequence[Sample]) -> dict[str, Comparison]:
    measures: dict[str, tuple[Callable[[Sample], float | None], Any]] = {
        "perplexity": (lambda sample: sample.loss, statistics.perplexity),
        "repetition": (lambda sample: statistics.repetition(sample.text), statistics.mean),
        "words": (lambda sample: len(sample.text.split()), statistics.mean),
    }
    quality = {}
    for name, (value_of, summarise) in measures.items():
        sides = [[v for v in map(value_of, side) if v is not None] for side in (marked, unmarked)]
        if all(sides):
            quality[name] = Comparison(marked=summarise(sides[0]), unmarked=summarise(sides[1]))
    return quality
