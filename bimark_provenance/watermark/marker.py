"""The state of one completion while it is being marked."""

from collections.abc import Sequence

from bimark_provenance.errors import InputError
from bimark_provenance.watermark.contexts import Context, ContextTracker
from bimark_provenance.watermark.prf import Prf
from bimark_provenance.watermark.profile import MAX_CONTEXT_TOKENS

_LONGEST_CONTEXT = 2 * MAX_CONTEXT_TOKENS


class Marker:
    """Carries one message into one completion."""

    def __init__(self, prf: Prf, message: int) -> None:
        bits = prf.profile.message_bits
        if not 0 <= message < 1 << bits:
            raise InputError(f"The message does not fit in this profile's {bits} bits.")
        self.prf = prf
        self.message = message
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
            self._context = self._tracker.take(tokens, len(tokens))
        return True

    def _restart(self) -> None:
        self._tracker = ContextTracker(self.prf.profile)
        self._tokens = []
        self._context = self._tracker.take(self._tokens, 0)
