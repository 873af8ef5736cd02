"""The geometry of the volume chart, which the template draws as SVG."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from datetime import date, timedelta

from bimark_provenance.reports.compliance.model import Summary

WIDTH, HEIGHT = 860, 170
_SERIES = 5
_X_TICKS = 8


@dataclass(frozen=True)
class Bar:
    """One model's part of one column."""

    x: float
    y: float
    width: float
    height: float
    series: int
    title: str


@dataclass(frozen=True)
class Chart:
    """Stacked columns. Ticks are pairs of a position and its text."""

    unit: str
    series: list[str]
    bars: list[Bar]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


def volume_chart(summary: Summary) -> Chart | None:
    """Outputs over time by model, or None if there are none."""
    if not summary.volume:
        return None
    days = [date.fromisoformat(entry.day) for entry in summary.volume]
    length = (days[-1] - days[0]).days
    unit = "day" if length <= 92 else "week" if length <= 540 else "month"
    columns = sorted({_column(days[0] + timedelta(days=n), unit) for n in range(length + 1)})
    models = list(summary.by_model)
    series = models if len(models) <= _SERIES else [*models[: _SERIES - 1], "Other models"]
    rank = {model: min(index, _SERIES - 1) for index, model in enumerate(models)}
    counts, totals = Counter[tuple[date, int]](), Counter[date]()
    for day, entry in zip(days, summary.volume, strict=True):
        counts[_column(day, unit), rank[entry.model_id]] += entry.outputs
        totals[_column(day, unit)] += entry.outputs

    step = _round_step(max(totals.values()) / 4)
    top = step * math.ceil(max(totals.values()) / step)
    pitch = WIDTH / len(columns)
    width = min(pitch * 0.78, 64)
    bars, x_ticks = [], []
    for position, column in enumerate(columns):
        title = f"{column:%b %Y}" if unit == "month" else f"{column.day} {column:%b}"
        middle, y = (position + 0.5) * pitch, float(HEIGHT)
        if position % math.ceil(len(columns) / _X_TICKS) == 0:
            x_ticks.append((middle, title))
        for index, name in enumerate(series):
            if count := counts[column, index]:
                height = HEIGHT * count / top
                y -= height
                bars.append(
                    Bar(middle - width / 2, y, width, height, index, f"{title}, {name}: {count:,}")
                )
    y_ticks = [(HEIGHT * (1 - value / top), f"{value:,}") for value in range(0, top + 1, step)]
    return Chart(unit, series, bars, x_ticks, y_ticks)


def _column(day: date, unit: str) -> date:
    if unit == "month":
        return day.replace(day=1)
    return day - timedelta(days=day.weekday() if unit == "week" else 0)


def _round_step(least: float) -> int:
    power = 10 ** max(0, math.floor(math.log10(least)))
    return int(next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least))
