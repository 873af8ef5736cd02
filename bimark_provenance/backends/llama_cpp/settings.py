"""The sampling settings that this engine supports, checked before any record is made."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.backends.sampling import PENALTIES
from bimark_provenance.backends.step.shaping import Shaping
from bimark_provenance.errors import InputError

_SHAPING = ("temperature", "min_p", "top_k", "top_p")
_SUPPORTED = {
    *_SHAPING,
    "do_sample",
    "seed",
    "max_new_tokens",
    "max_length",
    "min_new_tokens",
    "stop_strings",
    "repetition_penalty",
    "repeat_last_n",
    *PENALTIES,
    "suppress_tokens",
    "eos_token_id",
}
# Settings of transformers, each with the value at which it does nothing.
_NO_OP_VALUES = {
    **dict.fromkeys(("num_beams", "num_return_sequences", "n", "typical_p"), 1),
    **dict.fromkeys(("no_repeat_ngram_size", "epsilon_cutoff", "eta_cutoff"), 0),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """One call's settings. ``shaping`` is None if decoding is greedy."""

    shaping: Shaping | None
    seed: int | None
    min_tokens: int
    repetition: float
    repetition_window: int | None
    presence: float
    frequency: float
    biased: NDArray[np.intp]
    biases: NDArray[np.float32]
    ends: list[int]

    @classmethod
    def read(
        cls, sampling: Mapping[str, Any], size: int, ends: Sequence[int], suppressed: Sequence[int]
    ) -> Settings:
        """Check the result of ``resolve_sampling``.

        Args:
            sampling: The settings.
            size: The width of the model's logits.
            ends: Its own end tokens.
            suppressed: The tokens that its file says it must not write.
        """
        for name, value in sampling.items():
            is_no_op = name in _NO_OP_VALUES and value == _NO_OP_VALUES[name]
            if name not in _SUPPORTED and not is_no_op:
                raise InputError(
                    f"The setting {name!r} is not available with llama.cpp. Leave it out, or use "
                    "the transformers engine."
                )
        bias = _bias(sampling.get("logit_bias", {}), size)
        in_vocabulary = [token for token in suppressed if 0 <= token < size]
        suppress = _tokens("suppress_tokens", sampling.get("suppress_tokens", in_vocabulary), size)
        bias |= dict.fromkeys(suppress, -math.inf)
        if (repetition := _number(sampling, "repetition_penalty", 1)) <= 0:
            raise InputError(f"repetition_penalty must be above 0, not {repetition!r}.")
        for name in ("seed", "min_new_tokens", "max_length", "repeat_last_n"):
            if not isinstance(sampling.get(name, 0), int):
                raise InputError(f"{name} must be a whole number, not {sampling[name]!r}.")
        shaping = Shaping.read({name: sampling[name] for name in _SHAPING if name in sampling})
        window = sampling.get("repeat_last_n", -1)
        return cls(
            shaping=shaping if sampling["do_sample"] else None,
            seed=sampling.get("seed"),
            min_tokens=sampling.get("min_new_tokens", 0),
            repetition=repetition,
            repetition_window=window if window >= 0 else None,
            presence=_number(sampling, "presence_penalty", 0),
            frequency=_number(sampling, "frequency_penalty", 0),
            biased=np.array(list(bias), np.intp),
            biases=np.array(list(bias.values()), np.float32),
            ends=[*ends, *_tokens("eos_token_id", sampling.get("eos_token_id", ()), size)],
        )


def _number(sampling: Mapping[str, Any], name: str, default: float) -> float:
    value = sampling.get(name, default)
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"{name} must be a number, not {value!r}.")
    return value


def _tokens(name: str, given: Any, size: int) -> list[int]:
    listed = given if isinstance(given, list | tuple | set | range) else [given]
    # JSON has only strings for keys.
    tokens = [int(item) if isinstance(item, str) and item.isdecimal() else item for item in listed]
    if wrong := [
        token for token in tokens if not (isinstance(token, Integral) and int(token) in range(size))
    ]:
        raise InputError(f"{name} takes token ids from 0 to {size - 1}, not {wrong[0]!r}.")
    return [int(token) for token in tokens]


def _bias(given: Any, size: int) -> dict[int, float]:
    if not isinstance(given, Mapping) or not all(
        isinstance(value, int | float) and value < math.inf for value in given.values()
    ):
        raise InputError("logit_bias must map token ids to numbers.")
    return dict(zip(_tokens("logit_bias", list(given), size), given.values(), strict=True))
