import io
import zlib

import openpyxl
import pytest
from openpyxl.comments import Comment
from pptx.util import Inches

from bimark_provenance import InputError
from bimark_provenance.documents.limits import NO_NUMBERS
from tests.support.compound import compound
from tests.support.files import as_html, as_mail, as_zip, docx_with, saved, unzipped
from tests.support.languages import REPLIES
from tests.support.office_files import (
    epub,
    excel,
    linked,
    opendocument,
    powerpoint,
    rtf,
    rtf_text,
    word,
)
from tests.support.reading import OTHER, PLAIN, REPLY, unread, where


def changed(data, part, old, new):
    parts = unzipped(data)
    assert old in parts[part]
    return as_zip(parts | {part: parts[part].replace(old, new)})


def test_a_word_template_is_read(read):
    data = changed(word([REPLY]), "[Content_Types].xml", b"document.main", b"template.main")
    assert where(read(data, "a.dotx")) == ["paragraph 1"]


@pytest.mark.parametrize(
    ("name", "contents"),
    [
        ("a.html", as_html(REPLY).encode()),
        ("a.mht", as_mail(as_html(REPLY), "html", cte="quoted-printable")),
        ("a.rtf", rtf([REPLY])),
        ("a.docx", word([REPLY])),
        ("a.dat", REPLY.encode("utf-16")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_word_inserts_on_opening_is_read(read, name, contents):
    [place] = where(read(linked(word([OTHER]), "aFChunk", f"word/{name}", contents)))
    assert place.startswith(f"inserted file '{name}'")


def test_a_reply_that_tracked_changes_rewrote_is_read_as_it_stood(read):
    body = (
        b"<w:p><w:r><w:t>The train </w:t></w:r><w:del><w:r><w:delText>left</w:delText></w:r>"
        b"</w:del><w:ins><w:r><w:t>quit</w:t></w:r></w:ins><w:r><w:t> the sta</w:t>"
        b"<w:softHyphen/><w:t>tion.</w:t></w:r></w:p>"
    )
    document = read(docx_with(body))
    assert where(document, "The train quit the station.") == ["paragraph 1"]
    assert where(document, "The train left the station.") == ["paragraph 1, before tracked changes"]


def test_word_gives_its_comments_and_footers(read):
    def finish(document):
        document.add_comment(document.paragraphs[0].runs, REPLY)
        document.sections[0].footer.paragraphs[0].text = PLAIN

    document = read(word([OTHER], finish))
    assert (where(document), where(document, PLAIN)) == (["comments"], ["footer"])


def packaged(name, data):
    header = b"\0\0\0\0\2\0%b\0C:\\%b\0\0\0\3\0\2\0\0\0t\0" % (name, name)
    return compound({"\1Ole10Native": header + len(data).to_bytes(4, "little") + data})


@pytest.mark.parametrize(
    ("contents", "inner"),
    [
        (excel([REPLY]), ", sheet 'Replies', cell B1"),
        (compound({"Package": word([REPLY])}), ", paragraph 1"),
        (packaged(b"a.txt", REPLY.encode()), ""),
    ],
    ids=["workbook", "document", "any file"],
)
def test_an_embedded_object_is_read(read, contents, inner):
    data = linked(word([OTHER]), "oleObject", "word/embeddings/a.bin", contents)
    assert where(read(data)) == [f"object 'a.bin'{inner}"]


def test_a_part_that_nothing_links_to_is_read_or_listed(read):
    parts = {"customXml/a.xml": f"<a>{PLAIN}</a>", "word/vbaProject.bin": "x", "a.bin": bytes(99)}
    document = read(as_zip(unzipped(word([OTHER])) | parts))
    assert where(document, PLAIN) == ["part 'customXml/a.xml'"]
    assert set(unread(document)) == {"part 'word/vbaProject.bin'", "part 'a.bin'"}


def test_damaged_xml_keeps_the_text_before_it_and_says_so(read):
    document = read(changed(word([REPLY, OTHER]), "word/document.xml", b"Please", b"<<"))
    assert where(document) == ["paragraph 1"]
    assert "damaged" in document.unread[0].reason


def test_xml_cannot_have_another_file_read(read, tmp_path):
    (secret := tmp_path / "secret.txt").write_text("zanzibar")
    declared = f'<!DOCTYPE d [<!ENTITY e SYSTEM "{secret.as_uri()}">]><w:document'.encode()
    data = changed(word([REPLY, "Name"]), "word/document.xml", b"<w:document", declared)
    document = read(changed(data, "word/document.xml", b">Name<", b">&e;<"))
    assert where(document) == ["paragraph 1"]
    assert "zanzibar" not in document.text


@pytest.mark.parametrize(
    ("stream", "advice"),
    [("EncryptedPackage", "without the password"), ("Book", "Save it as .xlsx")],
)
def test_an_office_file_that_cannot_be_read_says_how_to_save_it(read, stream, advice):
    with pytest.raises(InputError, match=advice):
        read(compound({stream: b"x"}))


def test_excel_gives_hidden_sheets_comments_and_formulas(read):
    def finish(sheet):
        sheet.sheet_state = "veryHidden"
        sheet["B1"].comment = Comment(PLAIN, "Ada")
        sheet["D9"] = f'=IF(A1, "{OTHER}", "")'

    document = read(excel([REPLY], finish))
    assert where(document) == ["sheet 'Replies', cell B1"]
    assert where(document, PLAIN) == ["sheet 'Replies', comments"]
    assert where(document, OTHER) == ["sheet 'Replies', cell D9, formula"]
    assert document.notes == (f"Sheet 'Replies': {NO_NUMBERS}",)


def test_excel_is_read_past_the_size_that_it_states(read):
    data = changed(excel([OTHER, REPLY]), "xl/worksheets/sheet2.xml", b'"A1:B2"', b'"A1"')
    assert where(read(data)) == ["sheet 'Replies', cell B2"]


def test_a_workbook_with_damaged_styles_still_gives_its_text(read):
    document = read(as_zip(unzipped(excel([REPLY])) | {"xl/styles.xml": "<"}))
    assert len(where(document)) == 1


def test_one_damaged_sheet_does_not_lose_the_others(read):
    workbook = openpyxl.load_workbook(io.BytesIO(excel([REPLY])))
    workbook["Sheet"]["A1"] = OTHER
    data = changed(
        saved(workbook.save), "xl/worksheets/sheet1.xml", b"<sheetData>", b"<sheetData><"
    )
    document = read(data)
    assert where(document) == ["sheet 'Replies', cell B1"]
    assert list(unread(document)) == ["sheet 'Sheet'"]


def test_a_slide_gives_its_notes_tables_and_groups(read):
    def finish(slide):
        box = [Inches(1)] * 4
        slide.notes_slide.notes_text_frame.text = REPLY
        slide.shapes.add_table(1, 1, *box).table.cell(0, 0).text = PLAIN
        slide.shapes.add_group_shape().shapes.add_textbox(*box).text = OTHER

    document = read(powerpoint(["One", "Two"], finish))
    assert where(document) == ["slide 2, notes"]
    assert where(document, PLAIN) == where(document, OTHER) == ["slide 2"]
    assert "Click to edit" not in document.text


def test_a_missing_slide_is_listed_and_the_others_keep_their_numbers(read):
    parts = unzipped(powerpoint([OTHER, REPLY]))
    del parts["ppt/slides/slide1.xml"]
    document = read(as_zip(parts))
    assert (where(document), list(unread(document))) == (["slide 2"], ["slide 1"])


def test_opendocument_keeps_notes_and_deletions_out_of_the_sentence(read):
    body = (
        f"<text:tracked-changes><text:deletion><text:p>{OTHER}</text:p></text:deletion>"
        "</text:tracked-changes><text:p>One<text:note><text:note-citation>1</text:note-citation>"
        f"<text:note-body><text:p>{PLAIN}</text:p></text:note-body></text:note>"
        '<text:s text:c="2"/><text:span>sen</text:span>tence.</text:p>'
    )
    document = read(opendocument("text", body))
    assert document.text.startswith("One  sentence.\n")
    assert where(document, PLAIN) == ["paragraph 1, footnote"]
    assert where(document, OTHER) == ["tracked deletion"]


def test_an_encrypted_opendocument_file_is_refused(read):
    manifest = {"META-INF/manifest.xml": "<m><encryption-data/></m>"}
    with pytest.raises(InputError, match="without the password"):
        read(opendocument("text", "", **manifest))


def test_a_chapter_that_cannot_be_read_is_listed(read):
    parts = unzipped(epub([OTHER, REPLY])) | {"book/text/ch 1.xhtml": bytes(range(256))}
    document = read(as_zip(parts))
    assert where(document) == ["chapter 'ch 2.xhtml'"]
    assert list(unread(document)) == ["chapter 'ch 1.xhtml'"]


@pytest.mark.parametrize(
    ("group", "place"),
    [
        (r"{\footnote %s}", "footnote"),
        (r"{\headerr %s\par}", "header"),
        (r"{\*\annotation %s}", "comment"),
        (r"{\shp{\*\shpinst{\sp{\sn x}{\sv 1}}{\shptxt %s}}}", "text box"),
        (r'{\field{\*\fldinst HYPERLINK "a"}{\fldrslt %s}}', "the text itself"),
        (r"\trowd\cellx9\intbl %s\cell\row", "the text itself"),
    ],
)
def test_rtf_gives_the_text_beside_its_body(read, group, place):
    document = read(rtf([OTHER], group % rtf_text(REPLY) + r"{\footer end}"))
    assert where(document) == [place]
    assert document.reading.complete


def test_rtf_is_decoded_by_its_fonts_and_code_page(read):
    fonts = rb"{\rtf1\ansi\ansicpg1252{\fonttbl{\f0\fcharset0 A;}{\f1\fcharset204 B;}}"
    data = fonts + rb"\f0 caf\'e9 {\f1 \'e4\'e0} \u-10179?\u-8704? sta\-tion}"
    assert read(data).text.replace("\xad", "") == "café да 😀 station"


def test_rtf_that_is_cut_short_says_so(read):
    document = read(rtf([REPLY, OTHER])[:-30])
    assert where(document) == []
    assert "cut short" in document.unread[0].reason


IDS = b"".join(b"\x1a\x08\x0a\x02%d\x12\x02p%d" % (at, at % 10) for at in range(10, 40))


@pytest.mark.parametrize("name", ["word/metadata", "word/commentsmeta0", "word/toolbars.bin"])
def test_a_programs_own_binary_data_leaves_the_reading_complete(read, name):
    document = read(linked(word([REPLY]), "metadata", name, IDS))
    assert document.reading.complete
    assert "no text in it" in document.notes[0]


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("word/metadata", IDS + PLAIN.encode()),
        ("word/metadata", IDS + REPLIES["hindi"].encode()),
        ("word/metadata", IDS + REPLIES["chinese"].encode("utf-16-le") + IDS),
        ("word/toolbars.bin", IDS + zlib.compress(PLAIN.encode())),
        ("word/media/a.bin", IDS),
    ],
    ids=["english", "hindi", "utf-16", "packed", "picture"],
)
def test_binary_data_that_may_hold_text_is_listed(read, name, data):
    assert len(read(linked(word([REPLY]), "metadata", name, data)).unread) == 1
