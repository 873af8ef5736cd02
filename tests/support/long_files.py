"""Every format that can hold many texts, made from a list of them."""

import csv
import io
import json
import random
import textwrap
from html import escape

from reportlab.pdfgen.canvas import Canvas

from tests.support import office_files
from tests.support.compound import compound, outlook
from tests.support.files import as_mail, as_tar, as_zip

_WORDS = "the train left a little after nine and nobody on board knew where it would stop".split()  # noqa: SIM905


def paragraphs(count):
    """No two are the same, so that no reader can drop one as a repeat."""
    rng = random.Random(count)
    return [f"Number {n} says {' '.join(rng.choices(_WORDS, k=50))}." for n in range(count)]


def pdf(texts, finish=lambda canvas: None):
    """One to a page. ``finish`` is given the canvas while it is on the last."""
    canvas = Canvas(io.BytesIO(), invariant=True)
    for number, text in enumerate(texts):
        if number:
            canvas.showPage()
        lines = canvas.beginText(50, 800)
        lines.textLines(textwrap.fill(text, 80))
        canvas.drawText(lines)
    finish(canvas)
    canvas.showPage()
    return canvas.getpdfdata()


def page(texts):
    return f"<!doctype html>{''.join(f'<p>{escape(text)}</p>' for text in texts)}".encode()


def mbox(texts, **options):
    separator = b"From ada@example.org Mon Jan  5 09:00:00 2026\n"
    mails = (as_mail(text, **options).replace(b"\nFrom ", b"\n>From ") for text in texts)
    return b"".join(separator + mail + b"\n" for mail in mails)


def chatgpt(texts):
    nodes = ({"author": {"role": "assistant"}, "content": {"parts": [text]}} for text in texts)
    mapping = {f"id-{number}": {"message": node} for number, node in enumerate(nodes)}
    return json.dumps([{"title": "Chat", "mapping": mapping}]).encode()


def srt(texts):
    def cue(n, text):
        time = f"{n // 3600:02}:{n // 60 % 60:02}:{n % 60:02}"
        return f"{n}\r\n{time},000 --> {time},900\r\n<i>{textwrap.fill(text, 40)}</i>\r\n\r\n"

    return "".join(cue(*numbered) for numbered in enumerate(texts, start=1)).encode()


def table(texts):
    buffer = io.StringIO()
    csv.writer(buffer).writerows([("id", "text"), *enumerate(texts)])
    return buffer.getvalue().encode()


def xml(texts):
    items = "".join(f"<item>{escape(text)}</item>" for text in texts)
    return f'<?xml version="1.0"?><items>{items}</items>'.encode()


def _files(texts):
    return {f"{number}.txt": text.encode() for number, text in enumerate(texts, start=1)}


LONG = {
    "a.html": page,
    "a.eml": lambda texts: as_mail("\n\n".join(texts), cte="quoted-printable"),
    "a.mbox": mbox,
    "a.msg": lambda texts: compound(outlook("\r\n\r\n".join(texts))),
    "a.pdf": lambda texts: pdf(_grouped(texts)),
    "a.docx": office_files.word,
    "a.xlsx": office_files.excel,
    "a.pptx": lambda texts: office_files.powerpoint(_grouped(texts)),
    "a.odt": office_files.odt,
    "a.ods": office_files.ods,
    "a.odp": office_files.odp,
    "a.epub": office_files.epub,
    "a.rtf": office_files.rtf,
    "a.json": chatgpt,
    "a.xml": xml,
    "a.srt": srt,
    "a.csv": table,
    "a.zip": lambda texts: as_zip(_files(texts)),
    "a.tgz": lambda texts: as_tar(_files(texts), "gz"),
}


def _grouped(texts):
    """A few texts get a page or a slide each, and many share them ten at a time."""
    size = 10 if len(texts) > 100 else 1
    return ["\n".join(texts[start : start + size]) for start in range(0, len(texts), size)]
