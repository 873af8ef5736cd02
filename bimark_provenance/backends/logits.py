"""Apply the watermark to a batch of torch logits. Every engine's processor calls this."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from bimark_provenance.passages.codes import Codes
from bimark_provenance.passages.draws import note_draw
from bimark_provenance.watermark import Marker, Prf
from bimark_provenance.watermark.contexts import Context
from bimark_provenance.watermark.reweight import Floats, reweight, reweight_vocabulary

# With more surviving tokens than this in a row, grouping the whole vocabulary is quicker.
FEW_SURVIVORS = 2048


class Drawn(NamedTuple):
    """A token that was sampled here, and its draw."""

    token: int
    draw: int


class _Choice(NamedTuple):
    """One row's surviving columns, with their weights before and after the mark."""

    row: int
    columns: NDArray[np.intp] | slice
    before: Floats
    after: Floats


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
        completions: The tokens that each row has generated so far, without its prompt. A step
            takes constant time if each is the list of the step before, with its new token added.
        tokens: The token behind each logit, if ``logits`` holds only each row's candidates.

    Returns:
        float32 logits on the same device. Half precision would round the bias back in.
    """
    if not any(markers):
        return logits.float()
    source = _on_host(logits)
    marked = source.copy()
    ids = None if tokens is None else tokens.cpu().numpy()
    for choice in _choices(source, markers, completions, ids):
        if choice.after is not choice.before:
            marked[choice.row, choice.columns] = _log(choice.after)
    return torch.from_numpy(marked).to(logits.device)


def draw_tokens(
    logits: torch.Tensor,
    markers: Sequence[Marker | None],
    completions: Sequence[Sequence[int]],
    tokens: torch.Tensor | None = None,
    *,
    codes: Codes,
    seeds: Sequence[int],
) -> dict[int, Drawn]:
    """Mark as :func:`mark_logits` does, then sample each marked row and note its draw.

    The bound on draws needs every reply to have randomness of its own. An engine's generator does
    not promise that: applications seed it, and forked workers inherit its state.

    Args:
        logits: As for :func:`mark_logits`.
        markers: The same.
        completions: The same.
        tokens: The same.
        codes: The code of each token in the vocabulary.
        seeds: One for each row, which no other reply has.

    Returns:
        By row. A row that holds no distribution, as with NaN, is left out.
    """
    ids, drawn = None if tokens is None else tokens.cpu().numpy(), {}
    for row, columns, before, after in _choices(_on_host(logits), markers, completions, ids):
        totals = after.cumsum()
        if not 0 < totals[-1] < np.inf:
            continue
        chosen = int(totals.searchsorted(_uniform(seeds[row], len(completions[row])) * totals[-1]))
        candidates = columns if ids is None else ids[row, columns]
        token = chosen if isinstance(candidates, slice) else int(candidates[chosen])
        drawn[row] = Drawn(token, note_draw(before, codes[candidates], chosen))
    return drawn


def _choices(
    logits: NDArray[np.float32],
    markers: Sequence[Marker | None],
    completions: Sequence[Sequence[int]],
    ids: NDArray[np.int64] | None,
) -> Iterator[_Choice]:
    few: dict[Prf, list[tuple[_Choice, Context, int]]] = defaultdict(list)
    for row, (marker, completion) in enumerate(zip(markers, completions, strict=True)):
        if marker is None:
            continue
        context, prf = marker.follow(completion), marker.prf
        alive = logits[row] != -np.inf
        if not (survivors := np.count_nonzero(alive)):
            continue
        many = ids is None and survivors > FEW_SURVIVORS
        columns = slice(None) if many else alive.nonzero()[0]
        weights = _exp(logits[row, columns])
        unmarked = _Choice(row, columns, weights, weights)
        if context is None or survivors == 1:
            yield unmarked
        elif many:
            sides = prf.vocabulary_sides(len(weights))
            coins = prf.checks([context]).coins(marker.message)
            marked = reweight_vocabulary(weights[None], sides, coins, prf.profile.delta)
            yield unmarked._replace(after=marked[0])
        else:
            few[prf].append((unmarked, context, marker.message))
    for prf, entries in few.items():
        yield from _mark_together(prf, entries, ids)


def _mark_together(
    prf: Prf, entries: Sequence[tuple[_Choice, Context, int]], ids: NDArray[np.int64] | None
) -> Iterator[_Choice]:
    choices, contexts, messages = zip(*entries, strict=True)
    shape = (len(choices), max(len(choice.before) for choice in choices))
    tokens, weights = np.zeros(shape, dtype=np.int64), np.zeros(shape)
    for slot, (row, columns, before, _) in enumerate(choices):
        tokens[slot, : len(before)] = columns if ids is None else ids[row, columns]
        weights[slot, : len(before)] = before
    coins = prf.checks(contexts).coins(np.array(messages, dtype=np.uint64)[:, None])
    marked = reweight(weights, prf.sides(tokens.ravel()).reshape(shape), coins, prf.profile.delta)
    for choice, after in zip(choices, marked, strict=True):
        yield choice._replace(after=after[: len(choice.before)])


def _uniform(seed: int, position: int) -> float:
    """Above 0 and at most 1. An engine may repeat a step, so it depends on no earlier call."""
    digest = hashlib.sha256(f"{seed} {position}".encode()).digest()
    return ((int.from_bytes(digest[:8]) >> 11) + 1) / 2**53


def _on_host(logits: torch.Tensor) -> NDArray[np.float32]:
    # The maths runs in float64 on the host, because not every device has float64.
    return logits.detach().to("cpu", torch.float32).numpy()


def _exp(logits: NDArray[np.float32]) -> Floats:
    weights: NDArray[np.float32] = np.exp(logits - logits.max())
    return weights.astype(np.float64)


def _log(weights: Floats) -> NDArray[np.float32]:
    with np.errstate(divide="ignore"):
        logits: NDArray[np.float32] = np.log(weights.astype(np.float32))
    return logits
