"""Bytes to characters. Every reader comes through here."""

import codecs
import re
from collections.abc import Iterable
from contextlib import suppress

from bimark_provenance.documents import iso2022
from bimark_provenance.documents.document import Document
from bimark_provenance.errors import InputError
from bimark_provenance.text.alphabets import CODE_PAGES, better_code_page

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = bytes(set(range(32)) - set(b"\t\n\r\f\v\x1a\x1b"))
_SAMPLE = 65536
# Names that Python does not know.
_ALIASES = {
    "iso-8859-8-i": "cp1255",
    "iso-8859-6-i": "iso8859_6",
    "windows-874": "cp874",
    "windows-949": "cp949",
    "windows-31j": "cp932",
    "unicode-1-1-utf-7": "utf_7",
}
# Software that names the first means the second, which has more characters.
_SUPERSETS = {
    "ascii": "cp1252",
    "iso8859-1": "cp1252",
    "iso8859-9": "cp1254",
    "iso8859-11": "cp874",
    "tis-620": "cp874",
    "gb2312": "gb18030",
    "gbk": "gb18030",
    "shift_jis": "cp932",
    "euc_jp": "euc_jis_2004",
    "euc_kr": "cp949",
    "big5": "cp950",
}
# charset-normalizer takes too many texts for the last few, so those are chosen by their letters.
_LEGACY = CODE_PAGES[: CODE_PAGES.index("iso8859_2")]


def decode(data: bytes, encoding: str | None = None, declared: str | None = None) -> Document:
    """Decode by the caller's ``encoding``, a byte-order mark, the ``declared`` one, or a guess."""
    if encoding is not None:
        try:
            name = _codec_name(encoding)
            if name.startswith("iso2022") and iso2022.is_used(data):
                return Document(iso2022.decode(data))
            return Document(data.decode(name).removeprefix("\ufeff"))
        except UnicodeError:
            raise InputError(f"It is not valid {encoding}. Check the encoding.") from None
        except (LookupError, ValueError):
            raise InputError(f"{encoding!r} is not a known text encoding.") from None
    if known := unicode_encoding(data):
        return _decode_leniently(data, known)
    sample, is_iso2022 = data[:_SAMPLE], iso2022.is_used(data)
    controls = _CONTROLS.translate(None, iso2022.SHIFTS) if is_iso2022 else _CONTROLS
    if len(sample) - len(sample.translate(None, controls)) > max(1, len(sample) // 100):
        raise InputError("It is binary data, of no format that can be read.")
    if is_iso2022:  # Its escapes are surer than any declared encoding.
        return Document(iso2022.decode(data))

    if declared is None:
        with suppress(UnicodeError):  # The usual case, without the copies that are made below.
            return Document(data.decode())

    # Pages often declare one encoding and are saved in UTF-8, which is hard to match by chance.
    seven_bit = declared is not None and data.isascii()  # Such as UTF-7.
    if not seven_bit and is_mostly_utf8([data]):
        return _decode_leniently(data, "utf-8")
    try:
        name = _codec_name(declared or "")
        if not name.startswith(("utf-16", "utf-32")):
            read = _decode_leniently(data, _SUPERSETS.get(name, name))
            # Where a letter takes two bytes, a few bad ones are damage and not a wrong declaration.
            may_lose = (len(data) - len(read.text)) // 30
            if read.text.count("\ufffd") <= may_lose:
                return read
    except (LookupError, ValueError):
        pass
    guess = guess_code_page(data)
    note = f"The file is not UTF-8, so it was read as {guess}. If that is wrong, name its encoding."
    return Document(data.decode(guess, "replace"), notes=(note,))


def as_utf8(data: bytes) -> bytes:
    """Undo what an editor does when it saves markup or mail again as UTF-16 or with a mark."""
    if (known := unicode_encoding(data)) == "utf-8-sig":
        return data[len(codecs.BOM_UTF8) :]
    return data.decode(known, "replace").encode() if known else data


def unicode_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark names, or that of UTF-16 without one."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), None)
    return marked or _unmarked_utf16(start[:_SAMPLE])


def is_mostly_utf8(chunks: Iterable[bytes]) -> bool:
    """Whether at least three in four of the characters beyond ASCII are valid UTF-8."""
    beyond_ascii = broken = 0
    for chunk in chunks:
        if not chunk.isascii():
            text = chunk.decode("utf-8", "replace")
            beyond_ascii += len(text) - len(text.encode("ascii", "ignore"))
            broken += text.count("\ufffd") - chunk.count("\ufffd".encode())
    return broken * 4 <= beyond_ascii


def guess_code_page(data: bytes) -> str:
    """The likeliest older encoding of bytes that are not UTF-8."""
    guess = _guess_by_statistics(data)
    start = max(0, found.start() - 1) if (found := re.search(rb"[\x80-\xff]", data)) else 0
    sample = data[start : start + _SAMPLE]
    return better_code_page(sample, sample.decode(guess, "replace")) or guess


def join_surrogates(text: str) -> str:
    """Make one character of each pair of UTF-16 halves, and U+FFFD of a half that is alone."""
    return text.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "replace")


def latin1_as_utf8(text: str) -> str:
    """Decode UTF-8 whose bytes were each taken for a character. Other text stays as it is."""
    try:
        return text.encode("latin-1").decode()
    except UnicodeError:
        return text


def _codec_name(encoding: str) -> str:
    alias = encoding.strip().lower().removeprefix("x-")
    name = codecs.lookup(_ALIASES.get(alias, alias)).name
    if name in ("punycode", "idna"):  # These are for host names, and take quadratic time.
        raise LookupError(name)
    return name


def _decode_leniently(data: bytes, encoding: str) -> Document:
    try:
        return Document(data.decode(encoding).removeprefix("\ufeff"))
    except UnicodeError:
        note = f"Some bytes are not valid {encoding}, and were read as \ufffd."
        return Document(data.decode(encoding, "replace"), notes=(note,))


def _unmarked_utf16(sample: bytes) -> str | None:
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) < max(2, len(sample) // 25) or min(even, odd) * 10 > max(even, odd):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _guess_by_statistics(data: bytes) -> str:
    from charset_normalizer import from_bytes

    # A few accents among plain letters are too little to go on, and are nearly always Western.
    sample = data[:_SAMPLE]
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if len(runs) * 100 < len(sample) and all(len(run) <= 2 for run in runs):
        return _LEGACY[0]
    # Shift JIS is also valid, if meaningless, Korean. Hiragana gives it away.
    japanese = sample.decode("cp932", "replace")
    wide = [char for char in japanese if not char.isascii()]
    if sum("\u3041" <= char <= "\u3096" for char in wide) * 4 > len(wide):
        return "cp932"
    fits = list(from_bytes(data, cp_isolation=list(_LEGACY)))
    if not fits:
        return _LEGACY[0]
    close = {
        name
        for fit in fits
        if fit.chaos <= fits[0].chaos + 0.02 and fit.coherence >= fits[0].coherence - 0.1
        for name in fit.could_be_from_charset
    }
    return next((name for name in _LEGACY if name in close), fits[0].encoding)
