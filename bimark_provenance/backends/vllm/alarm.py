"""How the processor fails one request, since raising would stop the engine for everyone.

Each marked request names a rare token, chosen at random. Once the processor cannot mark an output,
it forces that token at every step. The client takes a run of it as an error, and releases none of
it. No token is set aside for this, so the distribution of a healthy output is as it was.
"""

from __future__ import annotations

import logging
import secrets
from collections import deque
from functools import lru_cache

from bimark_provenance.backends.base import NO_DISTRIBUTION
from bimark_provenance.backends.completion import Completion
from bimark_provenance.errors import BackendError
from bimark_provenance.passages.odds import TokenOdds
from bimark_provenance.text.tokenizer import StoredTokenizer

ALARM_ARGUMENT = "bimark_alarm"

_REPEATS = 3
_TRIES = 32

_log = logging.getLogger(__name__)


def choose_alarm(tokenizer: StoredTokenizer) -> int:
    """A word from the third quarter of the vocabulary, where tokens are rare but not special.

    Models repeat punctuation and layout far more often than words.
    """
    size = _size(tokenizer)
    for _ in range(_TRIES):
        token = size // 2 + secrets.randbelow(max(1, size // 4))
        if tokenizer.decode([token]).strip().isalpha():
            break
    return token


@lru_cache(maxsize=8)
def _size(tokenizer: StoredTokenizer) -> int:
    return len(tokenizer.vocabulary)


class Alarm:
    """The processor's end, for one output.

    Args:
        token: What to force once the output has failed.
        output: Names the output.
        failed: The engine's latest failed outputs. Being preempted must not revive one.
    """

    def __init__(
        self, token: int = 0, output: object = None, failed: deque[object] | None = None
    ) -> None:
        self.token, self._output = token, output
        self._failed = deque() if failed is None else failed
        self.raised = output in self._failed

    def sound(self, cause: Exception | str) -> None:
        """Fail the output for good, and log why."""
        if not self.raised:
            self.raised = True
            self._failed.append(self._output)
            trace = cause if isinstance(cause, Exception) else None
            _log.error("One request is failed, as it cannot be marked: %s", cause, exc_info=trace)


class AlarmDetector:
    """The client's end: passes an output's tokens on, unless they may be the alarm."""

    def __init__(self, completion: Completion, alarm: int | None, server: str) -> None:
        self._completion, self._alarm, self._server = completion, alarm, server
        self._held = 0

    def add(self, token: int, draw: int | None, odds: TokenOdds | None = None) -> None:
        """Take the next token. One that has a draw was sampled, so it is no alarm."""
        if token != self._alarm or draw is not None:
            self._release()
            self._completion.add(token, draw, odds)
        elif self._held + 1 < _REPEATS:
            self._held += 1
        else:
            self._fail()

    def end(self, reason: str) -> None:
        """End the output. The token limit can cut an alarm short, and an end token cannot."""
        if self._held and reason == "length":
            self._fail()
        self._release()
        self._completion.end(reason)

    def _release(self) -> None:
        held, self._held = self._held, 0
        if self._alarm is not None:
            for _ in range(held):
                self._completion.add(self._alarm)

    def _fail(self) -> None:
        self._completion.fail(
            BackendError(
                f"{self._server} could not mark this reply, and its log says why. "
                f"The usual cause is this: {NO_DISTRIBUTION}"
            )
        )
