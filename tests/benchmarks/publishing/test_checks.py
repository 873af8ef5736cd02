import pytest

from benchmarks.harness.tables import figure, ranged
from benchmarks.publishing.checks import Target, at_least, at_most


@pytest.mark.parametrize(
    ("interval", "is_met", "is_settled"),
    [
        ((0.97, 0.96, 0.98), True, True),
        ((0.97, 0.9, 0.99), True, False),
        ((0.9, 0.8, 0.99), False, False),
        ((0.9, 0.88, 0.92), False, True),
    ],
)
def test_a_target_is_not_settled_while_the_interval_covers_the_limit(interval, is_met, is_settled):
    checks = [at_most(10, figure(3)), at_least(0.95, ranged(*interval, ".0%"))]
    target = Target("A target", "speed", checks)
    assert (not target.misses, target.is_settled) == (is_met, is_settled)


def test_the_worst_figure_decides_before_it_is_rounded():
    check = at_least(0.95, figure(0.99, "{:.0%}"), figure(0.949, "{:.0%}"), label="Streamed")
    assert (str(check), check.is_met) == ("Streamed: 95%", False)
    assert not at_most(3, figure(1), figure(3.2)).is_met
    assert at_most(10, figure(100 * (24 / 30 - 21 / 30))).is_met
