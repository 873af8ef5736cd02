"""Say where in a file something is, such as ``attachment 'a.pdf', page 2 to page 4``."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

#: A path from the outermost file inwards. Each step is a phrase, such as ``page 2``.
Place = tuple[str, ...]

_MAX_NAME_LENGTH = 80
_NUMBERED_STEP = re.compile(r"(\w+) (?:[A-Z]*\d|\d\d:)")


def named(kind: str, name: str) -> str:
    """A step such as ``sheet 'Q3'``. The name comes from the file, so it is quoted and cut."""
    if len(name) > _MAX_NAME_LENGTH:
        name = f"{name[: _MAX_NAME_LENGTH // 2]}…{name[-_MAX_NAME_LENGTH // 2 :]}"
    return f"{kind} {name!r}"


def cell(row: int, column: int) -> str:
    """A step such as ``cell B3``. Both count from 1."""
    letters = ""
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"cell {letters}{row}"


def describe(place: Place) -> str:
    """One place in words."""
    return ", ".join(place) or "the text itself"


def describe_runs(numbered: Iterable[tuple[int, Place]]) -> list[str]:
    """Places in words. Neighbours that differ only in one rising number become a range."""
    runs: list[tuple[Place, Place]] = []
    previous = -2
    for number, place in numbered:
        if number == previous + 1 and _continues_run(runs[-1][0], runs[-1][1], place):
            runs[-1] = runs[-1][0], place
        else:
            runs.append((place, place))
        previous = number
    return list(dict.fromkeys(_describe_run(first, last) for first, last in runs))


def first_few(items: Sequence[str], most: int) -> list[str]:
    """The first few, and how many more there are."""
    if len(items) <= most + 1:
        return list(items)
    return [*items[:most], f"and {len(items) - most:,} more"]


def _differences(one: Place, other: Place) -> list[int]:
    return [at for at, steps in enumerate(zip(one, other, strict=True)) if steps[0] != steps[1]]


def _continues_run(first: Place, last: Place, place: Place) -> bool:
    if len(place) != len(last) or len({*_differences(first, last), *_differences(last, place)}) > 1:
        return False
    for at in _differences(last, place):
        before, after = _NUMBERED_STEP.match(last[at]), _NUMBERED_STEP.match(place[at])
        if not before or not after or before[1] != after[1]:
            return False
        numbers = [step.split()[1] for step in (last[at], place[at])]
        # "Page 1 to page 3" must not pass over a page 2 that was not read.
        if before[1] == "page" and int(numbers[1]) != int(numbers[0]) + 1:
            return False
    return True


def _describe_run(first: Place, last: Place) -> str:
    steps = zip(first, last, strict=True)
    return describe(tuple(one if one == other else f"{one} to {other}" for one, other in steps))
