"""Find stop strings in a text that comes in pieces."""

from collections.abc import Iterable


class Stops:
    """Holds back whatever could be the start of a stop string.

    Attributes:
        reached: Whether one has come. Nothing passes after that.
    """

    def __init__(self, strings: Iterable[str]) -> None:
        self._strings = list(strings)
        self._withheld = ""
        self.reached = False

    def take(self, piece: str) -> str:
        """Take more text, and return what certainly comes before any stop string."""
        if self.reached:
            return ""
        text, self._withheld = self._withheld + piece, ""
        if found := [at for stop in self._strings if (at := text.find(stop)) >= 0]:
            self.reached = True
            return text[: min(found)]
        for at in range(len(text) if self._strings else 0):
            if any(stop.startswith(text[at:]) for stop in self._strings):
                text, self._withheld = text[:at], text[at:]
                break
        return text

    def rest(self) -> str:
        """Give up what was held back."""
        text, self._withheld = self._withheld, ""
        return text
