"""The step on a GPU: fetch the tokens that truncation has left, or mark a long row in place."""

from __future__ import annotations

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch

from bimark_provenance.backends.step.candidates import FEW_SURVIVORS, Candidates
from bimark_provenance.backends.step.host import Drawn, RowCoins
from bimark_provenance.passages.codes import CODE_BITS, Codes
from bimark_provenance.passages.draws import encode_draw
from bimark_provenance.passages.odds import LEAST_PROBABILITY, TokenOdds, keep_likeliest
from bimark_provenance.watermark import Prf
from bimark_provenance.watermark.reweight import Floats, group_factors, run_coins
from bimark_provenance.watermark.vocabulary import Groups

_CODES = np.arange(1 << CODE_BITS)

_groups: WeakKeyDictionary[Prf, dict[tuple[int, torch.device], torch.Tensor]] = WeakKeyDictionary()


def fetch_survivors(logits: torch.Tensor, tokens: torch.Tensor | None) -> list[Candidates | None]:
    """Each row's survivors, or None for a row that has too many to fetch.

    Args:
        logits: ``[rows, columns]`` in float32.
        tokens: The token in each column, if the logits are only each row's few candidates.
    """
    alive = logits != -torch.inf
    most = FEW_SURVIVORS if tokens is None else logits.shape[1]
    counts = alive.sum(1)
    places = (alive & (counts <= most)[:, None]).nonzero(as_tuple=True)
    columns, values = places[1].cpu().numpy(), logits[places].cpu().numpy()
    ids = columns if tokens is None else tokens[places].cpu().numpy()
    found: list[Candidates | None] = []
    start = 0
    for count in counts.tolist():
        if count > most:
            found.append(None)
            continue
        of_row, start = slice(start, start + count), start + count
        found.append(Candidates(values[of_row], columns[of_row], ids[of_row]))
    return found


class DeviceChoice(NamedTuple):
    """The float64 weights of a whole vocabulary. Only sums of them leave the device."""

    before: torch.Tensor
    after: torch.Tensor

    @classmethod
    def of(cls, logits: torch.Tensor, keyed: RowCoins | None) -> DeviceChoice | None:
        """Mark one row of float32 logits, or return None if it holds no distribution."""
        if not math.isfinite(top := logits.max().item()):
            return None
        before = after = (logits.double() - top).exp()
        if keyed is None:
            return cls(before, after)
        runs = _groups_on(logits.device, keyed.prf, len(logits))
        # Tokens with the same sides in a run of layers are scaled alike, so the host marks groups.
        for groups, coins in zip(runs, run_coins(keyed.coins), strict=True):
            masses = _sums(after, groups, 1 << len(coins))
            factors = group_factors(masses, coins, keyed.prf.profile.delta)
            after = after * torch.from_numpy(factors).to(logits.device).index_select(0, groups)
        return cls(before, after)

    def draw(self, uniform: float, codes: Codes, with_odds: bool = False) -> Drawn:
        """Sample with a number that is above 0 and at most 1."""
        totals = self.after.cumsum(0)
        token = int(torch.searchsorted(totals, uniform * totals[-1]))
        on_device = torch.from_numpy(codes.astype(np.uint8)).to(totals.device).int()
        masses = _sums(self.before, on_device, len(_CODES))
        draw = encode_draw(masses, _CODES, int(codes[token]))
        return Drawn(token, draw, self._odds(float(masses.sum())) if with_odds else None)

    def _odds(self, total: float) -> TokenOdds:
        [likely] = (self.before >= LEAST_PROBABILITY * total).nonzero(as_tuple=True)
        return keep_likeliest(likely.tolist(), self.before[likely].tolist(), total)


def _groups_on(device: torch.device, prf: Prf, size: int) -> torch.Tensor:
    """``[runs, size]``: each token's sides in each run of layers, as one number."""
    known = _groups.setdefault(prf, {})
    if (size, device) not in known:
        runs = Groups.of(prf, size).runs
        known[size, device] = torch.from_numpy(runs.astype(np.int32)).to(device)
    return known[size, device]


def _sums(weights: torch.Tensor, groups: torch.Tensor, count: int) -> Floats:
    return weights.new_zeros(count).index_add_(0, groups, weights).cpu().numpy()
