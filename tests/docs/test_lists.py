"""What the manual lists by hand is what the code has."""

import ast
import re

from bimark_provenance.audit.notes import NoteCode
from bimark_provenance.registry.findings import Finding
from tests.support.processes import ROOT

SOURCES = [path.read_text() for path in (ROOT / "bimark_provenance").rglob("*.py")]


def page(name):
    return (ROOT / "docs" / name).read_text()


def test_each_message_under_troubleshooting_is_one_that_the_code_gives():
    nodes = (node for source in SOURCES for node in ast.walk(ast.parse(source)))
    strings = "\0".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    quoted = re.findall(r"^\| `(.+?)` \|", page("reference/troubleshooting.md"), re.MULTILINE)
    parts = [part.strip(" .:,") for message in quoted for part in message.split("…")]
    assert len(quoted) > 40
    assert [part for part in parts if part not in strings] == []


def test_every_code_is_explained():
    listed = re.findall(r"^\| `(\w+)` \|", page("reference/codes.md"), re.MULTILINE)
    assert sorted(listed) == sorted([*NoteCode, *Finding])


def test_every_variable_is_explained():
    read = {name for source in SOURCES for name in re.findall(r'"(BIMARK_[A-Z_]+)"', source)}
    explained = "".join(path.read_text() for path in (ROOT / "docs").rglob("*.md"))
    assert {name for name in read if name not in explained} == set()


def test_every_package_has_a_row_in_the_layout():
    packages = {path.parent.name for path in (ROOT / "bimark_provenance").rglob("__init__.py")}
    missing = {name for name in packages if f"{name}/`" not in page("development.md")}
    assert missing == {"bimark_provenance"}


def test_the_guides_stay_short():
    guides = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    words = {path.name: len(path.read_text().split()) for path in guides}
    assert {name: count for name, count in words.items() if count > 2000} == {}
    assert sum(words.values()) < 20_000


def test_every_page_is_one_link_from_the_readme_or_the_references_index():
    links = (ROOT / "README.md").read_text() + page("reference/index.md")
    names = {path.name for path in (ROOT / "docs").rglob("*.md")}
    assert names <= set(re.findall(r"[\w-]+\.md", links))
