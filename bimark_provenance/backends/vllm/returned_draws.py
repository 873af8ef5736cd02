"""How a draw gets from the processor to the client, since a processor can return nothing.

The processor samples the token itself. It gives that token a huge logit which spells the draw, one
other token the logit 0, and the rest none. A server that reports *processed* logits then shows the
number on the token itself, and one that reports processed log-probabilities shows it, negated, on
the other. No model's own output comes near that range, so nothing else can pass as a draw.
"""

from collections.abc import Mapping
from typing import Any

#: For each ``--logprobs-mode`` that carries draws, the ``logprobs`` that a request must ask for.
LOGPROBS_TO_ASK = {"processed_logits": 0, "processed_logprobs": 2}

# Sixteenths are exact in float32 here, and vLLM reports nothing below -9999.
_FLOOR = 4096
_STEPS = 16


def as_logit(draw: int) -> float:
    """The logit that spells a draw."""
    return _FLOOR + draw / _STEPS


def draws_in(choice: Mapping[str, Any]) -> list[int | None]:
    """The draw of each token in one streamed choice, or None where there is none."""
    tokens = choice["token_ids"] or []
    reported = (choice.get("logprobs") or {}).get("top_logprobs") or [None] * len(tokens)
    return [_draw(values) for values, _ in zip(reported, tokens, strict=True)]


def _draw(values: Mapping[str, float] | None) -> int | None:
    draw = (max(map(abs, values.values())) - _FLOOR) * _STEPS if values else -1.0
    return int(draw) if 0 <= draw < 2**16 and draw == int(draw) else None
