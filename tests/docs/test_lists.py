"""What the manual lists by hand is what the code has."""

import ast
import re

from bimark_provenance.audit.notes import NoteCode
from bimark_provenance.registry.findings import Finding
from tests.support.processes import ROOT

PACKAGE = ROOT / "bimark_provenance"
SOURCES = [path.read_text() for path in PACKAGE.rglob("*.py")]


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
    explained = page("reference/settings.md")
    assert {name for name in read if name not in explained} == set()


def test_every_package_has_a_row_in_the_layout():
    layout = page("development.md").partition("## Layout")[2]
    packages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert {name for name in packages if f"`{name}/`" not in layout} == set()


def test_the_files_that_contributors_are_sent_to_exist():
    text = page("development.md") + page("reference/testing.md")
    paths = set(re.findall(r"`(?!build/)(\w+/[\w/]*(?:\.py|\.md)?)`", text))
    assert len(paths) > 50
    assert {it for it in paths if not (PACKAGE / it).exists() and not (ROOT / it).exists()} == set()


def test_the_folders_of_tests_mirror_the_packages():
    tests = ROOT / "tests"
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    packages = {path.parent.relative_to(PACKAGE) for path in PACKAGE.rglob("__init__.py")}
    apart = {"benchmarks", "docs", "install", "servers", "vllm"}
    assert {folder.parts[0] for folder in folders - packages} == apart
    tested_through_others = {"documents/labels", "documents/labels/pdf", "registry/indexes"}
    assert {it.as_posix() for it in packages if not (tests / it).is_dir()} == tested_through_others


def test_the_guides_stay_short():
    guides = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    words = {path.name: len(path.read_text().split()) for path in guides}
    assert {name: count for name, count in words.items() if count > 2000} == {}
    assert sum(words.values()) < 20_000


def test_every_page_is_one_link_from_the_readme_or_the_references_index():
    links = (ROOT / "README.md").read_text() + page("reference/index.md")
    names = {path.name for path in (ROOT / "docs").rglob("*.md")}
    assert names <= set(re.findall(r"[\w-]+\.md", links))
