"""The generated pages of the reference are those that today's code gives."""

import re

import pytest

import bimark_provenance
from docs.generate import pages


@pytest.fixture(scope="module")
def generated():
    return pages()


def test_the_pages_are_current(generated):
    stale = [path.name for path, text in generated.items() if path.read_text("utf-8") != text]
    assert stale == [], "Run `make reference`."


def test_every_public_name_and_every_member_of_provenance_has_an_entry(generated):
    [page] = [text for path, text in generated.items() if path.name == "api.md"]
    entries = set(re.findall(r"^(?:### |- `|\*\*`)(\w+)", page, re.MULTILINE))
    names = {*bimark_provenance.__all__, *dir(bimark_provenance.Provenance)}
    assert {name for name in names if name[0] != "_"} <= entries
