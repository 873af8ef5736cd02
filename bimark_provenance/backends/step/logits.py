"""Apply the watermark to a batch of torch logits. Every engine's processor calls this."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from bimark_provenance.backends.base import unmarkable_error
from bimark_provenance.backends.step.candidates import Candidates
from bimark_provenance.backends.step.device import DeviceChoice, fetch_survivors
from bimark_provenance.backends.step.host import (
    Drawn,
    HostChoice,
    mark_candidates,
    toss_coins,
    uniform_at,
)
from bimark_provenance.backends.step.shaping import Shaping
from bimark_provenance.passages.codes import Codes
from bimark_provenance.watermark import Marker


def raise_unmarkable(row: int) -> None:
    """Fail the whole call over a row that holds no distribution."""
    raise unmarkable_error()


def mark_logits(
    logits: torch.Tensor,
    markers: Sequence[Marker | None],
    completions: Sequence[Sequence[int]],
    tokens: torch.Tensor | None = None,
    *,
    shaping: Shaping | None = None,
    on_unmarkable: Callable[[int], None] = raise_unmarkable,
) -> torch.Tensor:
    """Reweight each row with its own message. Nothing may reshape the result before sampling.

    Args:
        logits: ``[rows, vocabulary]`` after penalties, temperature and truncation, of any float
            type and on any device. Tokens that were cut are ``-inf``. It is not modified.
        markers: One per row, or None for a row to leave as it is.
        completions: The tokens that each row has generated so far, without its prompt. A step
            takes constant time if each is the list of the step before, with its new token added.
        tokens: The token behind each logit, if ``logits`` holds only each row's candidates.
        shaping: Temperature and truncation to apply first to the rows that have a marker, if the
            engine has not. Then ``logits`` spans the vocabulary, and there are no ``tokens``.
        on_unmarkable: Gets each row that has a marker but no distribution, as with NaN. If it
            returns, the row is left as it is, and the caller must not let it be sampled.

    Returns:
        float32 logits on the same device. Half precision would round the bias back in.
    """
    if not any(markers):
        return logits.float()
    source = logits.detach().float()
    # numpy's calls cost less than torch's, and on a CPU both write to the same memory.
    out: Any = (
        np.empty(source.shape, np.float32) if source.is_cpu else source.new_empty(source.shape)
    )
    marked = torch.as_tensor(out)
    places, values, unchanged = [], [], set(range(len(markers)))
    for row, choice in _choices(source, markers, completions, tokens, shaping, on_unmarkable):
        unchanged.remove(row)
        if isinstance(choice, DeviceChoice):
            out[row] = choice.after.log()
        elif (after := choice.marked()).columns is None:
            out[row] = _like(out, after.logits)
        else:
            out[row] = -np.inf
            places.append(after.columns + row * source.shape[1])
            values.append(after.logits)
    for row in unchanged:
        marked[row] = source[row]
    if places:
        out.reshape(-1)[_like(out, np.concatenate(places))] = _like(out, np.concatenate(values))
    return marked


def draw_tokens(
    logits: torch.Tensor,
    markers: Sequence[Marker | None],
    completions: Sequence[Sequence[int]],
    tokens: torch.Tensor | None = None,
    *,
    shaping: Shaping | None = None,
    codes: Codes,
    seeds: Sequence[int],
    with_odds: bool = False,
    on_unmarkable: Callable[[int], None] = lambda row: None,
) -> dict[int, Drawn]:
    """Mark as :func:`mark_logits` does, then sample each marked row and note its draw.

    The bound on draws needs every reply to have randomness of its own. An engine's generator does
    not promise that: applications seed it, and forked workers inherit its state.

    Args:
        logits: As for :func:`mark_logits`.
        markers: The same.
        completions: The same.
        tokens: The same.
        shaping: The same.
        codes: The code of each token in the vocabulary.
        seeds: One for each row, which no other reply has.
        with_odds: Whether to note each step's odds too.
        on_unmarkable: Gets each row that has a marker but no distribution. An engine must not
            be left to sample such a row.

    Returns:
        By row, without those that have no marker or went to ``on_unmarkable``.
    """
    source = logits.detach().float()
    choices = _choices(source, markers, completions, tokens, shaping, on_unmarkable)
    return {
        row: choice.draw(uniform_at(seeds[row], len(completions[row])), codes, with_odds)
        for row, choice in choices
    }


def _choices(
    logits: torch.Tensor,
    markers: Sequence[Marker | None],
    completions: Sequence[Sequence[int]],
    tokens: torch.Tensor | None,
    shaping: Shaping | None,
    on_unmarkable: Callable[[int], None],
) -> Iterator[tuple[int, HostChoice | DeviceChoice]]:
    """The choice of each row that has a marker and a distribution."""
    row_coins = toss_coins(markers, completions)
    if logits.is_cpu:
        # These are views, so nothing is copied.
        values, ids = logits.numpy(), None if tokens is None else tokens.numpy()

        def candidates(row: int) -> Candidates:
            if shaping is not None:
                return shaping.keep(values[row])
            return Candidates.among(values[row], None if ids is None else ids[row])

        yield from mark_candidates(
            ((r, candidates(r)) for r in row_coins), row_coins, on_unmarkable
        )
        return

    if shaping is not None:
        logits, tokens = shaping.candidates(logits)
        logits = shaping.apply(logits)
    survivors, fetched = fetch_survivors(logits, tokens), []
    for row, keyed in row_coins.items():
        if (own := survivors[row]) is not None:
            fetched.append((row, own if shaping is None else own.in_vocabulary()))
        elif logits.is_mps:  # Apple's GPUs have no float64.
            fetched.append((row, Candidates(logits[row].numpy(force=True))))
        elif (whole := DeviceChoice.of(logits[row], keyed)) is not None:
            yield row, whole
        else:
            on_unmarkable(row)
    yield from mark_candidates(fetched, row_coins, on_unmarkable)


def _like(target: Any, values: NDArray[Any]) -> Any:
    """The values in a form that can index, or be written to, an array or a tensor."""
    return values if isinstance(target, np.ndarray) else torch.from_numpy(values).to(target.device)
