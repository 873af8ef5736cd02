"""Put the lines that OCR found into the order in which a person would read them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median

_MOST_CUTS = 12


@dataclass(frozen=True)
class Line:
    """A stretch of text, by its centre and size in pixels, and how far it slopes."""

    text: str
    score: float
    centre: float
    middle: float
    width: float
    height: float
    slope: float

    @classmethod
    def at(cls, corners: Sequence[Sequence[float]], text: str, score: float) -> Line:
        """From four corners, clockwise from the top left."""
        first, second, _, last = corners
        centre, middle = (sum(axis) / 4 for axis in zip(*corners, strict=True))
        slope = (second[1] - first[1]) / max(second[0] - first[0], 1)
        width, height = math.dist(first, second), math.dist(first, last)
        return cls(text, score, centre, middle, width, height, slope)

    @property
    def left(self) -> float:
        """Where it starts."""
        return self.centre - self.width / 2

    @property
    def right(self) -> float:
        """Where it ends."""
        return self.centre + self.width / 2


def levelled(lines: Sequence[Line]) -> list[Line]:
    """The lines where they would be if their page were straight."""
    slope = median([line.slope for line in lines if line.width > 4 * line.height] or [0.0])
    return [
        replace(
            line, middle=line.middle - slope * line.centre, centre=line.centre + slope * line.middle
        )
        for line in lines
    ]


def in_reading_order(lines: Sequence[Line]) -> str:
    """Columns one after another, each from the top, with a blank line between paragraphs."""
    lines = [line for line in lines if line.text]
    if not lines:
        return ""
    return "\n\n".join(_blocks(levelled(lines), median(line.height for line in lines), _MOST_CUTS))


def _blocks(lines: list[Line], height: float, cuts: int) -> list[str]:
    rows = _rows(lines)
    if cuts:
        parts = _columns(lines, height)
        if len(parts) > 1 or len(parts := _sections(_bands(rows, height), height)) > 1:
            return [text for part in parts for text in _blocks(part, height, cuts - 1)]
    return ["\n".join(" ".join(line.text for line in row) for row in rows)]


def _rows(lines: list[Line]) -> list[list[Line]]:
    rows: list[list[Line]] = []
    for line in sorted(lines, key=lambda line: line.middle):
        if rows and line.middle - rows[-1][0].middle < min(line.height, rows[-1][0].height) / 2:
            rows[-1].append(line)
        else:
            rows.append([line])
    return [sorted(row, key=lambda line: line.left) for row in rows]


def _columns(lines: list[Line], height: float) -> list[list[Line]]:
    """Split where a gutter runs from top to bottom. The numbers of a list are no column."""
    ordered = sorted(lines, key=lambda line: line.left)
    edge = ordered[0].right
    for at, line in enumerate(ordered) if len(_rows(lines)) > 2 else ():
        # The boxes are loose, so in a narrow gutter they overlap. That takes more lines to tell.
        least = -0.8 * height if 3 <= at <= len(ordered) - 3 else height / 2
        if line.left - edge > least and edge - ordered[0].left > 4 * height:
            return [ordered[:at], ordered[at:]]
        edge = max(edge, line.right)
    return [lines]


def _sections(bands: list[list[Line]], height: float) -> list[list[Line]]:
    """Join the bands that share a gutter, or columns would be cut where both have a gap."""
    sections = bands[:1]
    for band in bands[1:]:
        if all(len(_columns(part, height)) > 1 for part in (sections[-1], sections[-1] + band)):
            sections[-1] = sections[-1] + band
        else:
            sections.append(band)
    return sections


def _bands(rows: list[list[Line]], height: float) -> list[list[Line]]:
    """Split where rows lie further apart than the lines of a paragraph do."""
    steps = [below[0].middle - above[0].middle for above, below in pairwise(rows)]
    usual = min(sorted(steps)[len(steps) // 4], 1.5 * height) if steps else 0.0
    bands = [list(rows[0])]
    for step, row in zip(steps, rows[1:], strict=True):
        if step > 1.35 * max(usual, 0.8 * height):
            bands.append([])
        bands[-1] += row
    return bands
