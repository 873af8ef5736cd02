"""Shape and mark the rows of a vLLM batch. This part needs torch but not vLLM."""

from __future__ import annotations

import json
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from bimark_provenance.backends.base import NO_DISTRIBUTION
from bimark_provenance.backends.step.host import Drawn
from bimark_provenance.backends.step.logits import draw_tokens, mark_logits
from bimark_provenance.backends.step.shaping import Shaping as Shaping
from bimark_provenance.backends.vllm.alarm import ALARM_ARGUMENT, Alarm
from bimark_provenance.backends.vllm.returned_draws import LOGPROBS_FOR_ODDS, as_logits
from bimark_provenance.backends.vllm.server_keys import server_keys
from bimark_provenance.backends.vllm.ticket import ARGUMENT, CHANNELS_ARGUMENT, Ticket
from bimark_provenance.keys import Scheme
from bimark_provenance.passages.codes import Codes
from bimark_provenance.replies.parsing.channels import Channels
from bimark_provenance.replies.preamble import Preamble
from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.watermark import Marker, Prf

_FAILURES_REMEMBERED = 1024


@dataclass(frozen=True, repr=False)
class Row:
    """The state of one output.

    It has a ``seed`` if the client asked for its draws, and no ``marker`` if it failed to start.
    """

    marker: Marker | None
    shaping: Shaping
    seed: int | None = None
    alarm: Alarm = field(default_factory=Alarm)
    with_odds: bool = False


Batch = Mapping[int, tuple[Row, Sequence[int]]]


class Rows:
    """Makes row states from admitted requests. It needs the tokenizer to find answers."""

    def __init__(self, tokenizer: Callable[[], StoredTokenizer | None] = lambda: None) -> None:
        self._tokenizer = tokenizer
        self._keys = dict(server_keys())
        self._prfs: dict[str, Prf] = {}
        self._failed: deque[object] = deque(maxlen=_FAILURES_REMEMBERED)

    def start(self, params: Any) -> Row | None:
        """Fresh state for a request's ``SamplingParams``, or None if it is not to be marked.

        A preempted request comes here again, so neither expiry nor a retired key may stop it.
        This never raises. A request that cannot start gets a row whose alarm has sounded.
        """
        arguments = params.extra_args or {}
        if (encrypted := arguments.get(ARGUMENT)) is None:
            return None
        token = arguments.get(ALARM_ARGUMENT)
        if not isinstance(token, int):  # A client that knows no alarm can only be cut short.
            token = params.eos_token_id or 0
        alarm = Alarm(token, (encrypted, params.seed), self._failed)
        try:
            return self._open(encrypted, params, alarm)
        except Exception as error:
            if params.temperature == 0:  # Greedy, so there was nothing to mark.
                return None
            alarm.sound(error)
            return Row(None, Shaping(), alarm=alarm)

    def _open(self, encrypted: str, params: Any, alarm: Alarm) -> Row | None:
        if encrypted.partition(".")[0] not in self._keys:
            self._keys |= server_keys()
        ticket = Ticket.decrypt(encrypted, self._keys)
        if not ticket.messages:
            return None
        scheme = Scheme.from_dict(ticket.scheme)
        if scheme.digest not in self._prfs:
            self._prfs[scheme.digest] = scheme.prf(self._keys[scheme.key_id].watermark)
        preamble = None
        if (channels := params.extra_args.get(CHANNELS_ARGUMENT)) and (
            tokenizer := self._tokenizer()
        ):
            preamble = partial(Preamble, tokenizer, Channels.from_json(json.loads(channels)))
        message = ticket.messages[params.seed - ticket.seed]
        marker = Marker(self._prfs[scheme.digest], message, preamble)
        seed = None if params.logprobs is None else params.seed
        return Row(
            marker, Shaping.read(ticket.shaping), seed, alarm, params.logprobs == LOGPROBS_FOR_ODDS
        )


def mark_rows(logits: torch.Tensor, rows: Batch, codes: Codes | None = None) -> torch.Tensor:
    """Apply each listed row's settings and then its mark, given its output so far, in place.

    With the vocabulary's ``codes``, the rows that have a seed are sampled here, with a draw. A row
    that cannot be marked is left with only its alarm's token, and the others go on.
    """
    by_settings = defaultdict(list)
    for index in sorted(rows):
        if not (row := rows[index][0]).alarm.raised:
            by_settings[row.shaping, row.seed is not None, row.with_odds].append(index)
    groups = list(by_settings.values())
    while groups:
        indexes = groups.pop()
        try:
            _mark_group(logits, rows, indexes, codes)
        except Exception as error:
            if len(indexes) == 1:
                rows[indexes[0]][0].alarm.sound(error)
            else:
                groups += [[index] for index in indexes]
    for index, (row, _) in rows.items():
        if row.alarm.raised:
            logits[index] = -torch.inf
            logits[index, row.alarm.token % logits.shape[1]] = 0
    return logits


def _mark_group(logits: torch.Tensor, rows: Batch, indexes: list[int], codes: Codes | None) -> None:
    """It writes last, so that after an error each row can be tried again by itself."""
    states, outputs = zip(*(rows[index] for index in indexes), strict=True)
    shaping = states[0].shaping

    def fail(slot: int) -> None:
        states[slot].alarm.sound(NO_DISTRIBUTION)

    # A slice saves copying the batch when, as is usual, all of it has the same settings.
    here = slice(None) if len(indexes) == len(logits) else indexes
    step = logits[here], [row.marker for row in states], outputs
    if states[0].seed is None or codes is None:
        logits[here] = mark_logits(*step, shaping=shaping, on_unmarkable=fail)
        return
    seeds = [row.seed or 0 for row in states]
    drawn = draw_tokens(
        *step,
        shaping=shaping,
        codes=codes,
        seeds=seeds,
        with_odds=states[0].with_odds,
        on_unmarkable=fail,
    )
    if drawn:
        _force_tokens(logits, {indexes[slot]: value for slot, value in drawn.items()})


def _force_tokens(logits: torch.Tensor, drawn: Mapping[int, Drawn]) -> None:
    """Leave the engine no choice but each row's token, in the form of ``returned_draws``."""
    left = [
        (row, token, logit)
        for row, value in drawn.items()
        for token, logit in as_logits(*value).items()
    ]
    rows, tokens, values = map(list, zip(*left, strict=True))
    whole = slice(None) if len(drawn) == len(logits) else list(drawn)
    if logits.is_cpu and logits.dtype == torch.float32:  # numpy's calls cost less than torch's.
        array = logits.numpy()
        array[whole] = -torch.inf
        array[rows, tokens] = values
        return
    logits[whole] = -torch.inf
    logits[rows, tokens] = logits.new_tensor(values)
