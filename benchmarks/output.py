"""Timing, and results as Markdown tables."""

import statistics
import time


def table(header, rows):
    """Print each row as soon as it is measured."""
    print(f"\n| {' | '.join(map(str, header))} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def percent(outcomes):
    return f"{100 * statistics.fmean(outcomes):.0f}%"


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def median_ms(work, items):
    return 1000 * statistics.median(seconds(lambda item=item: work(item)) for item in items)
