"""Substitute synonyms from WordNet (Miller 1995), as the paper's test of robustness does."""

import re
from collections import defaultdict

_WORD = re.compile(r"(?<![\w'’-])[A-Za-z]{3,}(?![\w'’-])")
_PARTS_OF_SPEECH = ("noun", "verb", "adj", "adv")


class Thesaurus:
    """Single words that share a meaning.

    A word is looked up as it stands, so most inflected forms have no synonyms. Names and
    abbreviations are left out, and so are words of one or two letters, which WordNet knows mostly
    as symbols. A synonym may be for any of the word's meanings.

    Args:
        folder: WordNet's database, which holds ``data.noun`` and its siblings.
    """

    def __init__(self, folder):
        related = defaultdict(set)
        for part in _PARTS_OF_SPEECH:
            for line in (folder / f"data.{part}").read_text(encoding="utf-8").splitlines():
                words = _words_of(line)
                for word in words:
                    related[word] |= words - {word}
        self._synonyms = {word: sorted(others) for word, others in related.items() if others}

    def substitute(self, text, rng, share):
        """Replace that share of the text's words, or every one that has a synonym if fewer do."""
        places = [word for word in _WORD.finditer(text) if word[0].lower() in self._synonyms]
        chosen = rng.sample(places, min(len(places), round(share * len(text.split()))))
        for word in sorted(chosen, key=re.Match.start, reverse=True):
            other = rng.choice(self._synonyms[word[0].lower()])
            other = other.capitalize() if word[0][0].isupper() else other
            text = text[: word.start()] + other + text[word.end() :]
        return text


def _words_of(line):
    """A line has three fields, a count in hexadecimal, and then each word with a number."""
    if line.startswith(" "):  # The licence is indented.
        return set()
    _, _, _, count, *rest = line.split()
    # An adjective may end in a note, in brackets, on where it can stand.
    words = (word.partition("(")[0] for word in rest[: 2 * int(count, 16) : 2])
    return {word for word in words if word.islower() and _WORD.fullmatch(word) and word.isalpha()}
