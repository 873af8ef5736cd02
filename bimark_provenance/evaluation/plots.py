"""Draw an evaluation."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bimark_provenance.reports.evaluation import Evaluation, Rate

COLOURS = ("#1d4f91", "#e69f00", "#00835f", "#56b4e9")


def plot_by_length(curves: Mapping[str, Mapping[int, Rate]], title: str, path: Path) -> None:
    """The share attributed against length, with each curve's interval."""
    figure, axes = new_figure(title)
    for (label, curve), colour in zip(curves.items(), COLOURS, strict=False):
        rates = list(curve.values())
        axes.plot(list(curve), [rate.rate for rate in rates], "o-", color=colour, label=label)
        low, high = [rate.low for rate in rates], [rate.high for rate in rates]
        axes.fill_between(list(curve), low, high, color=colour, alpha=0.15, linewidth=0)
    axes.set(xlabel="Tokens", ylabel="Attributed (95% interval)", xlim=(0, None), ylim=(0, 1.03))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    if len(curves) > 1:
        axes.legend(frameon=False, loc="lower right")
    figure.savefig(path)


def plot_evaluation(result: Evaluation, folder: Path) -> None:
    """Write ``length.png`` and ``robustness.png``."""
    setting = f"bound {result.alpha:g} among {result.records:,} records"
    plot_by_length({"": result.attribution}, f"{result.model_id}\n{setting}", folder / "length.png")

    figure, axes = new_figure(f"After edits, at {result.robustness_tokens} tokens\n{setting}")
    rates = list(result.robustness.values())
    errors = [[max(0, r.rate - r.low) for r in rates], [max(0, r.high - r.rate) for r in rates]]
    axes.barh(list(result.robustness), [rate.rate for rate in rates], xerr=errors, color=COLOURS[3])
    axes.set(xlabel="Attributed (95% interval)", xlim=(0, 1.03))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.invert_yaxis()
    figure.savefig(folder / "robustness.png")


def new_figure(title: str) -> tuple[Figure, Any]:
    """A figure in the house style. It needs no display."""
    figure = Figure(figsize=(7, 4), dpi=110, layout="constrained")
    axes = figure.subplots()
    axes.set_title(title, fontsize=11, loc="left", parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    return figure, axes
