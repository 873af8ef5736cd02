"""Write the documents' figures from the results files, or check that they still agree.

A block lies between ``<!-- benchmarks: NAME -->`` and ``<!-- /benchmarks -->``, and its template is
``blocks/NAME.md.j2``. Each benchmark has a block of its own name, in its folder's README. A block
is left alone until every benchmark that it names has a result.
"""

import re
from functools import cache
from pathlib import Path

import jinja2
import jinja2.meta

from benchmarks.harness.cache import ROOT
from benchmarks.harness.catalogue import BENCHMARKS
from benchmarks.publishing import plots
from benchmarks.publishing.targets import targets

_FOLDERS = sorted({benchmark.folder for benchmark in BENCHMARKS.values()})
PAGES = (
    "README.md",
    "docs/benchmarks.md",
    "benchmarks/README.md",
    *(f"benchmarks/{folder}/README.md" for folder in _FOLDERS),
)
BLOCK = re.compile(r"(<!-- benchmarks: ([\w-]+) -->\n)(.*?)(<!-- /benchmarks -->)", re.DOTALL)
_GENERATED = "<!-- This block is written by `python -m benchmarks publish`. -->"

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "blocks"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
)
_TEMPLATES.filters["commas"] = "{:,}".format


@cache
def needs(block):
    """The benchmarks whose results a block is made from."""
    source, *_ = _TEMPLATES.loader.get_source(_TEMPLATES, f"{block}.md.j2")
    names = jinja2.meta.find_undeclared_variables(_TEMPLATES.parse(source))
    return [name for name in BENCHMARKS if name in names or "results" in names]


def render(block, results):
    """The text of a block, or None if a result that it needs is missing."""
    if not set(needs(block)) <= results.keys():
        return None
    template = _TEMPLATES.get_template(f"{block}.md.j2")
    helpers = {
        "catalogue": BENCHMARKS,
        "hardware": _hardware,
        "section": _section,
        "source": _source,
        "targets": targets,
    }
    text = template.render(results, results=results, **helpers)
    return f"{_GENERATED}\n\n{text.strip()}\n\n"


def publish(results, root=ROOT):
    """Bring every page and plot up to date, and return those that changed."""

    def rewritten(match):
        return match[1] + (render(match[2], results) or match[3]) + match[4]

    changed = []
    for path in (root / page for page in PAGES):
        old = path.read_text(encoding="utf-8")
        if (new := BLOCK.sub(rewritten, old)) != old:
            path.write_text(new, encoding="utf-8")
            changed.append(path)
    for path, plot, table in _plots(results, root):
        if table and not plots.shows(path, table):
            plots.save(plot, table, path)
            changed.append(path)
    return changed


def differences(results, root=ROOT):
    """A sentence for each block or plot that its results do not bear out."""
    found, advice = [], "differs from its results. Run `python -m benchmarks publish`."
    for page in PAGES:
        for _, block, text, _ in BLOCK.findall((root / page).read_text(encoding="utf-8")):
            wanted = render(block, results)
            if wanted is None and _GENERATED in text:
                found.append(f"The block {block!r} of {page} has lost a results file.")
            elif wanted not in (None, text):
                found.append(f"The block {block!r} of {page} {advice}")
    for path, _, table in _plots(results, root):
        if table is None and plots.is_stamped(path):
            found.append(f"The plot {path.name} has lost its results file.")
        elif table and not plots.shows(path, table):
            found.append(f"The plot {path.name} {advice}")
    return found


def _plots(results, root):
    for name, plot in plots.PLOTS.items():
        table = results[plot.benchmark][plot.table] if plot.benchmark in results else None
        yield root / "docs" / "images" / name, plot, table


def _section(name):
    """A link from ``benchmarks/README.md`` to a benchmark's method and tables."""
    return f"{BENCHMARKS[name].folder}/README.md#{name}"


def _machine(result):
    return "{cores} cores of {processor}".format_map(result["machine"])


def _hardware(results):
    return " or ".join(sorted(set(map(_machine, results.values()))))


def _source(result):
    model = f" with `{result['model']}`" if result["model"] else ""
    return (
        f"*From `benchmarks/results/{result['benchmark']}.json`, measured at commit "
        f"{result['commit'][:7]}{model} on {_machine(result)}.*"
    )
