"""The plots of docs/benchmarks.md. Each is drawn from one table, and stamped with it."""

import hashlib
from collections.abc import Callable
from typing import NamedTuple

from PIL import Image
from PIL.PngImagePlugin import PngInfo

from benchmarks.harness.cache import digest

_STAMP = "benchmarks"


def _attribution(table):
    from matplotlib.ticker import PercentFormatter

    from bimark_provenance.evaluation.plots import COLOURS, new_figure

    title = "Traced by the watermark alone\nSmolLM2-135M, bound 10⁻⁶ among 10⁶ records"
    figure, axes = new_figure(title)
    lengths = [int(heading) for heading in table.header[1:]]
    for (label, *cells), colour in zip(table.rows, COLOURS, strict=False):
        axes.plot(lengths, [cell.value for cell in cells], "o-", color=colour, label=label)
        low, high = [cell.low for cell in cells], [cell.high for cell in cells]
        axes.fill_between(lengths, low, high, color=colour, alpha=0.15, linewidth=0)
    axes.set(xlabel="Tokens", ylabel="Attributed (95% interval)", xlim=(0, None), ylim=(0, 1.03))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(frameon=False, loc="lower right")
    return figure


def _calibration(table):
    from bimark_provenance.evaluation.plots import COLOURS, new_figure

    figure, axes = new_figure("Observed false matches against the bound")
    alphas = [cell.value for cell in table.column("α")]
    axes.loglog(alphas, alphas, "--", color="black", linewidth=1, label="The bound")
    for label, colour in zip(table.header[1:], COLOURS, strict=False):
        observed = [cell.value or float("nan") for cell in table.column(label)]
        axes.loglog(alphas, observed, color=colour, label=label)
    axes.set(xlabel="α", ylabel="Observed rate")
    axes.legend(frameon=False)
    return figure


class Plot(NamedTuple):
    benchmark: str
    table: str
    draw: Callable


PLOTS = {
    "attribution.png": Plot("tracing", "length", _attribution),
    "calibration.png": Plot("calibration", "curves", _calibration),
}


def save(plot, table, path):
    plot.draw(table).savefig(path)
    with Image.open(path) as image:
        notes = PngInfo()
        notes.add_text(_STAMP, _stamp(table, image))
        image.save(path, pnginfo=notes)


def is_stamped(path):
    with Image.open(path) as image:
        return _STAMP in image.info


def shows(path, table):
    """Whether the file is as it was drawn from this table.

    Drawing it again would not tell, because the pixels differ between releases of matplotlib.
    """
    if not path.exists():
        return False
    with Image.open(path) as image:
        return image.info.get(_STAMP) == _stamp(table, image)


def _stamp(table, image):
    return digest(table.to_json(), hashlib.sha256(image.tobytes()).hexdigest())
