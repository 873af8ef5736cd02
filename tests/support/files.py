"""One text, saved as people save it."""

import html
import io
import textwrap
import zipfile
from email.message import EmailMessage

import docx
from reportlab.pdfgen.canvas import Canvas


def as_pdf(text, pages=1, **options):
    buffer = io.BytesIO()
    canvas = Canvas(buffer, **options)
    for _ in range(pages):
        lines = canvas.beginText(50, 780)
        lines.textLines(textwrap.fill(text, 80))
        canvas.drawText(lines)
        canvas.showPage()
    canvas.save()
    return buffer.getvalue()


def as_docx(text):
    """In a table, and cut into runs in mid-word as Word does."""
    document, buffer = docx.Document(), io.BytesIO()
    paragraph = document.add_table(1, 1).cell(0, 0).paragraphs[0]
    for start in range(0, len(text), 17):
        paragraph.add_run(text[start : start + 17])
    document.save(buffer)
    return buffer.getvalue()


def docx_with(xml, part="word/document.xml", after=b"<w:body>"):
    """An empty Word file, with this XML put into one of its parts."""
    buffer = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(as_docx(""))) as empty,
        zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name in empty.namelist():
            contents = empty.read(name)
            archive.writestr(
                name, contents.replace(after, after + xml) if name == part else contents
            )
    return buffer.getvalue()


def as_html(text):
    body = html.escape(text[:7]) + f"<b>{html.escape(text[7:20])}</b>" + html.escape(text[20:])
    return (
        f"<!DOCTYPE html><title>T</title><script>var x</script><p>\n{body.replace(' ', '  ')}</p>"
    )


def as_mail(text, subtype="plain", attachment=None, **options):
    message = EmailMessage()
    message["Subject"] = "Fwd"
    message.set_content(text, subtype=subtype, **options)
    if attachment:
        message.add_attachment(attachment[1], "application", "octet-stream", filename=attachment[0])
    return bytes(message)


SAVED = {
    "utf8.txt": str.encode,
    "bom.txt": lambda text: text.encode("utf-8-sig"),
    "utf16.txt": lambda text: text.encode("utf-16"),
    "utf16-no-bom.txt": lambda text: text.encode("utf-16-be"),
    "cp1252.txt": lambda text: text.encode("cp1252"),
    "notes.md": str.encode,
    "page.html": lambda text: as_html(text).encode(),
    "no-suffix-page": lambda text: as_html(text).encode(),
    "latin.html": lambda text: ('<meta charset="iso-8859-1">' + as_html(text)).encode("cp1252"),
    "quoted-printable.eml": lambda text: as_mail(text, cte="quoted-printable", charset="cp1252"),
    "html.eml": lambda text: as_mail(as_html(text), "html", cte="base64"),
    "attached.eml": lambda text: as_mail("", attachment=("reply.docx", as_docx(text))),
    "letter.docx": as_docx,
    "print.pdf": as_pdf,
}
