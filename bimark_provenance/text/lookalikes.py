"""Letters of one script that stand in for those of another."""

import regex

from bimark_provenance.text.mapped import MappedText

# Fingerprints are computed through these pairs, so changing them changes the stored format.
_CYRILLIC = dict(
    zip("аеорсухіјѕԁһԛԝӏАВЕКМНОРСТХУІЈЅԚԜ", "aeopcyxijsdhqwlABEKMHOPCTXYIJSQW", strict=True)
)
_GREEK = dict(zip("οναιρυϲΑΒΕΖΗΙΚΜΝΟΡΤΥΧ", "ovaipucABEZHIKMNOPTYX", strict=True))
_PHONETIC = {"ɡ": "g", "ɑ": "a", "ո": "n", "ս": "u", "օ": "o"}

TO_LATIN = str.maketrans(_CYRILLIC | _GREEK | _PHONETIC)

_INTO = {
    "Latin": TO_LATIN,
    "Cyrillic": str.maketrans({latin: letter for letter, latin in _CYRILLIC.items()}),
    "Greek": str.maketrans({latin: letter for letter, latin in _GREEK.items()}),
}
_LETTER = {script: regex.compile(rf"\p{{{script}}}") for script in _INTO}
_AMBIGUOUS = {
    "Latin": str.maketrans("", "", "".join(TO_LATIN.values())),
    "Cyrillic": str.maketrans("", "", "".join(_CYRILLIC)),
    "Greek": str.maketrans("", "", "".join(_GREEK)),
}
_FOREIGN = "".join(_CYRILLIC | _GREEK | _PHONETIC)
_MIXED = regex.compile(rf"[A-Za-z][\p{{Cyrillic}}\p{{Greek}}{_FOREIGN}]|[{_FOREIGN}][A-Za-z]")
_WORD = regex.compile(r"\p{L}+")


def restore_letters(mapped: MappedText) -> MappedText:
    """Put each word back into one script. Text in which no word mixes scripts is left alone."""
    if not _MIXED.search(mapped.text):
        return mapped
    counts = _unambiguous_counts(mapped.text)
    script = max(counts, key=counts.__getitem__)

    def restore(match: regex.Match[str]) -> str:
        nonlocal script
        shown = [name for name, count in _unambiguous_counts(match[0]).items() if count]
        if len(shown) > 1:
            return match[0]
        # A word of nothing but look-alikes follows the word before it.
        script = shown[0] if shown else script
        return match[0].translate(_INTO[script])

    return mapped.sub(_WORD, restore)


def _unambiguous_counts(text: str) -> dict[str, int]:
    """How many letters of each script have no double in another."""
    return {
        script: len(letter.findall(text.translate(_AMBIGUOUS[script])))
        for script, letter in _LETTER.items()
    }
