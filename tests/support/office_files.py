"""Office files, e-books and RTF, each made from a list of texts."""

from html import escape

import docx
import openpyxl
import pptx

from tests.support.files import as_zip, saved, unzipped

_RELATIONSHIP = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
_ODF = "urn:oasis:names:tc:opendocument:xmlns"


def word(texts, finish=lambda document: None):
    document = docx.Document()
    for text in texts:
        document.add_paragraph(text)
    finish(document)
    return saved(document.save)


def linked(data, kind, name, contents, source="word/_rels/document.xml.rels"):
    """An Office file with one more part, which ``source`` links to."""
    parts, end = unzipped(data), b"</Relationships>"
    link = f'<Relationship Id="added" Type="{_RELATIONSHIP}/{kind}" Target="/{name}"/>'
    return as_zip(parts | {source: parts[source].replace(end, link.encode() + end), name: contents})


def excel(texts, finish=lambda sheet: None):
    """Down column B of the second sheet, each beside a number."""
    workbook = openpyxl.Workbook()
    sheet = workbook.create_sheet("Replies")
    for number, text in enumerate(texts):
        sheet.append([number, text])
    finish(sheet)
    return saved(workbook.save)


def powerpoint(texts, finish=lambda slide: None):
    """One to a slide. ``finish`` is given the last."""
    presentation = pptx.Presentation()
    for text in texts:
        slide = presentation.slides.add_slide(presentation.slide_layouts[1])
        slide.placeholders[1].text = text
    finish(slide)
    return saved(presentation.save)


def opendocument(kind, body, **parts):
    names = ("office", "text", "table", "draw", "presentation")
    spaces = " ".join(f'xmlns:{name}="{_ODF}:{name}:1.0"' for name in names)
    content = (
        f"<office:document-content {spaces}><office:body><office:{kind}>{body}"
        f"</office:{kind}></office:body></office:document-content>"
    )
    media_type = f"application/vnd.oasis.opendocument.{kind}"
    return as_zip({"mimetype": media_type, "content.xml": content, **parts})


def _each(template, texts):
    return "".join(template.format(f"<text:p>{escape(text)}</text:p>") for text in texts)


def odt(texts):
    return opendocument("text", _each("{}", texts))


def ods(texts):
    row = (
        '<table:table-row><table:table-cell table:number-columns-repeated="27"/>'
        "<table:table-cell>{}</table:table-cell></table:table-row>"
    )
    sheet = f'<table:table table:name="Replies">{_each(row, texts)}</table:table>'
    return opendocument("spreadsheet", sheet)


def odp(texts):
    slide = "<draw:page><draw:frame><draw:text-box>{}</draw:text-box></draw:frame></draw:page>"
    return opendocument("presentation", _each(slide, texts))


def epub(texts):
    """One to a chapter. The chapters are stored in the reverse of their order."""
    numbers = range(1, len(texts) + 1)
    items = "".join(f'<item id="c{n}" href="text/ch%20{n}.xhtml"/>' for n in numbers)
    spine = "".join(f'<itemref idref="c{n}"/>' for n in numbers)
    chapters = {
        f"book/text/ch {n}.xhtml": f"<html><head><title/></head><p>{escape(texts[n - 1])}</p>"
        for n in reversed(numbers)
    }
    container = '<container><rootfile full-path="book/book.opf"/></container>'
    listing = f"<package><manifest>{items}</manifest><spine>{spine}</spine></package>"
    parts = {"META-INF/container.xml": container, "book/book.opf": listing}
    return as_zip({"mimetype": "application/epub+zip", **parts, **chapters})


def rtf_text(text):
    units = memoryview(text.encode("utf-16-le")).cast("h")
    return "".join(chr(u) if 31 < u < 128 and chr(u) not in "\\{}" else f"\\u{u}?" for u in units)


def rtf(texts, more=""):
    body = "".join(f"{{\\pard {rtf_text(text)}\\par}}\n" for text in texts)
    return f"{{\\rtf1\\ansi\\ansicpg1252{{\\fonttbl{{\\f0 Arial;}}}}\n{body}{more}}}".encode()
