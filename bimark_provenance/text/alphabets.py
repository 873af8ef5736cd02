"""Whether a text's letters are those of a language, which tells right code pages from wrong."""

from __future__ import annotations

import re
from collections import Counter

#: Code pages in everyday use, likeliest first. Short texts fit several, and the first then wins.
CODE_PAGES = (
    *("cp1252", "cp1251", "cp1250", "gb18030", "cp932", "cp949", "big5", "euc_jp", "cp1253"),
    *("cp1254", "cp1255", "cp1256", "cp1257", "cp874", "koi8_r", "mac_roman", "cp850"),
    *("iso8859_2", "cp866", "iso8859_5", "iso8859_6"),
)
#: From this :func:`fit` on, a text is taken to be in the right code page.
GOOD_FIT = 0.95

# All the letters beyond ASCII of each language that is written in Latin ones.
_ACCENTED = (
    *("àâæçéèêëîïôœùûü", "äöüßé", "áéíóúñü¿¡ºª", "áàâãçéêíóôõúºª", "àèéìòù", "åäöé", "æøåé"),
    *("àçèéíïòóúü·", "áéèëïóö", "áðéíóúýþæö", "äöõüšž", "ąćęłńóśźż", "áčďéěíňóřšťúůýž"),
    *("áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "čćđšž", "ăâîșțşţ", "çğıİöşüâî", "ąčęėįšųūž"),
    *("āčēģīķļņšūž", "àáâãèéêìíòóôõùúýăđĩũơư" + "".join(map(chr, range(0x1EA0, 0x1EFA)))),
)
_LATIN = [frozenset(letters + letters.upper()) for letters in _ACCENTED]
# The commonest letters of other scripts, and the share of an ordinary text that they make up.
_COMMONEST = [
    (frozenset(letters), share)
    for letters, share in (
        ("оеаинтсрвлікя", 0.66),
        ("αάοόεέιίτνσςηή", 0.58),
        ("יוהלארתבמש", 0.64),
        ("اليیمونرتبهد", 0.62),
        ("านรอกเงมยลว่้ัี", 0.52),
        ("".join(map(chr, range(0x900, 0xE00))), 0.9),
        ("のにはをたがでてとしいなるれかすまっらもこうりくあーンルトスイラクリッ", 0.3),
        (
            "이다는의에을를하고가지한로기서은사리도시있어수자대나인정아니해일들으적보그부습면만",
            0.4,
        ),
        (
            "的一是不了在人有我他这這个個们們中来來上大为為和国國地到以说說时時要就出会會可也你对對"
            "生能而子那得于於着下自之年过過发發后後作里用道行所然家种種事成方多经經么麼去法学學如都"
            "同现現当當没沒动動面起看定天分还還进進好小部其些主样樣理心本前开開但因只从從想实實日者"
            "意无無力它与與长長把机機十民第公此已工使情明性知全三又关關点點正业業外将將两兩高间間由",
            0.28,
        ),
    )
]
_PUNCTUATION = re.compile(r"[\x00-\x7f\xa0«»°€£©®‘’“”„–—…•،؛؟\u3000-\u3011\uff01-\uff1f]+")
_BESIDE_ASCII = re.compile(r"(?<=[A-Za-z])[^\x00-\x7f]|[^\x00-\x7f](?=[A-Za-z])")
_PLAIN_LETTER = re.compile("[A-Za-z]")
_SAMPLE = 4000


def non_ascii_letters(text: str) -> str:
    """The characters that differ from one code page to the next, less common punctuation."""
    return _PUNCTUATION.sub("", text)


def fit(text: str) -> float:
    """1 or more if the characters beyond ASCII are those of one language, and less if not."""
    letters = Counter(non_ascii_letters(text := text[:_SAMPLE]))
    if not (total := letters.total()):
        return 0.0
    if _is_latin(text):
        if total > len(_PLAIN_LETTER.findall(text)):
            return 0.0
        return max(sum(letters[c] for c in known & letters.keys()) for known in _LATIN) / total
    if len(letters) < 8:
        return 0.0
    if text.isupper():
        letters = Counter(non_ascii_letters(text.lower()))
    # In a wrong reading, one byte of every pair can be the same common letter.
    return max(
        sum(min(letters[c], total / 5) for c in known & letters.keys()) / total / share
        for known, share in _COMMONEST
    )


def better_code_page(data: bytes, reading: str) -> str | None:
    """The code page in which bytes are clearly a language, if ``reading`` of them is not."""
    count, present = len(non_ascii_letters(reading[:_SAMPLE])), fit(reading)
    if count < 12 or present >= GOOD_FIT:
        return None
    texts = {name: data[:_SAMPLE].decode(name, "replace") for name in CODE_PAGES}
    fits = {name: fit(text) for name, text in texts.items() if decoded_cleanly(text)}
    # GBK has the same kana as EUC-JP.
    best = max(fits, key=lambda name: (fits[name], name == "euc_jp"), default=None)
    if best is None or fits[best] < GOOD_FIT:
        return None
    # One language's accents are all known, but its commonest letters vary from text to text.
    least = 0.1 if _is_latin(texts[best]) else 0.3
    return best if fits[best] - present >= max(least, 3 / count) else None


def decoded_cleanly(text: str) -> bool:
    """Whether decoding lost no more than the odd character."""
    return text.count("\ufffd") * 50 <= len(non_ascii_letters(text))


def _is_latin(text: str) -> bool:
    """Accented letters lie among plain ones, and those of other scripts lie among their own."""
    letters = non_ascii_letters(text)
    return (
        len(_BESIDE_ASCII.findall(text)) * 2 > len(letters) and max(letters, default="") < "\u3040"
    )
