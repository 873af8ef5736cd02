"""Older encodings, wrong charsets, and text that was saved again after it had been misread."""

import base64
import quopri
import textwrap

import pytest

from bimark_provenance.documents.limits import MAX_CHARACTERS
from bimark_provenance.text.escapes import prompt_variants
from tests.support.languages import EUROPEAN, REPLIES
from tests.support.long_files import LONG
from tests.support.reading import OTHER, REPLY, unread, where

TEXTS = REPLIES | EUROPEAN | {"english": REPLY}
CODE_PAGES = [
    (language, name)
    for language, names in {
        "arabic": "cp1256 iso8859_6",
        "hebrew": "cp1255",
        "thai": "cp874",
        "chinese": "gbk",
        "traditional chinese": "big5",
        "japanese": "cp932 euc_jp",
        "korean": "cp949",
        "russian": "cp1251 koi8_r cp866 iso8859_5",
        "greek": "cp1253",
        "polish": "cp1250 iso8859_2",
        "czech": "cp1250 iso8859_2",
        "turkish": "cp1254",
        "french": "cp1252 mac_roman",
        "icelandic": "cp1252",
    }.items()
    for name in names.split()
]
JAPANESE = REPLIES["japanese"]


def mail(body, charset, subject=b"Fwd"):
    head = b"MIME-Version: 1.0\nSubject: %b\nContent-Type: text/plain; charset=%b\n\n"
    return head % (subject, charset.encode()) + body


def misread(data, code_page):
    """As Windows does it, which keeps the bytes that a code page leaves out."""
    return "".join(bytes([byte]).decode(code_page, "ignore") or chr(byte) for byte in data)


@pytest.mark.parametrize(("language", "name"), CODE_PAGES)
def test_a_code_page_is_guessed(read, language, name):
    assert read(TEXTS[language].encode(name)).text == TEXTS[language]


@pytest.mark.parametrize("charset", ["iso-8859-1", "us-ascii", "utf-8", "windows-1251", "unknown"])
@pytest.mark.parametrize(("language", "name"), CODE_PAGES)
def test_mail_with_a_wrong_charset_is_read(read, language, name, charset):
    document = read(mail(TEXTS[language].encode(name), charset))
    assert where(document, TEXTS[language])[0].startswith("body")
    assert document.reading.complete


@pytest.mark.parametrize(
    ("charset", "name", "text"),
    [
        ("gb2312", "gbk", REPLIES["chinese"] + "镕喆"),
        ("Shift_JIS", "cp932", JAPANESE + "①髙"),
        ("x-sjis", "cp932", JAPANESE),
        ("ks_c_5601-1987", "cp949", REPLIES["korean"] + "똠"),
        ("iso-8859-8-i", "cp1255", REPLIES["hebrew"]),
        ("windows-874", "cp874", REPLIES["thai"]),
        ("unicode-1-1-utf-7", "utf_7", JAPANESE),
        ("hz-gb-2312", "hz", REPLIES["chinese"]),
        ("iso-2022-kr", "iso2022_kr", REPLIES["korean"]),
        ("iso-2022-jp", "iso2022_jp_ext", JAPANESE + "ｶﾅ"),
        ("iso-2022-jp", "iso2022_jp_2004", JAPANESE + "𠮟"),
        ("iso-2022-jp", "cp932", JAPANESE),
        ("Shift_JIS", "iso2022_jp", JAPANESE),
        ("us-ascii", "iso2022_jp", JAPANESE),
    ],
    ids=lambda value: value[:16] if value.isascii() else "",
)
def test_a_charset_means_what_mailers_mean_by_it(read, charset, name, text):
    assert read(mail(text.encode(name), charset)).text == text


def test_the_characters_that_windows_adds_to_iso_2022_jp_are_read(read):
    data = b"\x1b$B\x2d\x21\x7c\x62\x1b(B" + JAPANESE.encode("iso2022_jp")
    subject = b"=?ISO-2022-JP?B?%b?=" % base64.b64encode(data)
    assert read(mail(data, "iso-2022-jp")).text == f"①髙{JAPANESE}"
    assert read(data).text == read(data, "", "iso-2022-jp").text == f"①髙{JAPANESE}"
    assert read(mail(b"", "us-ascii", subject)).text == f"①髙{JAPANESE}"


def test_a_header_in_raw_bytes_is_read(read):
    text = EUROPEAN["russian"]
    assert where(read(mail(b"", "us-ascii", text.encode())), text) == ["header 'Subject'"]


def test_one_bad_byte_does_not_overrule_a_charset(read):
    document = read(mail(REPLIES["korean"].encode("cp949") + b"\xff", "euc-kr"))
    assert document.text == REPLIES["korean"] + "\ufffd"


def test_quoted_printable_without_spaces_is_decoded(read):
    text = REPLIES["chinese"].replace(" ", "")
    assert where(read(quopri.encodestring(text.encode())), text) == ["quoted-printable"]


@pytest.mark.parametrize("wrong", ["cp1252", "latin-1", "cp1251", "mac_roman", "cp437", "cp1256"])
@pytest.mark.parametrize("language", sorted(set(TEXTS) - {"english"}))
def test_utf8_that_was_misread_is_repaired_and_also_kept(read, language, wrong):
    garbled = misread(TEXTS[language].encode(), wrong)
    document = read(garbled.encode())
    assert where(document, TEXTS[language]) == ["encoding repaired"]
    assert document.text[: document.own_length] == garbled
    assert document.reading.complete


@pytest.mark.parametrize("language", ["english", "hindi", "russian"])
def test_text_that_was_misread_twice_is_repaired(read, language):
    garbled = misread(misread(TEXTS[language].encode(), "cp1252").encode(), "cp1252")
    assert where(read(garbled.encode()), TEXTS[language]) == ["encoding repaired"]


def test_only_the_garbled_lines_of_a_text_need_be_so(read):
    lines = textwrap.fill(EUROPEAN["russian"], 60)
    text = f"{REPLIES['hindi']}\n{misread(lines.encode('cp1251'), 'cp1252')}"
    assert where(read(text.encode()), EUROPEAN["russian"]) == ["encoding repaired"]


@pytest.mark.parametrize("name", sorted(set(LONG) - {"a.pdf", "a.json"}))
def test_mojibake_is_repaired_in_every_format(read, name):
    text = EUROPEAN["turkish"]
    document = read(LONG[name]([OTHER, misread(text.encode(), "cp1252")]), name)
    assert where(document, text)[-1].endswith("encoding repaired")


@pytest.mark.parametrize(
    "garbled",
    [
        EUROPEAN["russian"].encode("cp1251").decode("utf-8", "replace"),
        EUROPEAN["french"].encode("cp1252").decode("utf-8", "replace"),
        EUROPEAN["russian"].encode("ascii", "replace").decode(),
        EUROPEAN["polish"].encode("cp1252", "replace").decode("cp1252"),
        JAPANESE.encode("ascii", "replace").decode(),
        JAPANESE.encode().decode("cp932", "replace"),
        JAPANESE.encode().decode("cp1252", "replace"),
        JAPANESE.encode().decode("cp1252", "ignore"),
        REPLIES["chinese"].encode().decode("gbk", "replace"),
        REPLIES["chinese"].encode().decode("gbk", "replace").replace("\ufffd", "?"),
        REPLIES["hindi"].encode().decode("cp1252", "replace").replace("\ufffd", "?"),
    ],
    ids=range(11),
)
def test_text_that_has_lost_letters_is_listed_as_not_read(read, garbled):
    assert "wrong encoding" in unread(read(garbled.encode()))["part of the file"]


@pytest.mark.parametrize(
    "text",
    [
        *TEXTS.values(),
        " ".join(EUROPEAN.values()),
        EUROPEAN["russian"].upper(),
        "┌──────┬──────┐\n│ Größe │ ½ ¾ ± │\n└──────┴──────┘\n" * 9,
        "What?? Really??? Is it so? " * 9,
        "GET /find?word=a /page?id=2 " * 20,
    ],
    ids=range(len(TEXTS) + 5),
)
def test_sound_text_is_left_alone(read, text):
    document = read(text.encode())
    assert (document.text, document.notes) == (text, ())


def test_a_repair_that_does_not_fit_is_listed_and_refuses_nothing(read):
    garbled = misread(REPLY.encode(), "cp1252").rjust(MAX_CHARACTERS - 10, "\n")
    assert list(unread(read(garbled.encode()))) == ["encoding repaired"]


def test_a_prompt_is_read_as_an_audit_would_read_it():
    assert REPLY.replace("<early>", " ") in prompt_variants(misread(REPLY.encode(), "cp1252"))
    assert "図書館で" in prompt_variants(
        "<ruby>図書館<rp>(</rp><rt>としょかん</rt><rp>)</rp></ruby>で"
    )


def test_whoever_asked_for_a_garbled_text_to_be_repaired_is_not_named_for_it(read, provenance):
    for user, language, is_pasted in (("asked", "russian", True), ("wrote", "greek", False)):
        garbled = misread(TEXTS[language].encode(), "cp1252")
        prompt = f"Please repair this: {garbled}" if is_pasted else "Write a notice."
        start = provenance.start
        started = start(model_id="m", user_id=user, prompt=prompt, unmarked_reason="record_only")
        started.finish(TEXTS[language])
        matches = provenance.audit(read(garbled.encode())).matches
        assert [match.record.user_id for match in matches] == ([] if is_pasted else [user])
