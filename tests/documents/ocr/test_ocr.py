import base64
import io

import pytest
from PIL import Image, ImageDraw, ImageFont
from reportlab.lib.utils import ImageReader

from bimark_provenance import InputError, read_document
from bimark_provenance.documents import advice, limits
from bimark_provenance.documents.ocr import reader as ocr_reader
from bimark_provenance.documents.ocr.layout import Line, in_reading_order
from bimark_provenance.documents.reader import Reader
from tests.support.files import as_image, as_mail, as_zip, picture
from tests.support.long_files import pdf
from tests.support.office_files import excel, odt, opendocument, powerpoint, rtf, word
from tests.support.reading import OTHER, PLAIN, unread, where

PNG = as_image(picture(PLAIN))


def scan(*texts):
    def finish(canvas):
        canvas.drawImage(ImageReader(io.BytesIO(PNG)), 50, 400, 230, 55)

    return pdf(texts, finish)


def in_a_sheet(sheet):
    from openpyxl.drawing.image import Image

    sheet.add_image(Image(io.BytesIO(PNG)))


HOLDERS = {
    "page 2, pictures": lambda: scan(OTHER, "ACME-000123"),
    "image 'image1.png'": lambda: word([OTHER], lambda file: file.add_picture(io.BytesIO(PNG))),
    "slide 1, image 'image1.png'": lambda: powerpoint(
        [OTHER], lambda slide: slide.shapes.add_picture(io.BytesIO(PNG), 0, 0)
    ),
    "sheet 'Replies', drawing, image 'image1.png'": lambda: excel([OTHER], in_a_sheet),
    "image 'a.png'": lambda: opendocument(
        "text", f"<text:p>{OTHER}</text:p>", **{"Pictures/a.png": PNG}
    ),
    "image 1": lambda: rtf([OTHER], f"{{\\pict\\pngblip\\picw460 {PNG.hex()}}}"),
    "attachment 'a.png'": lambda: as_mail(OTHER, attachment=("a.png", PNG)),
    "embedded file 1": lambda: (
        b'<html>Words.<img src="data:image/png;base64,%b">' % base64.b64encode(PNG)
    ),
}


@pytest.fixture(scope="module")
def recognise():
    with Reader() as reader:
        yield reader.read


@pytest.fixture(scope="module")
def without_ocr():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ocr_reader, "find_spec", lambda name: None)
        reader = Reader()
    with reader:
        yield reader.read


IMAGES = {
    "dark": lambda: as_image(picture(PLAIN, "#eee", "#222"), "JPEG"),
    "white on nothing": lambda: as_image(picture(PLAIN, "white", (0, 0, 0, 0), "RGBA")),
    "on its side": lambda: as_image(picture(PLAIN).rotate(90, expand=True), "WEBP"),
    "upside down": lambda: as_image(picture(PLAIN).rotate(180)),
}


@pytest.mark.parametrize("kind", IMAGES)
def test_a_screenshot_is_read(recognise, kind):
    document = recognise(IMAGES[kind]())
    assert (where(document, PLAIN), document.unread) == (["read by OCR"], ())
    assert "OCR can misread" in document.notes[0]


def test_small_text_on_a_very_wide_screen_is_read(recognise):
    screen = Image.new("RGB", (3840, 200), "white")
    screen.paste(picture(PLAIN).resize((345, 82)), (1700, 60))
    assert where(recognise(as_image(screen)), PLAIN) == ["read by OCR"]


def test_a_long_screenshot_loses_and_repeats_no_line_where_it_is_cut(recognise):
    screen = Image.new("RGB", (1000, 2100), "white")
    screen.paste(picture(PLAIN), (20, 1830))
    assert recognise(as_image(screen)).text.split() == PLAIN.split()


def test_each_page_of_a_fax_is_read(recognise):
    pages = {"save_all": True, "append_images": [picture(PLAIN, mode="L")]}
    document = recognise(as_image(picture("Cover sheet", mode="L"), "TIFF", **pages))
    assert where(document, PLAIN) == ["page 2, read by OCR"]


@pytest.mark.parametrize("place", ["page 2, pictures", "image 'image1.png'"])
def test_a_picture_in_a_pdf_or_a_word_file_is_read(recognise, place):
    document = recognise(HOLDERS[place]())
    assert (where(document, PLAIN), document.unread) == ([f"{place}, read by OCR"], ())
    assert document.text.count("Friday") == 1


@pytest.mark.parametrize("place", HOLDERS)
def test_without_ocr_a_picture_is_listed_with_what_to_install(without_ocr, place):
    assert unread(without_ocr(HOLDERS[place]())) == {place: advice.NO_OCR["not_installed"]}


@pytest.mark.parametrize("data", [PNG, scan("")], ids=["screenshot", "scan"])
def test_without_ocr_a_file_of_pictures_is_refused_with_what_to_install(without_ocr, data):
    with pytest.raises(InputError, match=r"pip install 'bimark-provenance\[ocr\]'"):
        without_ocr(data)


def test_an_icon_is_noted_but_does_not_make_the_reading_incomplete(read):
    document = read(as_mail(OTHER, attachment=("a.png", as_image(Image.new("1", (32, 32))))))
    assert document.reading.complete
    assert "too small" in document.notes[0]


def test_an_image_past_the_limit_is_refused_before_it_is_unpacked(read):
    with pytest.raises(InputError, match="limit of 50,000,000 pixels"):
        read(as_image(Image.new("1", (8000, 7000))))


def test_a_damaged_picture_does_not_lose_the_text(recognise):
    document = recognise(as_zip({"a.png": PNG[:-900], "b.odt": odt([OTHER])}))
    assert unread(document) == {"file 'a.png'": "It is a corrupt image."}


def test_images_past_the_limit_on_their_number_are_listed(recognise, monkeypatch):
    monkeypatch.setattr(ocr_reader, "MAX_IMAGES", 1)
    document = recognise(as_zip({"a": PNG, "same": PNG, "b": as_image(picture(OTHER))}))
    assert unread(document) == {"file 'b'": limits.TOO_MANY_IMAGES}


def test_a_bad_setting_is_named(recognise, monkeypatch, tmp_path):
    monkeypatch.setenv("BIMARK_OCR_MODEL", str(tmp_path / "missing.onnx"))
    with pytest.raises(InputError, match="BIMARK_OCR_MODEL must be the path"):
        recognise(PNG)
    monkeypatch.setenv("BIMARK_OCR", "maybe")
    with pytest.raises(InputError, match="BIMARK_OCR must be 'on' or 'off'"):
        read_document(PNG)


@pytest.mark.parametrize("slope", [0, 0.04])
def test_columns_are_read_one_after_another_even_on_a_crooked_scan(slope):
    def line(text, centre, middle, width):
        return Line(text, 1, centre - slope * middle, middle + slope * centre, width, 20, slope)

    lines = [line("title", 500, 20, 700)]
    for row in range(4):
        lines += [
            line(f"{side}{row}", x, 100 + 25 * row, 400) for side, x in [("b", 730), ("a", 270)]
        ]
    assert in_reading_order(lines) == "title\n\na0\na1\na2\na3\n\nb0\nb1\nb2\nb3"


def test_columns_with_a_narrow_gutter_are_not_run_together(recognise):
    image, font = Image.new("L", (500, 150), 255), ImageFont.load_default(20)
    left = [
        "The train left the old",
        "station after nine and",
        "nobody on it could tell",
        "where it would stop.",
    ]
    right = [
        "Please find the notes",
        "of our meeting below",
        "and tell me by Friday",
        "what you think.",
    ]
    edge = 10 + max(map(font.getlength, left))
    for row, (one, other) in enumerate(zip(left, right, strict=True)):
        ImageDraw.Draw(image).text((edge, 30 + 26 * row), one, 0, font, "rs")
        ImageDraw.Draw(image).text((edge + 16, 30 + 26 * row), other, 0, font, "ls")
    assert recognise(as_image(image)).text.split() == " ".join(left + right).split()
