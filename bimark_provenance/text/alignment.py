"""The runs that two sequences of words have in common, in order or moved."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from typing import NamedTuple

import regex

#: In a longer gap, a word that both sides have is more likely a coincidence than a leftover.
SMALL_GAP = 12

_SEED = 3
_SEEDS_TRIED = 16
_SHORTEST_MOVE = 4


class Run(NamedTuple):
    """``length`` units from ``found`` in one sequence are those from ``recorded`` in the other."""

    found: int
    recorded: int
    length: int


def align(found: Sequence[str], recorded: Sequence[str]) -> tuple[list[Run], set[Run]]:
    """Runs that overlap in neither sequence, and which of them are out of order."""
    runs = _longest_runs(found, recorded)
    in_order = _heaviest_chain(runs)
    moved = {run for run in set(runs) - set(in_order) if run.length >= _SHORTEST_MOVE}
    ends = Run(0, 0, 0), Run(len(found), len(recorded), 0)
    runs = [*in_order, *moved]
    for run, beside in _short_runs(found, recorded, [*ends, *runs]):
        runs.append(run)
        if beside in moved:
            moved.add(run)
    return runs, moved


def _longest_runs(found: Sequence[str], recorded: Sequence[str]) -> list[Run]:
    """Runs that both have, in any order. The longer take their units first."""
    seeds = defaultdict(list)
    for at in range(len(recorded) - _SEED + 1):
        seeds[tuple(recorded[at : at + _SEED])].append(at)
    runs, reached = [], dict[int, int]()
    for at in range(len(found) - _SEED + 1):
        for source in seeds.get(tuple(found[at : at + _SEED]), ())[:_SEEDS_TRIED]:
            if reached.get(at - source, 0) <= at:
                length = _common_length(found, at, recorded, source)
                reached[at - source] = at + length
                runs.append(Run(at, source, length))
    found_used, recorded_used, kept = bytearray(len(found)), bytearray(len(recorded)), []
    runs.sort(key=lambda run: (-run.length, abs(run.found - run.recorded)))
    for at, source, length in runs:
        here, there = found_used[at : at + length], recorded_used[source : source + length]
        if 0 not in here or 0 not in there:
            continue
        busy = bytes(a | b for a, b in zip(here, there, strict=True))
        for free in regex.finditer(rb"\x00{%d,}" % _SEED, busy):
            kept.append(Run(at + free.start(), source + free.start(), len(free[0])))
            _mark_used(found_used, recorded_used, kept[-1])
    return sorted(kept)


def _common_length(found: Sequence[str], at: int, recorded: Sequence[str], source: int) -> int:
    """A model that loops has very many long runs, so they are compared in strides."""
    length, most = 0, min(len(found) - at, len(recorded) - source)
    for stride in (64, 1):
        while (end := length + stride) <= most:
            if found[at + length : at + end] != recorded[source + length : source + end]:
                break
            length = end
    return length


def _heaviest_chain(runs: Sequence[Run]) -> list[Run]:
    """The runs that stand in the same order in both texts and cover most."""
    totals: list[tuple[int, int]] = []
    for run in runs:
        earlier = (
            (total, n) for n, (total, _) in enumerate(totals) if runs[n].recorded < run.recorded
        )
        total, before = max(earlier, default=(0, -1))
        totals.append((total + run.length, before))
    chain, at = [], max(range(len(runs)), key=totals.__getitem__, default=-1)
    while at >= 0:
        chain.append(runs[at])
        at = totals[at][1]
    return chain[::-1]


def _short_runs(
    found: Sequence[str], recorded: Sequence[str], runs: Sequence[Run]
) -> Iterator[tuple[Run, Run]]:
    """The runs that are too short to be found by themselves, each with the one beside it."""
    found_used, recorded_used = bytearray(len(found)), bytearray(len(recorded))
    for run in runs:
        _mark_used(found_used, recorded_used, run)
    for run in runs:
        for at, source, side in (
            (run.found + run.length, run.recorded + run.length, 1),
            (run.found, run.recorded, -1),
        ):
            new = _unused_range(found_used, at, side)
            old = _unused_range(recorded_used, source, side)
            if 0 < len(new) <= SMALL_GAP and 0 < len(old) <= SMALL_GAP:
                names = found[new.start : new.stop], recorded[old.start : old.stop]
                for a, b, size in SequenceMatcher(None, *names).get_matching_blocks()[:-1]:
                    short = Run(new.start + a, old.start + b, size)
                    _mark_used(found_used, recorded_used, short)
                    yield short, run


def _unused_range(used: bytearray, at: int, side: int) -> range:
    """The units on one side of a place, up to the next that is in a run."""
    if side < 0:
        return range(used.rfind(1, 0, at) + 1, at)
    end = used.find(1, at)
    return range(at, len(used) if end < 0 else end)


def _mark_used(found_used: bytearray, recorded_used: bytearray, run: Run) -> None:
    found_used[run.found : run.found + run.length] = b"\x01" * run.length
    recorded_used[run.recorded : run.recorded + run.length] = b"\x01" * run.length
