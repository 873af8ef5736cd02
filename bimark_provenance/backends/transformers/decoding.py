"""One ``generate()`` call: padding, the watermark, and handing each new token on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from transformers import LogitsProcessorList, StoppingCriteria, StoppingCriteriaList

from bimark_provenance.backends.base import Job, unmarkable_error
from bimark_provenance.backends.loading.tokenizing import stored_tokenizer
from bimark_provenance.backends.sampling import PENALTIES
from bimark_provenance.backends.transformers.before_mark import GrammarProcessor, PenaltyProcessor
from bimark_provenance.backends.transformers.devices import input_device
from bimark_provenance.backends.transformers.processor import BiMarkConfig
from bimark_provenance.errors import BackendError
from bimark_provenance.keys.mark import Mark
from bimark_provenance.watermark import Marker


def decode_batch(
    model: Any, tokenizer: Any, jobs: Sequence[Job], sampling: Mapping[str, Any]
) -> None:
    """Generate for all the jobs at once."""
    settings = dict(sampling)
    configured = settings.get("eos_token_id", model.generation_config.eos_token_id)
    ends = list(dict.fromkeys(end_tokens(configured) + end_tokens(tokenizer.eos_token_id)))
    pad = next(token for token in (tokenizer.pad_token_id, *ends, 0) if token is not None)
    marks, markers = [job.mark for job in jobs], [job.marker() for job in jobs]
    watermark = watermark_for(marks, tokenizer, settings.pop("seed", None), markers)
    streamer = _TokenStreamer(jobs, ends, watermark)
    watermark.processor.on_unmarkable = streamer.fail
    settings |= {
        "max_new_tokens": max(job.completion.max_tokens for job in jobs),
        "max_length": None,
        "eos_token_id": ends or None,
        "pad_token_id": pad,
        "stop_strings": None,  # Completions match these, across token boundaries too.
        "stopping_criteria": StoppingCriteriaList(
            [streamer, *settings.get("stopping_criteria", ())]
        ),
    }
    processors = list(settings.get("logits_processor", ()))
    if penalties := {name: settings.pop(name) for name in PENALTIES if name in settings}:
        processors.append(PenaltyProcessor(**penalties))
    if any(job.grammar for job in jobs):
        processors.append(GrammarProcessor(jobs, ends))
    if processors:
        settings["logits_processor"] = LogitsProcessorList(processors)
    if settings["do_sample"]:
        settings["watermarking_config"] = watermark
    inputs = _padded([job.prompt for job in jobs], pad, model.config.is_encoder_decoder)
    model.generate(
        **{name: torch.tensor(rows, device=input_device(model)) for name, rows in inputs},
        **settings,
    )
    for job in jobs:
        job.completion.end("stop")


def watermark_for(
    marks: Sequence[Mark],
    tokenizer: Any,
    seed: int | None,
    markers: Sequence[Marker | None] | None = None,
) -> BiMarkConfig:
    """The ``watermarking_config`` of a call with one row for each mark."""
    noted = stored_tokenizer(tokenizer) if any(mark.keeps_draws for mark in marks) else None
    return BiMarkConfig(
        markers or [mark.marker() for mark in marks],
        seed=seed,
        draws_under=noted,
        with_odds=any(mark.keeps_odds for mark in marks),
    )


def end_tokens(configured: int | Sequence[int] | None) -> list[int]:
    """An ``eos_token_id`` setting as a list."""
    return [configured] if isinstance(configured, int) else list(configured or ())


def _padded(
    prompts: list[list[int]], pad: int, on_right: bool
) -> list[tuple[str, list[list[int]]]]:
    width = max(map(len, prompts))
    ids, mask = [], []
    for prompt in prompts:
        missing, ones = width - len(prompt), [1] * len(prompt)
        # A repetition penalty counts padding too. Repeating a prompt's own token adds nothing to
        # it, where a pad token that doubles as the end token would be penalised.
        ids.append(prompt + [pad] * missing if on_right else prompt[:1] * missing + prompt)
        mask.append(ones + [0] * missing if on_right else [0] * missing + ones)
    return [("input_ids", ids), ("attention_mask", mask)]


class _TokenStreamer(StoppingCriteria):
    """Stopping criteria see each row's new token, which makes them a streamer for a batch."""

    def __init__(self, jobs: Sequence[Job], ends: Sequence[int], watermark: BiMarkConfig) -> None:
        self._completions = [job.completion for job in jobs]
        self._marked = any(job.mark.message is not None for job in jobs)
        self._ends, self._watermark = ends, watermark

    def fail(self, row: int) -> None:
        """End one row that cannot be marked, so that the rest of its batch can go on."""
        self._completions[row].fail(unmarkable_error())

    def __call__(self, input_ids: torch.Tensor, scores: Any, **kwargs: Any) -> Any:
        processor = self._watermark.processor
        if self._marked and not processor.steps:
            raise BackendError(
                "This model's generate() ignores watermarking_config, so it cannot be marked."
            )
        rows = zip(self._completions, input_ids[:, -1].tolist(), strict=True)
        for row, (completion, token) in enumerate(rows):
            if token in self._ends:
                completion.end("stop")
            else:
                completion.add(*processor.noted(row, completion.tokens, token) or (token,))
        done = [completion.done for completion in self._completions]
        return torch.tensor(done, device=input_ids.device)
