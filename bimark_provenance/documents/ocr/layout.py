"""The layout of the lines that OCR found: columns, paragraphs and the order of reading."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median
from typing import Any

import numpy as np

_MAX_SPLITS = 12
# In heights of a line's box. A space between words is about a quarter.
_MIN_GUTTER, _PADDING, _NEARBY = 0.4, 0.2, 8
_MIN_LINES = 3


@dataclass(frozen=True)
class Line:
    """A line of text, with its centre and size in pixels, and its slope."""

    text: str
    score: float
    x: float
    y: float
    width: float
    height: float
    slope: float

    @classmethod
    def at(cls, corners: Sequence[Sequence[float]], text: str, score: float) -> Line:
        """From four corners, clockwise from the top left."""
        first, second, _, last = corners
        x, y = (sum(axis) / 4 for axis in zip(*corners, strict=True))
        slope = (second[1] - first[1]) / max(second[0] - first[0], 1)
        width, height = math.dist(first, second), math.dist(first, last)
        return cls(text, score, x, y, width, height, slope)

    @property
    def left(self) -> float:
        return self.x - self.width / 2

    @property
    def right(self) -> float:
        return self.x + self.width / 2


def deskew(lines: Sequence[Line]) -> list[Line]:
    """The lines where they would be if their page were straight."""
    slope = median([line.slope for line in lines if line.width > 4 * line.height] or [0.0])
    return [replace(line, y=line.y - slope * line.x, x=line.x + slope * line.y) for line in lines]


def in_reading_order(lines: Sequence[Line]) -> str:
    """Columns one after another, each from the top, with a blank line between paragraphs."""
    lines = [line for line in lines if line.text]
    if not lines:
        return ""
    return "\n\n".join(_blocks(deskew(lines), median(line.height for line in lines), _MAX_SPLITS))


def _blocks(lines: list[Line], height: float, cuts: int) -> list[str]:
    rows = _rows(lines)
    if cuts:
        parts = _split_at_gutter(lines, height)
        if len(parts) > 1 or len(parts := _join_bands(_split_at_gaps(rows, height), height)) > 1:
            return [text for part in parts for text in _blocks(part, height, cuts - 1)]
    return ["\n".join(" ".join(line.text for line in row) for row in rows)]


def _rows(lines: list[Line]) -> list[list[Line]]:
    rows: list[list[Line]] = []
    for line in sorted(lines, key=lambda line: line.y):
        if rows and line.y - rows[-1][0].y < min(line.height, rows[-1][0].height) / 2:
            rows[-1].append(line)
        else:
            rows.append([line])
    return [sorted(row, key=lambda line: line.left) for row in rows]


def _split_at_gutter(lines: list[Line], height: float) -> list[list[Line]]:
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


def _join_bands(bands: list[list[Line]], height: float) -> list[list[Line]]:
    """Join the bands that share a gutter, or columns would be cut where both have a gap."""
    sections = bands[:1]
    for band in bands[1:]:
        if all(
            len(_split_at_gutter(part, height)) > 1 for part in (sections[-1], sections[-1] + band)
        ):
            sections[-1] = sections[-1] + band
        else:
            sections.append(band)
    return sections


def _split_at_gaps(rows: list[list[Line]], height: float) -> list[list[Line]]:
    """Split where rows lie further apart than the lines of a paragraph do."""
    steps = [below[0].y - above[0].y for above, below in pairwise(rows)]
    usual = min(sorted(steps)[len(steps) // 4], 1.5 * height) if steps else 0.0
    bands = [list(rows[0])]
    for step, row in zip(steps, rows[1:], strict=True):
        if step > 1.35 * max(usual, 0.8 * height):
            bands.append([])
        bands[-1] += row
    return bands


def cut_at_gutters(boxes: Sequence[Any], crops: Sequence[Any]) -> list[Any]:
    """Split the boxes that the detector ran together across the gutter between two columns.

    ``crops`` are their pictures. A wide blank is a gutter only if the lines above and below are
    blank there too, or start or end there.
    """
    lines = deskew([Line.at(box.tolist(), "", 0) for box in boxes])
    blanks = [
        _blanks(crop, line) if line.width > 8 * line.height else []
        for crop, line in zip(crops, lines, strict=True)
    ]

    def is_gutter(of: Line, at: float) -> bool:
        votes = [
            any(start < at < end for start, end in item)
            or min(at - line.left, line.right - at) < line.height / 2
            for line, item in zip(lines, blanks, strict=True)
            if abs(line.y - of.y) < _NEARBY * of.height
            and line.left - line.height < at < line.right + line.height
        ]
        return sum(votes) >= max(_MIN_LINES, 0.75 * len(votes))

    found = []
    for box, line, in_line in zip(boxes, lines, blanks, strict=True):
        edges, pad = [line.left], _PADDING * line.height
        for start, end in in_line:
            if any(is_gutter(line, at) for at in (start + pad, (start + end) / 2, end - pad)):
                edges += [start + pad, end - pad]
        shares = [(edge - line.left) / max(line.width, 1) for edge in (*edges, line.right)]
        found += [_slice_box(box, *ends) for ends in list(pairwise(shares))[::2]]
    return found


def _blanks(crop: Any, line: Line) -> list[tuple[float, float]]:
    """Where a line's middle has no ink for long enough. Its top and bottom show other lines."""
    height, width = crop.shape[:2]
    shades = crop[int(0.35 * height) : int(0.65 * height) + 1].mean(axis=2)
    ink = np.abs(shades - np.median(shades)).max(axis=0)
    inked = line.left + np.flatnonzero(ink > 0.35 * ink.max()) * line.width / width
    wide = np.flatnonzero(np.diff(inked) > _MIN_GUTTER * line.height)
    return [(float(inked[at]), float(inked[at + 1])) for at in wide]


def _slice_box(box: Any, start: float, end: float) -> Any:
    top, bottom = box[1] - box[0], box[2] - box[3]
    corners = [
        box[0] + start * top,
        box[0] + end * top,
        box[3] + end * bottom,
        box[3] + start * bottom,
    ]
    return np.array(corners, dtype=np.float32)
