import io
import subprocess
import sys

import docx
import pytest

from bimark_provenance import InputError, read_document, read_file
from tests.support.files import SAVED, as_docx, as_mail, as_pdf, docx_with
from tests.support.processes import ROOT

TEXT = "The café’s “naïve” owner paid €5 – then left <early> & never came back to Zürich again."


@pytest.mark.parametrize("name", SAVED)
def test_every_format_gives_the_same_words(name):
    assert read_document(SAVED[name](TEXT), name).text.split() == TEXT.split()


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1251", "Вчера вечером мы долго гуляли по городу и говорили о том, что будет дальше."),
        ("cp932", "昨日の夜、私たちは長い間町を歩きながら、これからのことについて話しました。"),
        ("gb18030", "昨天晚上我们在城里走了很久，谈论了接下来会发生什么事情，然后就回家了。"),
        ("cp1252", "Zoë wrote: " + "The train left the station a little after nine. " * 4),
        ("cp1252", "Gestern Abend gingen wir über die Brücke und aßen später Käse mit Äpfeln."),
    ],
)
def test_a_legacy_code_page_is_guessed_and_the_guess_is_stated(encoding, text):
    document = read_document(text.encode(encoding) * 3)
    assert document.text == text * 3
    assert encoding in document.notes[0]
    assert read_document(text.encode(encoding), encoding=encoding).notes == ()


@pytest.mark.parametrize("line_end", [b"\r", b"\r\n", b" \t\n"])
def test_soft_line_breaks_in_mail_survive_any_line_end(line_end):
    head, _, body = SAVED["quoted-printable.eml"](TEXT).partition(b"\n\n")
    mail = head + b"\n\n" + body.replace(b"\n", line_end)
    assert read_document(mail, "a.eml").text.split() == TEXT.split()


@pytest.mark.parametrize("name", ["quoted-printable.eml", "html.eml"])
def test_mail_is_decoded_when_an_editor_has_padded_its_headers(name):
    head, gap, body = SAVED[name](TEXT).partition(b"\n\n")
    mail = head.replace(b"\n", b"  \n") + gap + body
    assert read_document(mail, name).text.split() == TEXT.split()


def test_a_text_file_keeps_its_line_ends_so_offsets_hold():
    assert read_document(b"one\r\ntwo\rthree\n", "a.txt").text == "one\r\ntwo\rthree\n"


def test_html_keeps_its_paragraphs_however_deeply_nested():
    page = b"<div>" * 3000 + b"<p>One<br>two</p><ul><li>a</li><li>b</li></ul><pre> x\n  y</pre>"
    assert read_document(page, "a.html").text == "One\ntwo\n\na\nb\n\n x\n  y"


def test_word_gives_each_visible_word_once_and_then_what_was_deleted():
    box = b"<w:txbxContent><w:p><w:r><w:t>box</w:t></w:r></w:p></w:txbxContent>"
    body = (
        b'<w:p><w:pPr><w:tabs><w:tab w:pos="9"/></w:tabs></w:pPr>'
        b"<w:r><w:t>a &amp; b</w:t><w:tab/><w:t> </w:t><w:t>c</w:t><w:br/></w:r>"
        b"<w:ins><w:r><w:t>new</w:t></w:r></w:ins>"
        b"<w:del><w:r><w:delText>old</w:delText></w:r></w:del>"
        b"<w:r><mc:AlternateContent><mc:Choice>%b</mc:Choice><mc:Fallback>%b</mc:Fallback>"
        b"</mc:AlternateContent></w:r></w:p>"
    ) % (box, box)
    document, saved = docx.Document(io.BytesIO(docx_with(body))), io.BytesIO()
    document.sections[0].header.paragraphs[0].text = "head"
    document.save(saved)
    assert read_document(saved.getvalue()).text.split("\n\n") == [
        "a & b\t c\nnew",
        "box",
        "a & b\t c\nold",
        "head",
    ]


def test_an_unreadable_attachment_is_noted_and_the_body_is_kept():
    document = read_document(as_mail(TEXT, attachment=("cut.pdf", as_pdf(TEXT)[:300])), "a.eml")
    assert document.text.strip() == TEXT
    assert document.notes == ("Not read: attachment 'cut.pdf'. It is a corrupt PDF.",)


REFUSED = {
    "blank.pdf": (lambda: as_pdf(""), "holds no text"),
    "locked.pdf": (lambda: as_pdf(TEXT, encrypt="secret"), "encrypted"),
    "cut.pdf": (lambda: as_pdf(TEXT)[:300], "corrupt"),
    "long.pdf": (lambda: as_pdf("x", pages=501), "501 pages"),
    "cut.docx": (lambda: as_docx(TEXT)[:900], "corrupt"),
    "cut.msg": (lambda: b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(500), "corrupt Outlook"),
    "bomb.docx": (lambda: docx_with(bytes(101 * 2**20)), "expands past"),
    "photo.png": (lambda: b"\x89PNG\r\n\x1a\n", "image"),
    "program": (lambda: bytes(range(256)) * 9, "binary"),
    "empty.txt": (lambda: b" \n", "no text"),
    "empty.html": (lambda: b"", "no text"),
    "wordy.txt": (lambda: b"a " * 1_000_001, "2,000,000 characters"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_an_unreadable_file_gets_a_message_that_names_the_cause(name):
    make, cause = REFUSED[name]
    with pytest.raises(InputError, match=cause):
        read_document(make(), name)


@pytest.mark.parametrize("encoding", ["klingon", "Punycode", "idna", "zlib", "utf\0"])
def test_only_an_encoding_of_files_can_be_named(encoding):
    with pytest.raises(InputError, match="not a known text encoding"):
        read_document(b"words-", encoding=encoding)


def test_a_huge_file_is_refused_without_being_read(tmp_path):
    with (tmp_path / "huge.txt").open("wb") as file:
        file.truncate(2**36)
    with pytest.raises(InputError, match="25 MiB"):
        read_file(tmp_path / "huge.txt")


def test_reading_leaves_the_callers_pypdf_logger_alone():
    script = (
        "import logging, bimark_provenance; bimark_provenance.read_document(b'<p>a', 'a.html'); "
        "assert logging.getLogger('pypdf').propagate"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
