"""Draw an evaluation."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bimark_provenance.reports.evaluation import Evaluation

COLOURS = ("#1d4f91", "#e69f00", "#00835f", "#56b4e9")


def plot_evaluation(result: Evaluation, folder: Path) -> None:
    """Write ``length.png`` and ``robustness.png``."""
    setting = f"bound {result.alpha:g} among {result.records:,} records"
    figure, axes = new_figure(f"{result.model_id}\n{setting}")
    lengths, rates = list(result.attribution), list(result.attribution.values())
    axes.plot(lengths, [rate.rate for rate in rates], "o-", color=COLOURS[0])
    low, high = [rate.low for rate in rates], [rate.high for rate in rates]
    axes.fill_between(lengths, low, high, color=COLOURS[0], alpha=0.15, linewidth=0)
    axes.set(xlabel="Tokens", ylabel="Attributed (95% interval)", xlim=(0, None), ylim=(0, 1.03))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.savefig(folder / "length.png")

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
