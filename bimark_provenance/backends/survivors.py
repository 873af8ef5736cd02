"""Find, on the logits' own device, the tokens that truncation has left, and fetch only those."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

# With more surviving tokens than this in a row, grouping the whole vocabulary is quicker.
FEW_SURVIVORS = 2048


class Survivors(NamedTuple):
    """The entries of one row that are not ``-inf``, in order. Each has shape ``[survivors]``."""

    columns: NDArray[np.int64]
    tokens: NDArray[np.int64]
    logits: NDArray[np.float32]


def fetch_survivors(logits: torch.Tensor, tokens: torch.Tensor | None) -> list[Survivors | None]:
    """Each row's survivors, or None for a row that has too many to fetch.

    Args:
        logits: ``[rows, columns]`` in float32.
        tokens: The token in each column, if the logits are only each row's few candidates.
    """
    if not logits.is_cpu:
        return _from_device(logits, tokens)
    # These are views, so nothing is copied, and numpy searches several times faster than torch.
    ids = None if tokens is None else tokens.numpy()
    return [
        _among(own, None if ids is None else ids[row]) for row, own in enumerate(logits.numpy())
    ]


def _among(logits: NDArray[np.float32], tokens: NDArray[np.int64] | None) -> Survivors | None:
    alive = logits != -np.inf
    if tokens is None and np.count_nonzero(alive) > FEW_SURVIVORS:
        return None
    [columns] = alive.nonzero()
    return Survivors(columns, columns if tokens is None else tokens[columns], logits[columns])


def _from_device(logits: torch.Tensor, tokens: torch.Tensor | None) -> list[Survivors | None]:
    alive = logits != -torch.inf
    most = FEW_SURVIVORS if tokens is None else logits.shape[1]
    counts = alive.sum(1)
    places = (alive & (counts <= most)[:, None]).nonzero(as_tuple=True)
    columns, values = places[1].cpu().numpy(), logits[places].cpu().numpy()
    ids = columns if tokens is None else tokens[places].cpu().numpy()
    found: list[Survivors | None] = []
    start = 0
    for count in counts.tolist():
        if count > most:
            found.append(None)
            continue
        own, start = slice(start, start + count), start + count
        found.append(Survivors(columns[own], ids[own], values[own]))
    return found
