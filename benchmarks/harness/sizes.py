"""How large a run is. A smoke run only shows that the code works, and is never published."""

import os

#: The size is in the environment, so that a benchmark's child processes have it too.
SMOKE_VARIABLE = "BENCHMARKS_SMOKE"


def is_smoke():
    return bool(os.environ.get(SMOKE_VARIABLE))


def sized(full, *, smoke):
    return smoke if is_smoke() else full
