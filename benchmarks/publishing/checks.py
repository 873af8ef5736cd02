"""Hold measured figures to their limits."""

from typing import NamedTuple

from benchmarks.harness.tables import Figure


class Check(NamedTuple):
    """A figure, and the limit that it must reach or, if ``is_ceiling``, stay within."""

    label: str
    figure: Figure
    limit: float
    is_ceiling: bool

    def allows(self, value):
        # A difference of two shares that equals its limit must not fail by a rounding error.
        excess = round(value - self.limit, 9)
        return excess <= 0 if self.is_ceiling else excess >= 0

    @property
    def is_met(self):
        return self.allows(self.figure.value)

    @property
    def is_settled(self):
        """Whether the figure's interval, if it has one, lies on one side of the limit."""
        low, high = self.figure.low, self.figure.high
        return low is None or self.limit == 0 or self.allows(low) == self.allows(high)

    def __str__(self):
        return f"{self.label}: {self.figure}" if self.label else str(self.figure)


def at_least(limit, *figures, label=""):
    """The worst of the figures is the one that is checked."""
    return Check(label, min(figures, key=lambda it: it.value), limit, is_ceiling=False)


def at_most(limit, *figures, label=""):
    return Check(label, max(figures, key=lambda it: it.value), limit, is_ceiling=True)


class Target(NamedTuple):
    wording: str
    benchmark: str
    checks: list[Check]

    @property
    def misses(self):
        return [check for check in self.checks if not check.is_met]

    @property
    def is_settled(self):
        """Whether noise cannot explain the outcome. One clear miss is enough to settle it."""
        if self.misses:
            return any(check.is_settled for check in self.misses)
        return all(check.is_settled for check in self.checks)
