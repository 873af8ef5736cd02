"""Undo what mail, editors and web pages do to text. The text as submitted is always read too."""

import html
import unicodedata

import regex

from bimark_provenance.text.hyphens import split_words
from bimark_provenance.text.lookalikes import restore_letters
from bimark_provenance.text.mapped import MappedText

UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}ー\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}"
_WIDE = rf"{UNSPACED}\u3001-\u303f\uff01-\uff60"

_ENTITY = regex.compile(r"&(?:amp;)?(?:#\d{1,7}|#[xX][0-9a-fA-F]{1,6}|[a-zA-Z][a-zA-Z0-9]{1,30});")
_TERMINAL_COLOUR = regex.compile(r"\x1b\[[0-9;]{0,40}m")
_SOFT_BREAK = regex.compile(r"(?<=\p{L})\u00ad[ \t]*+\r?\n[ \t>]*+(?=\p{L})")
_INVISIBLE = regex.compile(
    r"[\u00ad\u034f\u180e\u200b\u200e\u200f\u202a-\u202e\u2060-\u2064\u2066-\u2069\ufeff]+"
)
# Joiners spell words in Persian and Indic scripts and build emoji, so they stay there.
_SPELT_WITHOUT = rf"\p{{ASCII}}\p{{Latin}}\p{{Cyrillic}}\p{{Greek}}\p{{Hangul}}\p{{P}}{_WIDE}"
_STRAY_JOINER = regex.compile(rf"(?<![^{_SPELT_WITHOUT}])[\u200c\u200d]+")
_CLUSTER = regex.compile(r"(?=.?\P{ASCII})\X")
_STYLED = regex.compile(r"[\ufb00-\ufb06\U0001d400-\U0001d7ff]")
_FULL_WIDTH = regex.compile(r"[\uff01-\uff5e\u3000]")
_HAS_UNSPACED = regex.compile(rf"[{UNSPACED}]")

_LINE_END = regex.compile(r"\r+\n?|[\u0085\u2028\u000b]")
_PARAGRAPH_END = regex.compile(r"[\u2029\f]")
_ODD_SPACE = regex.compile(r"[\u00a0\u2000-\u200a\u202f\u205f]")
_MARGIN = regex.compile(r"^[ \t>]++|(?<![ \t])[ \t]++$", regex.MULTILINE)
_SPACES = regex.compile(r"[ \t]{2,}|\t")
_TYPOGRAPHY = regex.compile(r"[‘’‚‛′“”‟″…\u2010-\u2015\u2212]")
_PLAIN = dict.fromkeys("‘’‚‛′", "'") | dict.fromkeys("“”‟″", '"') | {"…": "...", "—": "--"}
_IS_WIDE = regex.compile(rf"[{_WIDE}]")
_LINE_BREAK = regex.compile(r"(?<=\S)\n(?=\S)(?!(?:[-*•#]+|\d{1,2}[.)]) )")
_HYPHEN_BREAK = regex.compile(r"-\n")
_BROKEN_WORD = regex.compile(r"\w-")


def repaired_variants(text: str) -> list[MappedText]:
    """Up to two repairs that differ from ``text``: one keeps its line breaks and one joins them."""
    clean = restore_letters(decode_characters(MappedText.of(text)))
    if not _HAS_UNSPACED.search(clean.text):
        clean = clean.sub(_FULL_WIDTH, _to_nfkc)
    clean = clean.sub(_LINE_END, "\n").sub(_PARAGRAPH_END, "\n\n").sub(_ODD_SPACE, " ")
    clean = clean.sub(_MARGIN, "").sub(_SPACES, " ").sub(_TYPOGRAPHY, _straighten)
    unwrapped = _rejoin_split_words(clean).sub(_LINE_BREAK, _unwrap)
    variants = {variant.text: variant for variant in (clean, unwrapped)}
    return [variant for wording, variant in variants.items() if wording.strip() != text.strip()]


def decode_characters(mapped: MappedText) -> MappedText:
    """Resolve entities, drop invisible characters and compose accents."""
    mapped = mapped.sub(_ENTITY, lambda match: html.unescape(html.unescape(match[0])))
    mapped = mapped.sub(_TERMINAL_COLOUR, "")
    if mapped.text.isascii():
        return mapped
    mapped = mapped.sub(_SOFT_BREAK, "")
    mapped = mapped.sub(_INVISIBLE, "").sub(_STRAY_JOINER, "").sub(_STYLED, _to_nfkc)
    if unicodedata.is_normalized("NFC", mapped.text):
        return mapped
    return mapped.sub(_CLUSTER, lambda match: unicodedata.normalize("NFC", match[0][:64]))


def _rejoin_split_words(mapped: MappedText) -> MappedText:
    split = set(split_words(mapped.text))
    return mapped.sub(_HYPHEN_BREAK, lambda match: "" if match.span() in split else match[0])


def _to_nfkc(match: regex.Match[str]) -> str:
    return unicodedata.normalize("NFKC", match[0])


def _straighten(match: regex.Match[str]) -> str:
    # Curly quotes and long dashes are the ordinary punctuation of Chinese and Japanese.
    if _IS_WIDE.search(match.string[max(0, match.start() - 2) : match.end() + 2]):
        return match[0]
    return _PLAIN.get(match[0], "-")


def _unwrap(match: regex.Match[str]) -> str:
    before = match.string[max(0, match.start() - 2) : match.start()]
    after = match.string[match.end()]
    unspaced = _IS_WIDE.match(before[-1]) or _IS_WIDE.match(after)
    return "" if unspaced or _BROKEN_WORD.fullmatch(before) else " "
