"""The ``model_kwargs`` that this engine takes. Names follow llama-cpp-python."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from bimark_provenance.backends.loading.sources import HUB_OPTIONS
from bimark_provenance.errors import InputError

_LEAST = {"n_ctx": 2, "n_threads": 1, "n_threads_batch": 1, "n_gpu_layers": -1}
_FEW_CORES = 4


@dataclass(frozen=True)
class Options:
    """How to run a model.

    Attributes:
        n_ctx: The most tokens that the cache holds, over all conversations.
        n_threads: For generating.
        n_threads_batch: For reading prompts, and for generating several replies at once.
        n_gpu_layers: How many layers go to a GPU, if the build has one. -1 means all.
    """

    n_ctx: int | None
    n_threads: int
    n_threads_batch: int
    n_gpu_layers: int

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Options:
        """Fill in the defaults, and refuse what is unknown."""
        known = [*(field.name for field in fields(cls)), "gguf_file", *HUB_OPTIONS]
        if unknown := [name for name in given if name not in known]:
            raise InputError(
                f"llama.cpp has no model option named {unknown[0]!r}. It takes {', '.join(known)}."
            )
        for name, least in _LEAST.items():
            value = given.get(name)
            if value is not None and not (isinstance(value, int) and least <= value < 2**31):
                raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
        threads, layers = given.get("n_threads") or default_threads(), given.get("n_gpu_layers")
        return cls(
            n_ctx=given.get("n_ctx"),
            n_threads=threads,
            n_threads_batch=given.get("n_threads_batch") or threads,
            n_gpu_layers=-1 if layers is None else layers,
        )


def default_threads() -> int:
    """``OMP_NUM_THREADS``, as for torch, or else a guess at the number of full-speed cores."""
    if (named := os.environ.get("OMP_NUM_THREADS", "")).isdecimal() and int(named):
        return int(named)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Every thread waits for the slowest, and half of a large count are hyperthreads or slow cores.
    return max(min(usable or 1, _FEW_CORES), (usable or 1) // 2)
