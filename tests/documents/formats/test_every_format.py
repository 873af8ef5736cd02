import pytest

from tests.support.long_files import LONG
from tests.support.reading import OTHER, PLAIN, REPLY, where

PLACES = {
    "a.html": ("html", None),
    "a.eml": ("email", "body"),
    "a.mbox": ("mbox", "message 2, body"),
    "a.msg": ("msg", "body"),
    "a.pdf": ("pdf", "page 2"),
    "a.docx": ("docx", "paragraph 2"),
    "a.xlsx": ("xlsx", "sheet 'Replies', cell B2"),
    "a.pptx": ("pptx", "slide 2"),
    "a.odt": ("odt", "paragraph 2"),
    "a.ods": ("ods", "sheet 'Replies', cell AB2"),
    "a.odp": ("odp", "slide 2"),
    "a.epub": ("epub", "chapter 'ch 2.xhtml'"),
    "a.rtf": ("rtf", None),
    "a.json": ("json", "conversation 1, message 2"),
    "a.xml": ("text", "decoded"),
    "a.srt": ("subtitles", "time 00:00:02"),
    "a.csv": ("csv", "cell B3"),
    "a.zip": ("zip", "file '2.txt'"),
    "a.tgz": ("tar", "file '2.txt'"),
}


@pytest.mark.parametrize("name", LONG)
def test_a_text_is_found_in_its_place_and_nothing_is_left_unread(read, name):
    kind, place = PLACES[name]
    document = read(LONG[name]([OTHER, REPLY, PLAIN]), name)
    assert (document.format, where(document)) == (kind, [place] if place else [])
    assert document.text.index("Please") < document.text.index("Zürich")
    assert document.reading.complete


@pytest.mark.parametrize("name", sorted(set(LONG) - {"a.csv"}))
def test_a_file_is_known_by_its_contents_and_not_by_its_name(read, name):
    data = LONG[name]([OTHER, REPLY])
    expected = read(data, name).text
    assert [read(data, wrong).text for wrong in ("", "a.pdf", "a.docx")] == [expected] * 3


def test_a_span_over_several_places_is_one_range(read):
    document = read(LONG["a.pdf"]([OTHER, REPLY, PLAIN, OTHER]))
    assert where(document, f"{REPLY} {PLAIN}") == ["page 2 to page 3"]
    assert document.reading.summary.endswith("from page 1 to page 4")
