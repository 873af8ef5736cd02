"""Shape and mark the rows of a vLLM batch. This part needs torch but not vLLM."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from bimark_provenance.backends.choices import Drawn
from bimark_provenance.backends.logits import draw_tokens, mark_logits
from bimark_provenance.backends.survivors import FEW_SURVIVORS
from bimark_provenance.backends.vllm.returned_draws import as_logit
from bimark_provenance.backends.vllm.server_keys import server_keys
from bimark_provenance.backends.vllm.ticket import ARGUMENT, Ticket
from bimark_provenance.keys import Scheme
from bimark_provenance.passages.codes import Codes
from bimark_provenance.watermark import Marker, Prf

# Tokens that tie with the k-th best survive too, and half-precision logits often tie.
_ROOM_FOR_TIES = 32


@dataclass(frozen=True)
class Shaping:
    """The request's sampling settings, in vLLM's order."""

    temperature: float = 1.0
    min_p: float = 0.0
    top_k: int = 0
    top_p: float = 1.0

    def candidates(self, logits: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor | None]:
        """The few logits that could survive, with their tokens; or all of them, with None."""
        count = self.top_k + _ROOM_FOR_TIES
        if self.top_k > 0 and count <= min(FEW_SURVIVORS, logits.shape[1]):
            best, tokens = logits.topk(count)
            if (best[:, -1] < best[:, self.top_k - 1]).all():
                return best, tokens
        return logits, None

    def apply(self, logits: torch.Tensor) -> torch.Tensor:
        """``[rows, tokens]`` in float32, with the tokens that are cut at ``-inf``."""
        logits = logits.float() / self.temperature
        size = logits.shape[1]
        floor = logits.amax(1, keepdim=True) + torch.tensor(self.min_p).log().item()
        if 0 < self.top_k < size or self.top_p < 1:
            best = logits.topk(min(self.top_k or size, size)).values
            floor = torch.maximum(floor, best[:, -1:])
            if self.top_p < 1:
                shares = best.masked_fill(best < floor, -torch.inf).softmax(1)
                kept = (shares.cumsum(1) - shares < self.top_p).sum(1, keepdim=True)
                # A tiny top_p rounds to 0, and the best token must survive that too.
                floor = torch.maximum(floor, best.gather(1, kept.clamp_(min=1) - 1))
        return logits.masked_fill_(logits < floor, -torch.inf)


@dataclass(frozen=True, repr=False)
class Row:
    """The state of one output. It has a ``seed`` if the client asked for its draws."""

    marker: Marker
    shaping: Shaping
    seed: int | None = None


class Rows:
    """Makes row states from admitted requests."""

    def __init__(self) -> None:
        self._keys = dict(server_keys())
        self._prfs: dict[str, Prf] = {}

    def start(self, params: Any) -> Row | None:
        """Fresh state for a request's ``SamplingParams``, or None if it is not to be marked.

        A preempted request comes here again, so neither expiry nor a retired key may stop it.
        """
        sealed = (params.extra_args or {}).get(ARGUMENT)
        if sealed is None:
            return None
        if sealed.partition(".")[0] not in self._keys:
            self._keys |= server_keys()
        ticket = Ticket.open(sealed, self._keys)
        if not ticket.messages:
            return None
        scheme = Scheme.from_dict(ticket.scheme)
        if scheme.digest not in self._prfs:
            self._prfs[scheme.digest] = scheme.prf(self._keys[scheme.key_id].watermark)
        message = ticket.messages[params.seed - ticket.seed]
        settings: dict[str, Any] = ticket.shaping
        seed = None if params.logprobs is None else params.seed
        return Row(Marker(self._prfs[scheme.digest], message), Shaping(**settings), seed)


def mark_rows(
    logits: torch.Tensor, rows: Mapping[int, tuple[Row, Sequence[int]]], codes: Codes | None = None
) -> torch.Tensor:
    """Apply each listed row's settings and then its mark, given its output so far, in place.

    With the vocabulary's ``codes``, the rows that have a seed are sampled here, with a draw.
    """
    alike = defaultdict(list)
    for index in sorted(rows):
        row = rows[index][0]
        alike[row.shaping, row.seed is not None].append(index)
    for (shaping, wants_draws), indexes in alike.items():
        markers = [rows[index][0].marker for index in indexes]
        outputs = [rows[index][1] for index in indexes]
        # A slice saves copying the batch when, as is usual, all of it is alike.
        here = slice(None) if len(indexes) == len(logits) else indexes
        candidates, tokens = shaping.candidates(logits[here])
        step = shaping.apply(candidates), markers, outputs, tokens
        if wants_draws and codes is not None:
            seeds = [rows[index][0].seed or 0 for index in indexes]
            drawn = draw_tokens(*step, codes=codes, seeds=seeds)
            _force(logits, {indexes[slot]: own for slot, own in drawn.items()})
        elif tokens is None:
            logits[here] = mark_logits(*step)
        else:
            marked = mark_logits(*step)
            logits[here] = -torch.inf
            logits[torch.tensor(indexes, device=logits.device)[:, None], tokens] = marked
    return logits


def _force(logits: torch.Tensor, drawn: Mapping[int, Drawn]) -> None:
    """Leave the engine no choice but each row's token, in the form of ``returned_draws``."""
    rows, tokens = list(drawn), [own.token for own in drawn.values()]
    logits[slice(None) if len(rows) == len(logits) else rows] = -torch.inf
    logits[rows, tokens] = logits.new_tensor([as_logit(own.draw) for own in drawn.values()])
    logits[rows, [0 if token else 1 for token in tokens]] = 0
