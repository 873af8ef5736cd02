import pytest
from PIL import Image

from benchmarks.harness import results
from benchmarks.harness.cache import ROOT
from benchmarks.harness.catalogue import BENCHMARKS
from benchmarks.harness.tables import figure, table
from benchmarks.publishing import pages, plots
from benchmarks.publishing.targets import targets

PAGE = "Before.\n\n<!-- benchmarks: calibration -->\n\nAn earlier table.\n\n<!-- /benchmarks -->\n"


def calibration(matches):
    curve = [[figure(alpha, "{}"), figure(matches * alpha / 10, "{}")] for alpha in (0.01, 0.1)]
    result = {
        "benchmark": "calibration",
        "commit": "abc1234" + "0" * 33,
        "model": "small",
        "machine": {"cores": 2, "processor": "a processor"},
        "settings": {"calibration": {"trials": 100}},
        "one_look": table("one_look", ["Case", "0.1"], [["Human text", matches]]),
        "every_look": table("every_look", ["Case", "0.1"], [["The whole search", 1]]),
        "curves": table("curves", ["α", "Human text"], curve),
    }
    return {"calibration": result}


@pytest.fixture
def root(tmp_path):
    (tmp_path / "docs/images").mkdir(parents=True)
    for page in pages.PAGES:
        (tmp_path / page).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / page).write_text("" if page.startswith("benchmarks/") else PAGE)
    for name in plots.PLOTS:
        Image.new("RGB", (2, 2)).save(tmp_path / "docs/images" / name)
    return tmp_path


def test_the_documents_agree_with_the_results_files():
    assert pages.differences(results.load()) == []


def blocks_of(page):
    return [name for _, name, _, _ in pages.BLOCK.findall((ROOT / page).read_text("utf-8"))]


def test_every_template_has_its_block_on_one_page():
    templates = (ROOT / "benchmarks/publishing/blocks").iterdir()
    blocks = [name for page in pages.PAGES for name in blocks_of(page)]
    assert sorted(blocks) == sorted(path.name.split(".")[0] for path in templates)


def test_every_benchmark_is_described_in_its_folder():
    for name, benchmark in BENCHMARKS.items():
        assert name in blocks_of(f"benchmarks/{benchmark.folder}/README.md")


def test_a_target_is_listed_as_missed_or_as_met_by_its_results():
    found = results.load()
    missed, met = (pages.render(block, found) for block in ("missed", "targets"))
    for target in targets(found):
        assert (f"| {target.wording} (" in missed) == bool(target.misses)
        assert (f"[{target.wording}]" in met) != bool(target.misses)


def test_a_block_without_results_is_left_as_it_is(root):
    assert pages.publish({}, root) == []
    assert pages.differences({}, root) == []


def test_published_figures_cannot_drift_from_their_results(root):
    found, page = calibration(9), root / "docs/benchmarks.md"
    assert len(pages.differences(found, root)) == 3
    assert len(pages.publish(found, root)) == 3
    text = page.read_text(encoding="utf-8")
    assert text.startswith("Before.")
    assert "| Human text | 9 |" in text
    assert "commit abc1234 " in text
    assert "An earlier table." not in text
    assert pages.differences(found, root) == pages.publish(found, root) == []

    assert len(pages.differences(calibration(8), root)) == 3
    assert ["lost" in line for line in pages.differences({}, root)] == [True] * 3

    page.write_text(text.replace("| 9 |", "| 0 |"), encoding="utf-8")
    Image.new("RGB", (2, 2)).save(root / "docs/images/calibration.png")
    block, plot = pages.differences(found, root)
    assert "docs/benchmarks.md differs" in block
    assert "calibration.png differs" in plot
