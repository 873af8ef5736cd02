"""Apply the watermark to a batch of torch logits. Every engine's processor calls this."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from bimark_provenance.watermark import Marker, Prf
from bimark_provenance.watermark.contexts import Context
from bimark_provenance.watermark.reweight import reweight, reweight_vocabulary

# With more surviving tokens than this in a row, grouping the whole vocabulary is quicker.
FEW_SURVIVORS = 2048


def mark_logits(
    logits: torch.Tensor,
    markers: Sequence[Marker | None],
    completions: Sequence[Sequence[int]],
    tokens: torch.Tensor | None = None,
) -> torch.Tensor:
    """Reweight each row with its own message. Nothing may reshape the result before sampling.

    Args:
        logits: ``[rows, vocabulary]`` after penalties, temperature and truncation, of any float
            type and on any device. Tokens that were cut are ``-inf``. It is not modified.
        markers: One per row, or None for a row to leave as it is.
        completions: The tokens that each row has generated so far, without its prompt.
        tokens: The token behind each logit, if ``logits`` holds only each row's candidates.

    Returns:
        float32 logits on the same device. Half precision would round the bias back in.
    """
    by_prf: dict[Prf, list[tuple[int, Context, int]]] = defaultdict(list)
    for row, (marker, completion) in enumerate(zip(markers, completions, strict=True)):
        if marker is not None and (context := marker.context_after(completion)) is not None:
            by_prf[marker.prf].append((row, context, marker.message))
    if not by_prf:
        return logits.float()

    # The maths runs in float64 on the host, because not every device has float64.
    source = logits.detach().to("cpu", torch.float32).numpy()
    marked = source.copy()
    for prf, entries in by_prf.items():
        rows, contexts, messages = zip(*entries, strict=True)
        coins = prf.checks(contexts).coins(np.array(messages, dtype=np.uint64)[:, None])
        if tokens is None:
            _mark_rows(marked, rows, prf, coins)
        else:
            here = list(rows)
            ids = tokens.cpu().numpy()[here]
            sides = prf.sides(ids.ravel()).reshape(ids.shape)
            marked[here] = _log(reweight(_exp(marked[here]), sides, coins, prf.profile.delta))
    return torch.from_numpy(marked).to(logits.device)


def _mark_rows(
    logits: NDArray[np.float32], rows: Sequence[int], prf: Prf, coins: NDArray[np.uint8]
) -> None:
    sides, delta = prf.vocabulary_sides(logits.shape[1]), prf.profile.delta
    few: dict[int, NDArray[np.intp]] = {}
    for index, row in enumerate(rows):
        alive = logits[row] > -np.inf
        survivors = np.count_nonzero(alive)
        if survivors > FEW_SURVIVORS:
            weights = _exp(logits[row : row + 1])
            logits[row] = _log(reweight_vocabulary(weights, sides, coins[index : index + 1], delta))
        elif survivors > 1:
            few[index] = alive.nonzero()[0]
    if not few:
        return

    shape = (len(few), max(map(len, few.values())))
    tokens, values = np.zeros(shape, dtype=np.intp), np.full(shape, -np.inf, dtype=np.float32)
    for slot, (index, ids) in enumerate(few.items()):
        tokens[slot, : len(ids)] = ids
        values[slot, : len(ids)] = logits[rows[index], ids]
    reweighted = _log(reweight(_exp(values), sides[tokens], coins[list(few)], delta))
    for slot, (index, ids) in enumerate(few.items()):
        logits[rows[index], ids] = reweighted[slot, : len(ids)]


def _exp(logits: NDArray[np.float32]) -> NDArray[np.float64]:
    weights: NDArray[np.float32] = np.exp(logits - logits.max(axis=1, keepdims=True))
    return weights.astype(np.float64)


def _log(weights: NDArray[np.float64]) -> NDArray[np.float32]:
    with np.errstate(divide="ignore"):
        logits: NDArray[np.float32] = np.log(weights.astype(np.float32))
    return logits
