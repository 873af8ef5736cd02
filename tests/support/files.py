"""One text, saved as people save it."""

import html
import io
import tarfile
import textwrap
import zipfile
from email.message import EmailMessage

import docx
from PIL import Image, ImageDraw, ImageFont
from reportlab.pdfgen.canvas import Canvas


def saved(save):
    """The bytes that ``save`` writes to the file that it is given."""
    buffer = io.BytesIO()
    save(buffer)
    return buffer.getvalue()


def as_zip(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, contents in members.items():
            archive.writestr(zipfile.ZipInfo(name), contents, zipfile.ZIP_DEFLATED, 1)
    return buffer.getvalue()


def unzipped(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def as_tar(members, compression=""):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=f"w:{compression}") as archive:
        for name, contents in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(contents)
            archive.addfile(entry, io.BytesIO(contents))
    return buffer.getvalue()


def picture(text, ink="black", paper="white", mode="RGB"):
    """A small one, since OCR takes time by the pixel."""
    lines = textwrap.wrap(text, 40)
    image = Image.new(mode, (460, 20 + 30 * len(lines)), paper)
    font = ImageFont.load_default(20)
    ImageDraw.Draw(image).multiline_text((10, 10), "\n".join(lines), ink, font, spacing=10)
    return image


def as_image(image, kind="PNG", **options):
    return saved(lambda file: image.save(file, kind, **options))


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


def docx_with(xml):
    """An empty Word file, with this XML at the start of its body."""
    parts, part = unzipped(as_docx("")), "word/document.xml"
    return as_zip(parts | {part: parts[part].replace(b"<w:body>", b"<w:body>" + xml)})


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
