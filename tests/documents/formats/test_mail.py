import base64
import binascii
import quopri
from email.message import EmailMessage

import pytest
from compressed_rtf import compress

from tests.support.compound import compound, outlook
from tests.support.files import as_html, as_mail, as_pdf, as_zip
from tests.support.long_files import mbox
from tests.support.office_files import rtf, word
from tests.support.reading import OTHER, PLAIN, REPLY, unread, where


def mail(text=OTHER):
    message = EmailMessage()
    message.set_content(text)
    return message


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
@pytest.mark.parametrize("transfer", ["base64", "quoted-printable", "8bit"])
def test_each_message_of_a_mailbox_is_decoded(read, transfer, line_end):
    reply = f"{REPLY}\nFrom then on he stayed at home."
    document = read(mbox([OTHER, reply, PLAIN], cte=transfer).replace(b"\n", line_end))
    assert where(document, reply) == ["message 2, body"]
    assert document.reading.read == ("message 1 to message 3, body",)


def test_a_message_that_cannot_be_read_does_not_lose_the_mailbox(read):
    document = read(mbox(["\1\2\3" * 99, REPLY], cte="base64"))
    assert (where(document), list(unread(document))) == (["message 2, body"], ["message 1, body"])


def test_apple_mail_is_read_without_its_flags(read):
    message = as_mail(REPLY, cte="base64")
    flags = b'<?xml version="1.0"?>\n<plist version="1.0"><dict/></plist>\n'
    document = read(b"%-10d\n%b%b" % (len(message), message, flags))
    assert (document.text.strip(), document.unread) == (REPLY, ())
    partial = b"99\nX-Apple-Content-Length: 9\n" + message
    assert list(unread(read(partial))) == ["its attachments"]


@pytest.mark.parametrize(("plain", "rich"), [(OTHER, REPLY), (REPLY, OTHER), (REPLY, REPLY)])
def test_every_version_of_a_body_is_read_but_none_twice(read, plain, rich):
    message = mail(plain)
    message.add_alternative(as_html(rich), "html")
    document = read(bytes(message))
    assert where(document, plain) == where(document, rich) == ["body"]
    assert document.text.count("Zürich") == 1


@pytest.mark.parametrize("kind", ["message/rfc822", "application/octet-stream", "text/plain"])
def test_a_mail_is_read_however_it_is_attached(read, kind):
    message, inner = mail(), as_mail(REPLY, cte="base64")
    message.add_attachment(inner, "application", "x", filename="Réponse.eml")
    data = bytes(message).replace(b"application/x", kind.encode())
    assert where(read(data)) == ["attachment 'Réponse.eml', body"]


def test_a_forwarded_mail_gives_its_own_attachments(read):
    inner, outer = mail(), mail()
    inner.add_attachment(as_zip({"a.pdf": as_pdf(REPLY)}), "application", "zip", filename="a.zip")
    outer.add_attachment(inner)
    place = "attachment 1, attachment 'a.zip', file 'a.pdf', page 1"
    assert where(read(bytes(outer))) == [place]


def test_an_attached_text_is_decoded_as_it_says(read):
    message, text = mail(), "Вчера вечером мы долго гуляли."
    message.add_attachment(text, charset="koi8-r", filename="a.txt")
    assert where(read(bytes(message)), text) == ["attachment 'a.txt'"]


def test_an_invitation_is_read_across_its_folded_lines(read):
    line = "DESCRIPTION:" + REPLY.replace(",", "\\,").replace("& ", "&\\n")
    folded = "\r\n ".join(line[at : at + 74] for at in range(0, len(line), 74))
    message = mail()
    message.add_alternative(f"BEGIN:VCALENDAR\r\n{folded}\r\nEND:VCALENDAR\r\n", "calendar")
    assert where(read(bytes(message))) == ["attachment 1, field 'DESCRIPTION'"]


def test_what_is_encrypted_is_listed_and_a_signature_is_not(read):
    message = mail()
    message.add_attachment(b"0\x82", "application", "pkcs7-mime", filename="smime.p7m")
    message.add_attachment(b"0\x82", "application", "pkcs7-signature", filename="smime.p7s")
    assert list(unread(read(bytes(message)))) == ["attachment 'smime.p7m'"]
    armoured = f"{OTHER}\n-----BEGIN PGP MESSAGE-----\n\nhQEMA\n-----END PGP MESSAGE-----\n"
    assert list(unread(read(as_mail(armoured)))) == ["body, PGP message"]


def test_a_mail_that_is_cut_short_says_so(read):
    message = mail(REPLY)
    message.add_attachment(PLAIN.encode() * 9, "application", "x", filename="a.txt")
    document = read(bytes(message)[:-300])
    assert where(document) == ["body"]
    assert "cut short" in document.unread[0].reason


def uuencoded(data):
    lines = b"".join(binascii.b2a_uu(data[at : at + 45]) for at in range(0, len(data), 45))
    return b"begin 644 a.txt\n%b`\nend\n" % lines


@pytest.mark.parametrize(
    ("encode", "place"),
    [
        (base64.encodebytes, "base64 1"),
        (base64.urlsafe_b64encode, "base64 1"),
        (lambda data: b"> " + base64.encodebytes(data).replace(b"\n", b"\n> "), "base64 1"),
        (quopri.encodestring, "quoted-printable"),
        (uuencoded, "attachment 'a.txt'"),
    ],
)
def test_an_encoded_part_that_was_pasted_into_a_text_is_decoded(read, encode, place):
    pasted = b"See this:\n\n" + encode(REPLY.encode())
    document = read(pasted, "a.txt")
    assert where(document) == [place]
    assert document.text[: document.own_length] == pasted.decode()


@pytest.mark.parametrize(
    "bodies",
    [
        {"plain": REPLY},
        {"plain": OTHER, "html": as_html(REPLY).encode()},
        {"rtf": compress(rtf([REPLY]))},
        {"plain": REPLY, "html": as_html(REPLY).encode(), "rtf": compress(rtf([REPLY]))},
    ],
    ids="+".join,
)
def test_outlook_gives_its_body_in_any_form(read, bodies):
    document = read(compound(outlook(**bodies)))
    assert (where(document), document.text.count("Zürich")) == (["body"], 1)


def test_outlook_gives_the_html_that_it_wraps_in_rtf(read):
    wrapped = (
        rb"{\rtf1\ansi\ansicpg1252\fromhtml1{\fonttbl{\f0 A;}}{\*\htmltag64 <p>}\htmlrtf {"
        rb"\htmlrtf0 One caf\'e9{\*\htmltag84 &nbsp;}\htmlrtf \'a0\htmlrtf0 two"
        rb"\htmlrtf\par}\htmlrtf0{\*\htmltag72 </p>}}"
    )
    assert read(compound(outlook(rtf=compress(wrapped)))).text == "One café\xa0two"


def test_outlook_gives_its_attachments_and_lists_those_that_it_cannot(read):
    inner = outlook(PLAIN, attachments=[("a.docx", word([REPLY]))])
    attachments = [("cut.pdf", b"%PDF-"), ("linked.doc", None), ("Re: notes", inner)]
    document = read(compound(outlook(OTHER, attachments=attachments)))
    assert where(document) == ["attachment 'Re: notes', attachment 'a.docx', paragraph 1"]
    assert where(document, PLAIN) == ["attachment 'Re: notes', body"]
    assert list(unread(document)) == ["attachment 'cut.pdf'", "attachment 'linked.doc'"]
