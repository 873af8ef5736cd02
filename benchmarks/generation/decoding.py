"""Write a batch of replies, each with a sampler of its own.

``generate()`` reads a prompt again for each row that has it, and runs every row until the last has
ended. This loop does neither, which matters when the same prompts are answered under many marks.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from benchmarks.generation.attention import preallocated_cache
from benchmarks.generation.samplers import candidates
from bimark_provenance.backends.step.shaping import Shaping

# Dropping rows copies the cache, so it waits until no more than this share is still being written.
_DROP_AT = 0.9


@dataclass(frozen=True)
class Job:
    """One reply to write. ``sampler`` is one of those in :mod:`benchmarks.generation.samplers`."""

    prompt: list[int]
    sampler: Callable


@dataclass(frozen=True)
class Rules:
    """A reply ends at ``tokens`` or at one of ``stops``, and never holds a ``banned`` token."""

    shaping: Shaping
    tokens: int
    stops: tuple[int, ...] = ()
    banned: tuple[int, ...] = ()


@torch.inference_mode()
def decode(model, jobs, rules):
    """Each reply's ``ids``, the sampler's ``notes``, and ``logprobs`` before any shaping or mark.

    ``surprisal`` is in bits, after shaping, and includes the token that ended the reply.
    """
    rows = [{"ids": [], "notes": [], "logprobs": [], "surprisal": 0.0} for _ in jobs]
    prompts = list(dict.fromkeys(tuple(job.prompt) for job in jobs))
    kind = _Seq2Seq if model.config.is_encoder_decoder else _Causal
    passes = kind(model, prompts, rules.tokens)
    places = torch.tensor([prompts.index(tuple(job.prompt)) for job in jobs])
    logits = passes.first()[places]
    passes.select(places)
    batch, ended = list(range(len(jobs))), set()
    while True:
        logits[:, list(rules.banned)] = -torch.inf
        for number, scores in zip(batch, logits, strict=True):
            if number not in ended and not _extend(rows[number], jobs[number], scores, rules):
                ended.add(number)
        going = [place for place, number in enumerate(batch) if number not in ended]
        if not going:
            return rows
        if len(going) <= _DROP_AT * len(batch):
            passes.select(torch.tensor(going))
            batch = [batch[place] for place in going]
        logits = passes.after(torch.tensor([rows[number]["ids"][-1:] or [0] for number in batch]))


def _extend(row, job, scores, rules):
    """Add a token, and say whether the reply goes on."""
    token, note = job.sampler(scores.numpy(), rules.shaping, row["ids"])
    tokens, shares = candidates(scores.numpy(), rules.shaping)
    if token in tokens:
        row["surprisal"] -= math.log2(shares[tokens == token].item())
    else:  # A mark that acts before truncation can choose a token that the model never would.
        row["surprisal"] = math.inf
    if token in rules.stops:
        return False
    row["ids"].append(token)
    row["notes"].append(note)
    row["logprobs"].append(round(float(scores[token] - scores.logsumexp(0)), 3))
    return len(row["ids"]) < rules.tokens


def _padded(prompts, side):
    def pad(rows):
        return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_side=side)

    ids = [torch.tensor(prompt) for prompt in prompts]
    return pad(ids), pad([torch.ones_like(row) for row in ids])


def _cache_argument(model, cache):
    """transformers has renamed it, and warns of the old name."""
    is_renamed = "cache" in inspect.signature(model.forward).parameters
    return {"cache" if is_renamed else "past_key_values": cache}


class _Causal:
    def __init__(self, model, prompts, tokens):
        self._model, (self._ids, self._mask) = model, _padded(prompts, "left")
        self._cache = preallocated_cache(model, self._ids.shape[1] + tokens)

    def first(self):
        return self._logits(self._ids)

    def after(self, tokens):
        self._mask = torch.cat([self._mask, torch.ones_like(tokens)], dim=1)
        return self._logits(tokens)

    def select(self, places):
        self._mask = self._mask[places]
        self._cache.batch_select_indices(places)

    def _logits(self, ids):
        return self._model(
            ids,
            attention_mask=self._mask,
            position_ids=(self._mask.cumsum(1) - 1).clamp(min=0)[:, -ids.shape[1] :],
            logits_to_keep=1,
            **_cache_argument(self._model, self._cache),
        ).logits[:, -1]


class _Seq2Seq:
    def __init__(self, model, prompts, tokens):
        ids, self._mask = _padded(prompts, "right")
        self._model, self._cache = model, None
        self._encoded = model.get_encoder()(ids, attention_mask=self._mask).last_hidden_state

    def first(self):
        start = self._model.config.decoder_start_token_id
        return self.after(torch.full((len(self._mask), 1), start))

    def after(self, tokens):
        output = self._model(
            encoder_outputs=(self._encoded,),
            attention_mask=self._mask,
            decoder_input_ids=tokens,
            use_cache=True,
            **_cache_argument(self._model, self._cache),
        )
        self._cache = output.past_key_values
        return output.logits[:, -1]

    def select(self, places):
        self._mask, self._encoded = self._mask[places], self._encoded[places]
        self._cache.batch_select_indices(places)
