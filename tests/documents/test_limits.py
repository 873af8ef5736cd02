"""Archives, and the limits that a file shares with all that it holds."""

import bz2
import gzip
import lzma

import pytest

from bimark_provenance import InputError
from bimark_provenance.documents import limits
from tests.support.files import as_mail, as_pdf, as_tar, as_zip
from tests.support.office_files import word
from tests.support.reading import OTHER, PLAIN, REPLY, unread, where

ARCHIVES = {"zip": as_zip, "tar": as_tar, "tar.xz": lambda members: as_tar(members, "xz")}


@pytest.mark.parametrize("kind", ARCHIVES)
def test_one_bad_member_does_not_lose_the_others(read, kind):
    members = {
        "cut.pdf": as_pdf(OTHER)[:300],
        "talk.mp3": b"ID3\3" + bytes(99),
        "__MACOSX/._a.docx": b"\0\5\x16\7" + bytes(99),
        "dossier/é.docx": word([REPLY]),
    }
    document = read(ARCHIVES[kind](members))
    assert where(document) == ["file 'dossier/é.docx', paragraph 1"]
    assert unread(document) == {
        "file 'cut.pdf'": "It is a corrupt PDF.",
        "file 'talk.mp3'": "It is sound or video. Audit a transcript of it.",
    }
    assert not document.reading.complete


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_a_compressed_file_is_read_as_what_it_holds(read, packer):
    assert where(read(packer.compress(as_pdf(REPLY)))) == ["page 1"]


@pytest.mark.parametrize(("offset", "cause"), [(8, "encrypted"), (10, "method"), (16, "damaged")])
def test_a_member_that_cannot_be_unpacked_is_listed(read, offset, cause):
    data = bytearray(as_zip({"a.txt": OTHER, "b.txt": REPLY}))
    data[data.index(b"PK\1\2") + offset] ^= 1
    document = read(data)
    assert where(document) == ["file 'b.txt'"]
    assert cause in unread(document)["file 'a.txt'"]


@pytest.mark.parametrize("compression", ["", "gz"])
def test_an_archive_that_is_cut_short_gives_what_is_left(read, compression):
    data = as_tar({"a.txt": REPLY.encode(), "b.docx": word([OTHER])}, compression)
    document = read(data[: len(data) // 2])
    assert where(document) == ["file 'a.txt'"]
    assert "file 'b.docx'" in unread(document)


def test_nesting_stops_at_its_limit_and_says_so(read):
    data = as_zip({"a.txt": REPLY})
    for _ in range(limits.MAX_DEPTH - 1):
        data = as_zip({"z": data})
    assert where(read(data)) == ["file 'z', " * (limits.MAX_DEPTH - 1) + "file 'a.txt'"]
    document = read(as_mail(PLAIN, attachment=("z", data)))
    assert list(unread(document).values()) == [limits.TOO_DEEP]


MANY = limits.MAX_MEMBERS + 1
PAST_A_LIMIT = {
    "members": (lambda: as_zip(dict.fromkeys(map(str, range(MANY)), "")), limits.TOO_MANY_MEMBERS),
    "messages": (lambda: b"From a 09:00\nTo: b\n\nc\n" * MANY, limits.TOO_MANY_MEMBERS),
    "parts": (
        lambda: b"MIME-Version: 1.0\n" + b"Content-Type: a\n" * MANY,
        limits.TOO_MANY_MEMBERS,
    ),
    "zip": (lambda: as_zip(dict.fromkeys("abcde", bytes(21 * 2**20))), limits.EXPANDS_TOO_FAR),
    "gzip": (lambda: gzip.compress(bytes(2**20)) * 101, limits.EXPANDS_TOO_FAR),
    "characters": (lambda: b"<html>" + b"a" * (limits.MAX_CHARACTERS + 1), limits.TOO_LONG),
}


@pytest.mark.parametrize("limit", PAST_A_LIMIT)
def test_a_file_past_a_limit_is_refused_and_an_attachment_is_listed(read, limit):
    make, refusal = PAST_A_LIMIT[limit]
    with pytest.raises(InputError) as raised:
        read(data := make())
    assert str(raised.value) == refusal
    document = read(as_zip({"a": data, "b": REPLY}))
    assert (where(document), list(unread(document))) == (["file 'b'"], ["file 'a'"])


def test_members_share_the_limit_on_characters(read):
    long = "a " * (limits.MAX_CHARACTERS // 3)
    document = read(as_zip({"a": long, "b": long, "c": REPLY}))
    assert (where(document), unread(document)) == (["file 'c'"], {"file 'b'": limits.NO_ROOM})
    assert len(document.text) <= limits.MAX_CHARACTERS


def test_a_text_that_fits_is_not_refused_for_its_decoded_copy(read):
    log = f'reply="{PLAIN * 99}\\nEnd."\n' * 150
    document = read(log.encode())
    assert document.text[: document.own_length] == log
    assert list(unread(document).values()) == [limits.TOO_LONG]


def test_the_gaps_between_members_count_as_characters(read):
    half = "a" * (limits.MAX_CHARACTERS // 2)
    assert len(read(as_zip({"a": half, "b": half})).text) <= limits.MAX_CHARACTERS


def test_a_file_of_which_nothing_can_be_read_is_refused_with_the_reasons(read):
    with pytest.raises(InputError, match=r"No text could be read.*file 'a'\. It is a corrupt PDF"):
        read(as_zip({"a": b"%PDF-"}))


def test_a_long_list_of_unread_places_says_how_many_more_there_are(read):
    document = read(as_zip({"a": REPLY} | {f"{n}.rar": b"Rar!\x1a" for n in range(600)}))
    assert (len(document.unread), document.unread[-1].place) == (501, "100 more places")


def test_the_text_alone_still_tells_what_was_not_read(read):
    document = read(as_zip({"a": REPLY, "b": b"%PDF-"}))
    assert document.text.document().reading == document.reading
    assert document.reading.to_dict()["unread"] == [
        {"place": "file 'b'", "reason": "It is a corrupt PDF."}
    ]
