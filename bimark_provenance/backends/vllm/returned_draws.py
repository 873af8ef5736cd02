"""How draws and odds get from the processor to the client, since a processor can return nothing.

The processor samples the token itself. It gives that token a huge logit that encodes the draw, one
other token the logit 0, and the rest none. A server that reports *processed* logits then shows the
number on the token itself, and one that reports processed log-probabilities shows it, negated, on
the other. No model's own output comes near that range, so nothing else can pass as a draw.

A client that wants odds asks for more log-probabilities. Each other candidate then gets a negative
logit that encodes its level. Two spare tokens carry the levels of the rest and of the drawn one.
"""

from collections.abc import Mapping
from itertools import count
from typing import Any

from bimark_provenance.passages.odds import MOST_CANDIDATES, TokenOdds

#: For each ``--logprobs-mode`` that carries draws, the ``logprobs`` that a request must ask for.
LOGPROBS_TO_ASK = {"processed_logits": 0, "processed_logprobs": 2}
#: What it asks for in either mode to get odds too.
LOGPROBS_FOR_ODDS = MOST_CANDIDATES + 3

# Sixteenths are exact in float32 here, and vLLM reports nothing below -9999.
_FLOOR = 4096
_STEPS = 16
_IMPOSSIBLE = -9999
_LEVELS = 256
_CANDIDATE, _REST, _OWN = range(3)

DrawAndOdds = tuple[int | None, TokenOdds | None]


def as_logit(draw: int) -> float:
    """The logit that encodes a draw."""
    return _FLOOR + draw / _STEPS


def as_logits(token: int, draw: int, odds: TokenOdds | None) -> dict[int, float]:
    """By token, the only logits that a step leaves."""
    levels = dict(zip(odds.tokens, odds.levels, strict=False)) if odds else {}
    spare = (other for other in count() if other != token and other not in levels)
    logits = {next(spare): 0.0}
    if odds:
        logits |= {other: _encode_level(_CANDIDATE, level) for other, level in levels.items()}
        logits[next(spare)] = _encode_level(_REST, odds.levels[-1])
        if token in levels:
            logits[next(spare)] = _encode_level(_OWN, levels[token])
    return logits | {token: as_logit(draw)}


def read_draws(choice: Mapping[str, Any]) -> list[DrawAndOdds]:
    """The draw and the odds of each token in one streamed choice, or None where there are none."""
    tokens = choice["token_ids"] or []
    reported = (choice.get("logprobs") or {}).get("top_logprobs") or [None] * len(tokens)
    return [
        _decode_step(token, values or {}) for token, values in zip(tokens, reported, strict=True)
    ]


def _encode_level(kind: int, level: int) -> float:
    return -1.0 - kind * _LEVELS - level


def _decode_step(token: int, reported: Mapping[str, float]) -> DrawAndOdds:
    ranked = sorted(
        ((value, name) for name, value in reported.items() if value > _IMPOSSIBLE), reverse=True
    )
    zero = ranked[1][0] if len(ranked) > 1 else 0.0
    draw = (ranked[0][0] - zero - _FLOOR) * _STEPS if ranked else -1.0
    if not (0 <= draw < 2**16 and draw == int(draw)):
        return None, None
    levels, rest = {}, None
    for value, name in ranked[2:]:
        kind, level = divmod(round(zero - value) - 1, _LEVELS)
        if kind == _REST:
            rest = level
        else:
            levels[token if kind == _OWN else int(name.removeprefix("token_id:"))] = level
    return int(draw), None if rest is None else TokenOdds.of(levels, rest)
