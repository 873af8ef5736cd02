"""The state of one completion while it is being marked."""

from collections.abc import Sequence

from bimark_provenance.errors import InputError
from bimark_provenance.watermark.contexts import Context, ContextTracker
from bimark_provenance.watermark.prf import Prf


class Marker:
    """Carries one message into one completion."""

    def __init__(self, prf: Prf, message: int) -> None:
        bits = prf.profile.message_bits
        if not 0 <= message < 1 << bits:
            raise InputError(f"The message does not fit in this profile's {bits} bits.")
        self.prf = prf
        self.message = message
        self._tokens: list[int]
        self._restart()

    def context_after(self, completion: Sequence[int]) -> Context | None:
        """The context of the token that follows ``completion``, or None to leave it unmarked.

        The answer depends on ``completion`` alone, so an engine may repeat, skip or rewind steps.
        """
        tokens = list(completion)
        known = len(self._tokens)
        if tokens[:known] != self._tokens:
            self._restart()
            known = 0
        for position in range(known + 1, len(tokens) + 1):
            self._context = self._tracker.take(tokens, position)
        self._tokens = tokens
        return self._context

    def _restart(self) -> None:
        self._tracker = ContextTracker(self.prf.profile)
        self._tokens = []
        self._context = self._tracker.take(self._tokens, 0)
