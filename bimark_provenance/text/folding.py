"""Text without what a reader would call its form: case, typography, look-alikes and Markdown."""

import unicodedata

from bimark_provenance.text.lookalikes import TO_LATIN

_LAYOUT = "*`#_>|"
_PLAIN = dict.fromkeys("‘’‚‛′", "'") | dict.fromkeys("“”‟″„", '"') | dict.fromkeys("‐‑‒–—―−•", "-")


class _Folding(dict[int, str]):
    """For ``str.translate``: each character is worked out on first use."""

    def __missing__(self, point: int) -> str:
        sign = chr(point)
        if sign.isspace():
            folded = "\n" if sign in "\n\r\f\u2028\u2029" else " "
        elif sign in _LAYOUT or unicodedata.category(sign) == "Cf":
            folded = ""
        else:
            plain = _PLAIN.get(sign) or unicodedata.normalize("NFKC", sign)
            folded = plain.translate(TO_LATIN).casefold().translate(TO_LATIN).replace(" ", "")
        self[point] = folded
        return folded


_FOLDING = _Folding()


def fold(text: str) -> str:
    """The only white space that is left is the space and the line feed."""
    return text.translate(_FOLDING)
