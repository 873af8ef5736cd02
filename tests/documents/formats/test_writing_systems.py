"""Right-to-left, Indic and CJK text in every reader, and ruby in those that can hold it."""

import gzip
import io
import json
import os
import re
import subprocess
import textwrap
from html import escape

import pytest
from pypdf import PdfWriter
from pypdf.generic import ArrayObject, DecodedStreamObject, DictionaryObject, NameObject
from pypdf.generic import NumberObject as Number

from bimark_provenance.documents.reader import read_document
from bimark_provenance.text.words import Words
from tests.support import office_files
from tests.support.browser import chromium
from tests.support.compound import compound, outlook
from tests.support.files import as_mail, as_zip, docx_with, unzipped
from tests.support.languages import REPLIES
from tests.support.long_files import LONG
from tests.support.reading import OTHER, unread, where

JAPANESE = REPLIES["japanese"]


def holds(document, text):
    """Whether all of a text's words are there in a row, as an audit counts words."""
    return b" ".join(Words(text).folded) in b" ".join(Words(document.text).folded)


def calendar(text):
    line = b"DESCRIPTION:" + text.replace(",", "\\,").encode()
    folded = b"\r\n ".join(line[at : at + 74] for at in range(0, len(line), 74))
    return b"BEGIN:VCALENDAR\r\n%b\r\nEND:VCALENDAR\r\n" % folded


FORMATS = {
    **{name: lambda text, name=name: LONG[name]([OTHER, text]) for name in LONG},
    "a.srt": lambda text: f"1\n00:00:01,000 --> 00:00:02,000\n{text}\n".encode(),
    "a.txt": str.encode,
    "utf-16.txt": lambda text: text.encode("utf-16"),
    "utf-16-unmarked.txt": lambda text: text.encode("utf-16-le"),
    "a.txt.gz": lambda text: gzip.compress(text.encode()),
    "a.log": lambda text: f"INFO reply={json.dumps(text)}\n".encode(),
    "script.html": lambda text: f"<html><script>show({json.dumps(text)})</script>".encode(),
    "entities.html": lambda text: f"<html><p>{text}".encode("ascii", "xmlcharrefreplace"),
    "html.eml": lambda text: as_mail(f"<p>{text}</p>", "html", cte="base64"),
    "a.emlx": lambda text: b"1\n" + as_mail(text, cte="base64"),
    "html.msg": lambda text: compound(outlook(html=f"<p>{text}</p>".encode())),
    "a.ics": calendar,
}
del FORMATS["a.pdf"]  # Its font has only Latin letters.


@pytest.mark.parametrize("name", FORMATS)
def test_every_reader_reads_every_script(read, name):
    documents = {language: read(FORMATS[name](text), name) for language, text in REPLIES.items()}
    assert [it for it, text in REPLIES.items() if text not in documents[it].text] == []
    assert [it for it in REPLIES if documents[it].unread] == []


@pytest.mark.parametrize(
    ("language", "page", "charset"),
    [("japanese", 932, 128), ("traditional chinese", 950, 136), ("arabic", 1256, 178)],
)
def test_rtf_in_a_code_page_is_read_as_wordpad_writes_it(read, language, page, charset):
    escapes = {byte: f"\\'{byte:02x}" for byte in range(128, 256)}
    escapes |= {byte: f"\\{chr(byte)}" for byte in b"\\{}"}
    body = "".join(escapes.get(byte, chr(byte)) for byte in REPLIES[language].encode(f"cp{page}"))
    data = f"{{\\rtf1\\ansi\\ansicpg{page}{{\\fonttbl{{\\f0\\fcharset{charset} A;}}}}\\f0 {body}}}"
    assert read(data.encode()).text == REPLIES[language]


def with_ruby(form, plain="{}"):
    parts = enumerate(re.split("([\u4e00-\u9fff]+)", JAPANESE))
    return "".join((form if at % 2 else plain).format(part, "よみ") for at, part in parts)


def epub_with(markup):
    parts = unzipped(office_files.epub([""]))
    return as_zip(parts | {"book/text/ch 1.xhtml": f"<html><p>{markup}</p></html>"})


def excel_with_ruby():
    parts, name = unzipped(office_files.excel([JAPANESE])), "xl/sharedStrings.xml"
    name = name if name in parts else "xl/worksheets/sheet2.xml"
    reading = '</t><rPh sb="0" eb="1"><t>フル</t></rPh>'.encode()
    return as_zip(parts | {name: parts[name].replace(b"</t>", reading)})


HTML = with_ruby("<ruby>{}<rt>{}</rt></ruby>")
RUN = '<w:r><w:t xml:space="preserve">{}</w:t></w:r>'
EQUATION = 'EQ \\* jc2 \\* "Font:MS Mincho" \\* hps10 \\o\\ad(\\s\\up 9({1}),{0})'
RTF_FIELD = "{{\\field{{\\*\\fldinst {{" + EQUATION.replace("\\", "\\\\") + "}}}}{{\\fldrslt}}}}"
WORD_FIELD = (
    f'<w:r><w:fldChar w:fldCharType="begin"/></w:r><w:r><w:instrText>{EQUATION}</w:instrText></w:r>'
    '<w:r><w:fldChar w:fldCharType="end"/></w:r>'
)
WORD_RUBY = (
    f"<w:r><w:ruby><w:rubyPr/><w:rt>{RUN.format('{1}')}</w:rt>"
    f"<w:rubyBase>{RUN.format('{0}')}</w:rubyBase></w:ruby></w:r>"
)
ODF = with_ruby(
    "<text:ruby><text:ruby-base>{}</text:ruby-base><text:ruby-text>{}</text:ruby-text></text:ruby>"
)
RUBY = {
    "html": lambda: f"<html><p>{HTML}",
    "html with brackets": lambda: (
        "<html>" + with_ruby("<ruby><rb>{}</rb><rp>(</rp><rt><b>{}</b></rt><rp>)</rp></ruby>")
    ),
    "html left open": lambda: "<html>" + with_ruby("<ruby><rb>{}<rp>(<rt>{}<rp>)</ruby>"),
    "json": lambda: json.dumps([{"role": "user", "content": HTML}]),
    "xml": lambda: f'<?xml version="1.0"?><p>{HTML}</p>',
    "vtt": lambda: f"WEBVTT\n\n00:01.000 --> 00:02.000\n{HTML}\n",
    "epub": lambda: epub_with(HTML),
    "docx": lambda: docx_with(f"<w:p>{with_ruby(WORD_RUBY, RUN)}</w:p>".encode()),
    "docx field": lambda: docx_with(f"<w:p>{with_ruby(WORD_FIELD, RUN)}</w:p>".encode()),
    "odt": lambda: office_files.opendocument("text", f"<text:p>{ODF}</text:p>"),
    "xlsx": excel_with_ruby,
    "rtf": lambda: office_files.rtf(
        [], re.sub("[^ -~]", lambda it: office_files.rtf_text(it[0]), with_ruby(RTF_FIELD))
    ),
    "copied": lambda: with_ruby("{}（{}）"),
    "aozora": lambda: with_ruby("｜{}《{}》"),
}


@pytest.mark.parametrize("kind", RUBY)
def test_ruby_does_not_cut_up_its_sentence(read, kind):
    data = RUBY[kind]()
    document = read(data if isinstance(data, bytes) else data.encode())
    assert JAPANESE in document.text
    assert document.reading.complete


def test_a_reply_that_is_written_as_ruby_is_still_read(read):
    assert where(read(f"<html><ruby>字<rt>{OTHER}</rt></ruby>".encode()), OTHER) == ["ruby"]


@pytest.fixture(scope="module")
def printed():
    try:
        fonts = subprocess.run(["fc-list"], capture_output=True, check=False).stdout
    except OSError:
        fonts = b""
    if not (b"Noto Sans Tamil" in fonts and b"Noto Sans CJK" in fonts) and not os.environ.get("CI"):
        pytest.skip("Printing other scripts needs the Noto fonts.")
    with chromium() as browser:
        page = browser.new_page()

        def print_page(markup, style="", *, as_picture=False):
            page.set_content(f'<p style="margin: 60px; word-break: keep-all; {style}">{markup}</p>')
            return page.locator("p").screenshot() if as_picture else page.pdf()

        yield print_page


@pytest.mark.parametrize(
    ("language", "style"),
    [
        *((language, "") for language in REPLIES),
        *((language, "direction: rtl") for language in ("arabic", "persian", "hebrew")),
        (
            "arabic",
            "direction: rtl; font-family: Noto Naskh Arabic; columns: 2",
        ),
        ("hindi", "columns: 2; text-align: justify"),
    ],
)
def test_a_page_that_a_browser_printed_is_read_word_for_word(read, printed, language, style):
    document = read(printed(escape(REPLIES[language]), style))
    assert holds(document, REPLIES[language]), document.text
    assert document.reading.complete


def test_printed_ruby_does_not_cut_up_its_sentence(read, printed):
    assert holds(read(printed(HTML)), JAPANESE)


def test_a_picture_of_a_script_is_read_or_listed(printed):
    pytest.importorskip("rapidocr")
    style, languages = (
        "width: 600px; padding: 10px; font-size: 20px",
        ("japanese", "hindi", "arabic"),
    )
    pictures = {it: printed(REPLIES[it][:150], style, as_picture=True) for it in languages}
    document = read_document(as_zip(pictures))
    assert holds(document, JAPANESE[:15])
    assert list(unread(document)) == ["file 'hindi'", "file 'arabic'"]


def drawn(lines, from_right=False):
    """A PDF with no ActualText. Each line is the letters of its glyphs, from left to right."""
    codes = {text: at for at, text in enumerate(sorted(set().union(*lines) - {" "}), start=33)}
    codes[" "] = 32
    writer = PdfWriter()

    def stream(source):
        made = DecodedStreamObject()
        made.set_data(source.encode())
        return writer._add_object(made)

    def entries(**values):
        return DictionaryObject({NameObject(f"/{key}"): it for key, it in values.items()})

    pairs = "".join(f"<{c:02x}> <{text.encode('utf-16-be').hex()}>\n" for text, c in codes.items())
    font = entries(
        Type=NameObject("/Font"),
        Subtype=NameObject("/Type1"),
        BaseFont=NameObject("/Courier"),
        FirstChar=Number(32),
        LastChar=Number(126),
        Widths=ArrayObject([Number(600)] * 95),
        ToUnicode=stream(f"begincmap {len(codes)} beginbfchar\n{pairs}endbfchar endcmap"),
    )
    shown = (
        f"1 0 0 1 {20 + 6 * at} {700 - 20 * row} Tm <{codes[text]:02x}> Tj"
        for row, line in enumerate(lines)
        for at, text in list(enumerate(line))[:: -1 if from_right else 1]
    )
    contents = stream(f"BT /F 10 Tf {' '.join(shown)} ET")
    page = writer.add_blank_page(612, 792)
    page.update(entries(Resources=entries(Font=entries(F=font)), Contents=contents))
    writer.write(file := io.BytesIO())
    return file.getvalue()


ARABIC = "أعلنت إدارة المحطة أن الرحلات الصباحية لا تتأثر خلال 14 يوما على Rail Pass فقط"


@pytest.mark.parametrize("from_right", [False, True])
def test_arabic_is_read_whichever_side_it_is_drawn_from(read, from_right):
    units = re.findall("Rail Pass|14|لا|لمح|.", ARABIC)[::-1]
    line = [part for unit in units for part in (unit if unit.isascii() else [unit])]
    assert read(drawn([line], from_right)).text == ARABIC


def test_shaped_and_stretched_arabic_is_read_as_plain_letters(read):
    line = list("ﺃﻋﻠﻨــﺖ ﺇﺩﺍﺭﺓ ﺍﻟﻤﺤﻄﺔ ﺧﻼﻝ"[::-1])
    assert holds(read(drawn([line])), "أعلنت إدارة المحطة خلال")


def test_hebrew_that_was_drawn_from_the_wrong_side_is_read(read):
    lines = [list(line) for line in textwrap.wrap(REPLIES["hebrew"], 80)]
    assert holds(read(drawn(lines)), REPLIES["hebrew"])


def test_a_vowel_that_is_drawn_before_its_consonant_is_put_after_it(read):
    text = "किसान ने दिन में स्थित खिड़की से टिकट लिया"
    assert read(drawn([list(re.sub("((?:.्)?.)ि", r"ि\1", text))])).text == text


def test_a_font_that_gives_the_wrong_letters_is_listed(read):
    lines = [list(line) for line in textwrap.wrap(REPLIES["hindi"].replace("क", "कि"), 80)]
    assert list(unread(read(drawn(lines)))) == ["page 1, some of its text"]
