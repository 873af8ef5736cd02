"""Follow a reply through a found text that may have been rewritten.

Two beliefs say where in the text the reply has got to: a tight one that expects the very next
letters, and a loose one that expects the same sentence. What is read of them at a step comes from
the earlier steps alone. A poor belief loses evidence and can never forge any, so no bound depends
on the constants here.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.passages.letters import FoldedToken, Letters

Floats = NDArray[np.float32]

_MARGIN = 160
_TIGHT, _TIGHT_SUM, _LOOSE_SUM, _USED, _RUN = range(5)
# Each view is a row of the state, read this many letters from where a candidate would start.
_VIEWS = np.array(
    [
        (_TIGHT, 0),
        (_USED, 0),
        (_RUN, 0),
        *((_TIGHT_SUM, offset) for offset in (-1, -14)),
        *((_LOOSE_SUM, offset) for offset in (0, -30, 40, -150, 150)),
    ]
)


class Beliefs(NamedTuple):
    """Where in the text the reply was believed to be, before each step.

    Attributes:
        at: ``[places]``: the tight belief that the step starts at the place.
        used: How surely an earlier token has taken the place.
        run: How many letters before it are the reply's latest ones.
        skipping: The tight belief that a word or two lie between.
        before: The loose belief that it comes soon.
        after: The loose belief that it has just been passed.
        around: The loose belief that it is in a sentence nearby.
        placed: ``[steps + 1]``: all of the tight belief.
        at_edge: The part of it that is between words.
        at_line: The part of it that is between lines, or at the end of the text.
    """

    at: Floats
    used: Floats
    run: Floats
    skipping: Floats
    before: Floats
    after: Floats
    around: Floats
    placed: Floats
    at_edge: Floats
    at_line: Floats


def follow(
    text: Letters, drawn: Sequence[FoldedToken], starts: NDArray[np.intp], cuts: Sequence[int]
) -> Beliefs:
    """Read the beliefs at each step's places, which are ``starts[cuts[step] : cuts[step + 1]]``."""
    size = len(text) + 1
    width = size + 2 * _MARGIN
    state, loose = np.zeros((5, width), np.float32), np.zeros(width, np.float32)
    tight, tight_sum, loose_sum, used, run = state
    marks = np.zeros((3, width), np.float32)
    marks[:, _MARGIN : _MARGIN + size] = np.ones(size), text.edge, text.line_start
    # Belief that moves on lands between words, which are about five letters long.
    landing = (marks[1] * (0.02 * size / text.edge.sum()))[24:]
    opening = text.sentence_start * (0.3 / text.sentence_start.sum())
    opening += text.line_start * (0.2 / text.line_start.sum())
    opening[0] += 0.3
    tight[_MARGIN : _MARGIN + size] = loose[_MARGIN : _MARGIN + size] = opening

    wanted = starts[:, None] + (_VIEWS[:, 0] * width + _VIEWS[:, 1] + _MARGIN)
    views, totals = np.empty(wanted.shape, np.float32), np.empty((len(drawn) + 1, 3), np.float32)
    for step, token in enumerate(drawn):
        tight.cumsum(out=tight_sum)
        loose.cumsum(out=loose_sum)
        own = slice(cuts[step], cuts[step + 1])
        state.take(wanted[own], out=views[own], mode="clip")
        totals[step] = marks @ tight
        if not token.letters:
            continue
        places = text.places(token)
        first, last = places.starts + _MARGIN, places.ends + _MARGIN
        # How much likelier the token is here if the text follows the reply than if it does not.
        fit = np.where(places.whole, 1.0, 0.4 if len(token.letters) > 2 else 0.08)
        fit *= (1 - 0.7 * used[first]) * min(size / 5 / max(1, len(first)), 12 * len(token.letters))
        lost_tight = max(0.01, 1 - tight_sum.item(-1))
        lost_loose = max(0.03, 1 - loose_sum.item(-1))
        exact = fit * (tight[first] + lost_tight * 1.5 / size)
        near = fit * ((loose_sum[first + 15] - loose_sum[first - 45]) / 30 + lost_loose / size)
        longer = run[first] + len(token.letters)

        tight *= 0.15
        tight[24:] += (tight_sum[23:-1] - tight_sum[:-24]) * landing * 0.55
        tight[last] += exact
        total = tight.sum() + 0.55 * lost_tight + 0.03 * tight_sum.item(-1)
        tight /= total
        loose *= 0.6
        loose[16:] += (loose_sum[16:] - loose_sum[:-16]) * (0.36 / 16)
        loose[last] += near
        loose_total = loose.sum() + lost_loose + 0.04 * loose_sum.item(-1)
        loose /= loose_total
        used[first] += (1 - used[first]) * np.maximum(exact / total, near / loose_total)
        run[:] = 0
        run[last] = longer
        if step % 16 == 0:  # Arithmetic on numbers that are nearly 0 is very slow.
            tight[tight < 1e-9], loose[loose < 1e-9] = 0, 0
    totals[-1] = marks @ tight

    at, taken, length, *sums = views.T
    differences = sums[0] - sums[1], sums[2] - sums[3], sums[4] - sums[2], sums[6] - sums[5]
    return Beliefs(at, taken, length, *(value.clip(0) for value in differences), *totals.T)
