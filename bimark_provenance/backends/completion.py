"""Turn tokens into the parts of a reply as they arrive, and decide when an output has ended."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterable, Sequence

from bimark_provenance.errors import BackendError
from bimark_provenance.passages.odds import Step, TokenOdds
from bimark_provenance.recording import CANCELLED, ERROR, Outcome
from bimark_provenance.replies.parsing.decoder import Decoder, StopStrings
from bimark_provenance.replies.parsing.reader import Reader
from bimark_provenance.replies.parsing.tags import TAG
from bimark_provenance.replies.parts import Part, Reply
from bimark_provenance.text.tokenizer import StoredTokenizer, encodable

_NO_BET = 0


class Completion:
    """Collects the tokens of one output. A part is released only once no later token can change it.

    Args:
        tokenizer: Decodes the tokens.
        max_tokens: The most tokens to take.
        lead_in: The prompt's last tokens, which decide whether the output starts with a space.
        stop: Strings that end the output and are left out of it. One that holds a tag or a
            special token counts anywhere, and the others only in the answer.
        ends: Added tokens that end it too. Text that only spells one does not.
        reader: Separates reasoning and calls from the answer. Without one, all text is the answer.
        prefill: Text that the output starts with, before its first token.
        on_part: Receives each part that is released.
        cancelled: Ends the output once it is set.
        timeout: Seconds after which the output fails.

    Attributes:
        shortened: Set by a backend that has closed the output's JSON early, for lack of room.
        ended: Set once the output has ended, after which nothing about it changes.
    """

    def __init__(
        self,
        tokenizer: StoredTokenizer,
        max_tokens: int,
        *,
        lead_in: Sequence[int] = (),
        stop: Sequence[str] = (),
        ends: Sequence[str] = (),
        reader: Reader | None = None,
        prefill: str = "",
        on_part: Callable[[Part], None] | None = None,
        cancelled: threading.Event | None = None,
        timeout: float | None = None,
    ) -> None:
        self.tokenizer, self.max_tokens, self.reader = tokenizer, max_tokens, reader
        self.tokens = self.reasoning_tokens = 0
        self.shortened = False
        self.draws: list[int] = []
        self.odds: list[Step] = []
        self.finish_reason: str | None = None
        self.error: Exception | None = None
        self.ended = threading.Event()
        self._on_part, self._cancelled = on_part, cancelled
        self._timeout, self._began = timeout, time.monotonic()
        self._prefill, self._ends = prefill, {tokenizer.added[token] for token in ends}
        self._released: list[Part] = []

        special = (token for token, is_special in tokenizer.is_special.items() if is_special)
        stopping = {token for token in special if any(token in item for item in stop)}
        raw = {
            item for item in stop if TAG.search(item) or any(token in item for token in stopping)
        }
        self._raw_stops, self._stops = StopStrings(raw), StopStrings(set(stop) - raw - {""})
        read = reader.special if reader else frozenset()
        self._dropped_tokens = stopping - read
        self._decoder = Decoder(tokenizer, stopping | read, lead_in)

    @property
    def reply(self) -> Reply:
        """What has been released so far."""
        return Reply.of(self._released)

    @property
    def text(self) -> str:
        """The answer so far."""
        return self.reply.answer

    def outcome(self) -> Outcome:
        """What the record is to hold. Any thread may ask, and none gets less than was released."""
        reply = self.reply
        return Outcome(
            text=reply.answer,
            tool_call_text=encodable(reply.tool_call_text),
            completion_tokens=self.tokens,
            finish_reason=self.finish_reason or CANCELLED,
            draws=tuple(self.draws),
            odds=tuple(self.odds),
        )

    @property
    def done(self) -> bool:
        """Whether the backend should stop generating for this output."""
        if self._cancelled is not None and self._cancelled.is_set():
            self.finish_reason = self.finish_reason or CANCELLED
            self.ended.set()
        if self._timeout is not None and time.monotonic() - self._began > self._timeout:
            self.fail(
                BackendError(f"Generation took longer than its timeout of {self._timeout} s.")
            )
        return self.finish_reason is not None

    def add(self, token: int, draw: int | None = None, odds: TokenOdds | None = None) -> None:
        """Take the next token with its draw and its odds, unless the output has ended."""
        if self.done:
            return
        try:
            self._add(token, draw, odds)
        except Exception as error:  # The other outputs of its batch must go on.
            self.fail(error)

    def _add(self, token: int, draw: int | None, odds: TokenOdds | None) -> None:
        if token in self._ends:
            self.end("stop")
            return
        reader = self.reader
        was_reasoning = reader is not None and reader.reasoning
        # An audit bets on these draws. For its bound to hold they may end early, but a step may be
        # left out only for a reason that was known before its token was drawn.
        if draw is not None and len(self.draws) == self.tokens:
            undecided = reader is not None and reader.channels.may_reason and not self.tokens
            self.draws.append(_NO_BET if was_reasoning or undecided else draw)
            if odds is not None and not (was_reasoning or undecided):
                self.odds.append(Step.of(self.tokenizer, token, odds))
        self.tokens += 1
        self._add_text(self._decoder.add(token))
        self.reasoning_tokens += was_reasoning or (reader is not None and reader.reasoning)
        if self._raw_stops.reached or self._stops.reached:
            self.end("stop")
        elif self.tokens >= self.max_tokens:
            self.end("length")

    def end(self, reason: str) -> None:
        """End normally, releasing what was held back."""
        if self.finish_reason is not None:
            return
        try:
            self._add_text(self._decoder.rest())
            self._read(self._raw_stops.rest())
            self._release(self.reader.finish() if self.reader else ())
            self._emit(self._stops.rest())
        except Exception as error:
            self.fail(error)
            return
        stopped = self._raw_stops.reached or self._stops.reached
        self.finish_reason = "length" if self.shortened else "stop" if stopped else reason
        self.ended.set()

    def fail(self, error: Exception, reason: str = ERROR) -> None:
        """End with an error for the caller, unless the output has already ended."""
        if self.finish_reason is None:
            self.finish_reason, self.error = reason, error
            self.ended.set()

    def interrupt(self) -> None:
        """End as cancelled, with an error for any caller who still waits."""
        self.fail(BackendError("The call was interrupted."), CANCELLED)

    def _add_text(self, piece: str) -> None:
        prefill, self._prefill = self._prefill, ""
        self._read(prefill + self._raw_stops.take(piece))

    def _read(self, text: str) -> None:
        for token in self._dropped_tokens:
            text = text.replace(token, "")
        self._release(self.reader.feed(text) if self.reader else [text])

    def _release(self, parts: Iterable[Part]) -> None:
        for part in parts:
            if isinstance(part, str):
                self._emit(self._stops.take(part))
            elif not self._stops.reached:
                self._emit(self._stops.rest())
                self._emit(part)

    def _emit(self, part: Part) -> None:
        if part:
            self._released.append(part)
            # Another thread may have ended the output, and finished its record without this part.
            if self._on_part is not None and not self.ended.is_set():
                self._on_part(part)
