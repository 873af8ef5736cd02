"""Choose the context that seeds each token. No context is used twice in a completion."""

from collections.abc import Sequence

from bimark_provenance.watermark.profile import Profile

Context = tuple[int, ...]


class ContextTracker:
    """Hands out contexts for one completion, position by position.

    Reusing a context would reuse its coins, which biases the text when writing and counts the
    same evidence twice when reading.
    """

    def __init__(self, profile: Profile) -> None:
        shortest = profile.context_tokens
        self._widths = range(shortest, shortest + profile.extra_context_tokens + 1)
        self._first_position = 0 if profile.mark_start else shortest
        self.used: set[Context] = set()

    def take(self, tokens: Sequence[int], position: int) -> Context | None:
        """Return the shortest unused context before ``position``, or None to leave it unmarked."""
        if position < self._first_position:
            return None
        for width in self._widths:
            # The auditor never sees the prompt, so contexts start inside the completion.
            context = tuple(tokens[max(0, position - width) : position])
            if context not in self.used:
                self.used.add(context)
                return context
        return None
