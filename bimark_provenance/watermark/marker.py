"""The state of one completion while it is being marked."""

from collections.abc import Callable, Sequence

from bimark_provenance.errors import InputError
from bimark_provenance.watermark.contexts import Context, ContextTracker
from bimark_provenance.watermark.prf import Prf
from bimark_provenance.watermark.profile import MAX_CONTEXT_TOKENS

_LONGEST_CONTEXT = 2 * MAX_CONTEXT_TOKENS


class Marker:
    """Carries one message into one completion.

    An auditor reads contexts from the answer alone, so they start afresh where the answer does.
    No context may be used twice, which leaves what comes before the answer unmarked.

    Args:
        prf: The keyed functions.
        message: The record's message.
        preamble: Makes a function that is given the tokens in turn, and says of each whether the
            answer starts after it.
    """

    def __init__(
        self, prf: Prf, message: int, preamble: Callable[[], Callable[[int], bool]] | None = None
    ) -> None:
        bits = prf.profile.message_bits
        if not 0 <= message < 1 << bits:
            raise InputError(f"The message does not fit in this profile's {bits} bits.")
        self.prf = prf
        self.message = message
        self._preamble = preamble
        self._tokens: list[int]
        self._followed: Sequence[int] | None = None
        self._restart()

    def context_after(self, completion: Sequence[int]) -> Context | None:
        """The context of the token that follows ``completion``, or None to leave it unmarked.

        The answer depends on ``completion`` alone, so an engine may repeat, skip or rewind steps.
        That takes one comparison with every earlier token, which :meth:`follow` saves.
        """
        self._followed = None
        tokens = completion if isinstance(completion, list) else list(completion)
        if not self._continue(tokens) or self._tokens != tokens:
            self._restart()
            self._continue(tokens)
        return self._context

    def follow(self, completion: Sequence[int]) -> Context | None:
        """:meth:`context_after` in constant time, for an engine that keeps appending to one list.

        Another list is read in full, and so is one that has shrunk or whose last 32 tokens have
        changed. Only an edit in place that lies further back would go unnoticed.
        """
        if completion is not self._followed or not self._continue(completion):
            self.context_after(completion)
            self._followed = completion
        return self._context

    def _continue(self, completion: Sequence[int]) -> bool:
        """Take in the new tokens, unless the latest known ones are no longer in their places."""
        tokens, known = self._tokens, len(self._tokens)
        recent = max(0, known - _LONGEST_CONTEXT)
        if list(completion[recent:known]) != tokens[recent:]:
            return False
        for token in completion[known:]:
            tokens.append(token)
            self._answer.append(token)
            if self._precedes_answer is not None and self._precedes_answer(token):
                self._spent |= self._tracker.used
                self._start_answer()
            else:
                self._choose_context()
        return True

    def _restart(self) -> None:
        self._tokens = []
        self._spent: set[Context] = set()
        self._precedes_answer = None if self._preamble is None else self._preamble()
        self._start_answer()

    def _start_answer(self) -> None:
        self._tracker = ContextTracker(self.prf.profile)
        self._answer: list[int] = []
        self._choose_context()

    def _choose_context(self) -> None:
        context = self._tracker.take(self._answer, len(self._answer))
        self._context = None if context in self._spent else context
