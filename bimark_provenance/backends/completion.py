"""Turn tokens into text as they arrive, and decide when an output has ended."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence

from bimark_provenance.errors import BackendError
from bimark_provenance.registry.record import CANCELLED, ERROR
from bimark_provenance.tokenizer import StoredTokenizer

_PARTIAL_CHARACTER = "\ufffd"
# Tokens that give no whole character wait to be decoded again. A model can write them without end.
_MOST_WAITING = 64
_KEPT_WAITING = 8


class Completion:
    """One output. Text is released only once no later token can change it.

    Args:
        tokenizer: Decodes the tokens.
        max_tokens: The most tokens to take.
        lead_in: The prompt's last tokens, which decide whether the output starts with a space.
        stop: Strings that end the output and are left out of it.
        on_text: Receives each piece of released text.
        cancelled: Ends the output once it is set.
        timeout: Seconds after which the output fails.
    """

    def __init__(
        self,
        tokenizer: StoredTokenizer,
        max_tokens: int,
        *,
        lead_in: Sequence[int] = (),
        stop: Sequence[str] = (),
        on_text: Callable[[str], None] | None = None,
        cancelled: threading.Event | None = None,
        timeout: float | None = None,
    ) -> None:
        self.tokenizer, self.max_tokens = tokenizer, max_tokens
        self.tokens = 0
        self.draws: list[int] = []
        self.finish_reason: str | None = None
        self.error: Exception | None = None
        self._decode, self._stop = tokenizer.decode, [text for text in stop if text]
        self._on_text, self._cancelled = on_text, cancelled
        self._timeout, self._began = timeout, time.monotonic()
        self._decoded: list[int] = list(lead_in)
        self._undecoded: list[int] = []
        self._taken = 0  # Characters of the undecoded tokens that have been taken already.
        self._withheld = ""
        self._released: list[str] = []

    @property
    def text(self) -> str:
        """What has been released so far."""
        return "".join(self._released)

    @property
    def done(self) -> bool:
        """Whether the backend should stop generating for this output."""
        if self._cancelled is not None and self._cancelled.is_set():
            self.finish_reason = self.finish_reason or CANCELLED
        if self._timeout is not None and time.monotonic() - self._began > self._timeout:
            self.fail(
                BackendError(f"Generation took longer than its timeout of {self._timeout} s.")
            )
        return self.finish_reason is not None

    def add(self, token: int, draw: int | None = None) -> None:
        """Take the next token and its draw, unless the output has ended."""
        if self.done:
            return
        # A bet may end early, but it may not skip a step.
        if draw is not None and len(self.draws) == self.tokens:
            self.draws.append(draw)
        self.tokens += 1
        self._undecoded.append(token)
        piece = self._pending_text()
        if piece and not piece.endswith(_PARTIAL_CHARACTER):
            self._decoded, self._undecoded, self._taken = self._undecoded, [], 0
            self._take(piece)
        elif len(self._undecoded) >= _MOST_WAITING:
            self._shorten_wait(piece)
        if self.tokens >= self.max_tokens:
            self.end("length")

    def end(self, reason: str) -> None:
        """End normally, releasing what was held back. Half a character is dropped."""
        if self.finish_reason is None:
            self._take(self._pending_text().rstrip(_PARTIAL_CHARACTER))
        if self.finish_reason is None:
            self.finish_reason = reason
            self._release(len(self._withheld))

    def fail(self, error: Exception) -> None:
        """End with an error for the caller, unless the output has already ended."""
        if self.finish_reason is None:
            self.finish_reason, self.error = ERROR, error

    def _pending_text(self) -> str:
        # A token's text can depend on the one before it, so decode with and without the new ones.
        known = self._decode(self._decoded)
        return self._decode(self._decoded + self._undecoded)[len(known) + self._taken :]

    def _shorten_wait(self, piece: str) -> None:
        """Keep only the tokens that a character could still be made from."""
        # A special token decodes to nothing even when it is doubled, unlike a leading space.
        waiting = [token for token in self._undecoded if self._decode([token, token])]
        if len(waiting) <= _MOST_WAITING // 2:
            self._undecoded = waiting
            return
        self._decoded, self._undecoded = [], waiting[-_KEPT_WAITING:]
        self._taken = len(self._decode(self._undecoded)) - len(piece[-1:])
        self._take(piece[:-1])

    def _take(self, piece: str) -> None:
        text = self._withheld = self._withheld + piece
        if found := [at for stop in self._stop if (at := text.find(stop)) >= 0]:
            self.finish_reason = "stop"
            self._release(min(found))
            return
        could_be_stop = (
            at for at in range(len(text)) if any(stop.startswith(text[at:]) for stop in self._stop)
        )
        self._release(next(could_be_stop, len(text)))

    def _release(self, count: int) -> None:
        piece, self._withheld = self._withheld[:count], self._withheld[count:]
        self._released.append(piece)
        if piece and self._on_text is not None:
            self._on_text(piece)
