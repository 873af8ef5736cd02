"""Turn a stream of tokens into text, and end that text at a stop string."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

from bimark_provenance.text.tokenizer import StoredTokenizer

_PARTIAL_CHARACTER = "\ufffd"
# Tokens that give no whole character wait to be decoded again. A model can write them without end.
_MAX_PENDING = 64
_KEPT_PENDING = 8


class Decoder:
    """An incremental decoder. It gives text only once no later token can change it.

    Args:
        tokenizer: Decodes the tokens.
        spelled_out: The special tokens to spell out. The others decode to nothing.
        lead_in: The prompt's last tokens, which decide whether the output starts with a space.
    """

    def __init__(
        self,
        tokenizer: StoredTokenizer,
        spelled_out: Collection[str] = (),
        lead_in: Sequence[int] = (),
    ) -> None:
        self._tokenizer = tokenizer
        self._spelled_out = frozenset(tokenizer.added[token] for token in spelled_out)
        self._decoded: list[int] = list(lead_in)
        self._undecoded: list[int] = []
        self._taken = 0  # Characters of the undecoded tokens that have been taken already.

    def add(self, token: int) -> str:
        """Take the next token, and return the text that it completes."""
        self._undecoded.append(token)
        piece = self._pending()
        if piece and not piece.endswith(_PARTIAL_CHARACTER):
            self._decoded, self._undecoded, self._taken = self._undecoded, [], 0
            return piece
        return self._trim_pending(piece) if len(self._undecoded) >= _MAX_PENDING else ""

    def rest(self) -> str:
        """What is still waiting. Half a character is dropped."""
        return self._pending().rstrip(_PARTIAL_CHARACTER)

    def _decode(self, tokens: Sequence[int]) -> str:
        return self._tokenizer.decode(tokens, self._spelled_out)

    def _pending(self) -> str:
        # A token's text can depend on the one before it, so decode with and without the new ones.
        known = self._decode(self._decoded)
        return self._decode(self._decoded + self._undecoded)[len(known) + self._taken :]

    def _trim_pending(self, piece: str) -> str:
        """Keep only the tokens that a character could still be made from."""
        # A special token decodes to nothing even when it is doubled, unlike a leading space.
        waiting = [token for token in self._undecoded if self._decode([token, token])]
        if len(waiting) <= _MAX_PENDING // 2:
            self._undecoded = waiting
            return ""
        self._decoded, self._undecoded = [], waiting[-_KEPT_PENDING:]
        self._taken = len(self._decode(self._undecoded)) - len(piece[-1:])
        return piece[:-1]


class StopStrings:
    """Holds back whatever could be the start of a stop string.

    Attributes:
        reached: Whether a stop string has been found. Nothing passes after that.
    """

    def __init__(self, strings: Iterable[str]) -> None:
        self._strings = list(strings)
        self._held_back = ""
        self.reached = False

    def take(self, piece: str) -> str:
        """Take more text, and return what certainly comes before any stop string."""
        if self.reached:
            return ""
        text, self._held_back = self._held_back + piece, ""
        if found := [at for stop in self._strings if (at := text.find(stop)) >= 0]:
            self.reached = True
            return text[: min(found)]
        for at in range(len(text) if self._strings else 0):
            if any(stop.startswith(text[at:]) for stop in self._strings):
                text, self._held_back = text[:at], text[at:]
                break
        return text

    def rest(self) -> str:
        """Release what was held back."""
        text, self._held_back = self._held_back, ""
        return text
