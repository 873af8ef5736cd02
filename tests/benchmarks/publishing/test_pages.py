import pytest
from PIL import Image

from benchmarks.harness import results
from benchmarks.harness.cache import ROOT
from benchmarks.harness.tables import figure, table
from benchmarks.publishing import pages, plots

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
    (tmp_path / "docs/benchmarks.md").write_text(PAGE)
    (tmp_path / "README.md").write_text(PAGE)
    for name in plots.PLOTS:
        Image.new("RGB", (2, 2)).save(tmp_path / "docs/images" / name)
    return tmp_path


def test_the_documents_agree_with_the_results_files():
    assert pages.differences(results.load()) == []


def test_every_template_has_its_block_in_the_benchmarks_page():
    page = (ROOT / "docs/benchmarks.md").read_text(encoding="utf-8")
    blocks = [name for _, name, _, _ in pages.BLOCK.findall(page)]
    templates = [
        path.name.split(".")[0] for path in (ROOT / "benchmarks/publishing/blocks").iterdir()
    ]
    assert sorted([*blocks, "headline", "rewritten", "on-ollama"]) == sorted(templates)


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
