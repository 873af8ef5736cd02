import io
import re

import pypdf
import pytest
from pypdf.annotations import FreeText, Highlight, Text
from pypdf.generic import (
    ArrayObject,
    DecodedStreamObject,
    DictionaryObject,
    NameObject,
    TextStringObject,
)

from bimark_provenance import InputError
from bimark_provenance.text.hyphens import rejoin
from tests.support.browser import chromium
from tests.support.files import saved
from tests.support.long_files import pdf
from tests.support.office_files import word
from tests.support.reading import OTHER, PLAIN, REPLY, unread, where

BOX = (50, 50, 400, 200)


def edited(edit, texts=(OTHER, PLAIN)):
    writer = pypdf.PdfWriter(clone_from=io.BytesIO(pdf(texts)))
    edit(writer)
    return saved(writer.write)


def dictionary(**entries):
    return DictionaryObject({NameObject(f"/{key}"): value for key, value in entries.items()})


def stream(data):
    contents = DecodedStreamObject()
    contents.set_data(data)
    return contents.flate_encode()


def test_a_form_field_is_read_once(read):
    def finish(canvas):
        canvas.acroForm.textfield(name="Answer", value=PLAIN, maxlen=999)

    document = read(pdf([OTHER, OTHER], finish))
    assert where(document, PLAIN) == ["page 2, form field 'Answer'"]
    assert document.text.count("train") == 1


def test_a_field_that_keeps_only_its_picture_is_listed(read):
    def edit(writer):
        for page, text in enumerate(("Send", PLAIN)):
            drawing = dictionary(N=writer._add_object(stream(f"BT ({text}) Tj ET".encode())))
            writer.add_annotation(page, dictionary(Subtype=NameObject("/Widget"), AP=drawing))

    assert list(unread(read(edited(edit)))) == ["page 2, form field"]


def test_a_field_on_no_page_and_an_xfa_form_are_read(read):
    def edit(writer):
        field = dictionary(T=TextStringObject("Lost"), V=TextStringObject(REPLY))
        packet = writer._add_object(stream(f"<data><answer>{PLAIN}</answer></data>".encode()))
        writer.root_object.update(
            dictionary(AcroForm=dictionary(Fields=ArrayObject([field]), XFA=packet))
        )

    document = read(edited(edit, [OTHER]))
    assert (where(document), where(document, PLAIN)) == (["form field 'Lost'"], ["XFA form"])


@pytest.mark.parametrize("kind", ["note", "box", "highlight"])
def test_an_annotation_is_read(read, kind):
    annotation = {
        "note": Text(rect=BOX, text=REPLY),
        "box": FreeText(rect=BOX, text=REPLY),
        "highlight": Highlight(rect=BOX, quad_points=ArrayObject()),
    }[kind]
    annotation.update(dictionary(Contents=TextStringObject(REPLY)))
    document = read(edited(lambda writer: writer.add_annotation(1, annotation)))
    assert where(document) == ["page 2, annotation"]


def test_attachments_are_read_and_a_bad_one_is_listed(read):
    def edit(writer):
        writer.add_attachment("a.pdf", b"%PDF-")
        writer.add_attachment("b.docx", word([REPLY]))

    document = read(edited(edit))
    assert where(document) == ["attachment 'b.docx', paragraph 1"]
    assert unread(document) == {"attachment 'a.pdf'": "It is a corrupt PDF."}


def test_a_file_that_is_pinned_to_a_page_is_read(read):
    def edit(writer):
        contents = dictionary(F=writer._add_object(stream(REPLY.encode())))
        file = dictionary(F=TextStringObject("a.txt"), EF=contents)
        writer.add_annotation(0, dictionary(Subtype=NameObject("/FileAttachment"), FS=file))

    assert where(read(edited(edit))) == ["page 1, attachment 'a.txt'"]


def test_a_pdf_that_only_forbids_copying_is_read(read):
    def edit(writer):
        writer.add_annotation(0, Text(rect=BOX, text=REPLY))
        writer.encrypt("", "owner", permissions_flag=0, algorithm="AES-128")

    document = read(edited(edit))
    assert (where(document, PLAIN), where(document)) == (["page 2"], ["page 1, annotation"])


def test_a_damaged_page_is_listed_and_the_others_are_read(read):
    def edit(writer):
        contents = stream(bytes(range(256)))
        contents._data = contents._data[:-40]
        writer.pages[1].replace_contents(contents)

    document = read(edited(edit, [OTHER, PLAIN, REPLY]))
    assert (document.reading.read, list(unread(document))) == (("page 1", "page 3"), ["page 2"])


def test_contents_that_expand_too_far_are_refused(read):
    def edit(writer):
        contents = writer._add_object(stream(b" " * 2**20))
        writer.pages[0][NameObject("/Contents")] = ArrayObject([contents] * 101)

    with pytest.raises(InputError, match="expands past the limit of 100 MiB"):
        read(edited(edit))


def test_words_that_a_pdf_splits_over_lines_are_whole_again(read):
    def finish(canvas):
        lines = canvas.beginText(50, 700)
        lines.textLines("The train left the sta-\ntion a little af-\nter nine and no-\nbody knew")
        canvas.drawText(lines)

    assert where(read(pdf([""], finish)), PLAIN.partition(" where")[0]) == ["page 1"]


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("the sta\u00ad\ntion", "the station"),
        ("the sta\u2010\ntion", "the station"),
        ("one station, one sta-\ntion", "one station, one station"),
        ("a well-\nknown tale", "a well-\nknown tale"),
        ("a long-term, long-\nterm a\u00ad\nim", "a long-term, long-\nterm aim"),
        ("pages 3-\n4 of Anglo\u2010\nSaxon", "pages 3-\n4 of Anglo\u2010\nSaxon"),
    ],
)
def test_only_a_hyphen_that_split_a_word_is_removed(printed, expected):
    assert rejoin(printed) == expected


def test_letters_that_are_set_apart_still_make_words(read):
    def finish(canvas):
        left = 50
        for letter in PLAIN:  # Each by itself, and with no spaces, as browsers print them.
            canvas.drawString(left, 700, letter.strip())
            left += canvas.stringWidth(letter) + 2.5

    assert where(read(pdf([""], finish)), PLAIN) == ["page 1"]


def test_a_page_with_soft_hyphens_that_a_browser_printed_gives_whole_words(read):
    text = f"{PLAIN} {OTHER} " * 6
    hyphenated = re.sub(r"(?<=[a-z]{2})(?=[a-z]{2})", "&shy;", text)
    with chromium() as browser:
        page = browser.new_page()
        page.set_content(f'<p style="width: 150px">{hyphenated}</p>')
        # With a header and a footer, PDFium takes a narrow column for vertical writing.
        printed = page.pdf(display_header_footer=True, margin={"top": "2cm", "bottom": "2cm"})
    assert where(read(printed), text.strip()) == ["page 1"]


@pytest.mark.parametrize("degrees", [90, 180, 270])
def test_text_that_is_set_on_its_side_is_read_in_order(read, degrees):
    def finish(canvas):
        canvas.translate(300, 400)
        canvas.rotate(degrees)
        for row in range(8):
            for left, half in ((-200, f"Line {row} starts here "), (-95, "and ends here.")):
                canvas.drawString(left, -15 * row, half)

    text = " ".join(f"Line {row} starts here and ends here." for row in range(8))
    assert where(read(pdf([""], finish)), text) == ["page 1"]
