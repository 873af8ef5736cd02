"""Decode the sequences of all calls together, a step at a time, in one thread.

Callers sample and hand text on in their own threads, and hold no lock while they do. The thread is
always the same because OpenMP keeps a pool of threads for each thread that uses it: a second pool
slows the first, and one that was inherited through a fork hangs.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Iterable, Sequence
from queue import Empty, SimpleQueue
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.backends.llama_cpp.cache import MAX_SLOTS, Cache, TokenSequence
from bimark_provenance.backends.llama_cpp.native import BATCH_TOKENS, Model, Span
from bimark_provenance.backends.llama_cpp.options import Options

#: ``[positions, vocabulary]`` for each sequence that a step has new logits for.
Logits = dict[TokenSequence, NDArray[np.float32]]

_IDLE_SECONDS = 2.0
_FULL_CACHE_SLEEP_SECONDS = 0.02
# Callers that take turns would each pay for a whole step. So a step waits for the callers of the
# step before, for at most this fraction of that step's time.
_WAIT_FRACTION, _MAX_WAIT_SECONDS = 0.25, 0.05


class _StepRequest(NamedTuple):
    sequences: Sequence[TokenSequence]
    # Futures and conditions are written in Python, and cost a fast model a share of every step.
    answer: SimpleQueue[Logits | Exception]


class Scheduler:
    """Runs the decode steps of one model, for any number of threads of one process."""

    def __init__(self, model: Model, options: Options) -> None:
        self._model, self._cache = model, Cache(model, options)
        # None only wakes the thread, when a sequence that it may be waiting for has ended.
        self._calls: SimpleQueue[_StepRequest | None] = SimpleQueue()
        self._running, self._running_lock = False, threading.Lock()

    def step(self, sequences: Sequence[TokenSequence]) -> Logits:
        """Wait for one step. A long prompt or a full cache can leave a sequence without logits."""
        call = _StepRequest(sequences, SimpleQueue())
        for sequence in sequences:
            sequence.idle_since = None
        with self._running_lock:
            if not self._running:
                threading.Thread(target=self._serve, name="bimark-llama.cpp", daemon=True).start()
                self._running = True
            self._calls.put(call)
        if isinstance(answer := call.answer.get(), Exception):
            raise answer
        return answer

    def end(self, sequences: Iterable[TokenSequence]) -> None:
        """Mark sequences as ended. The cache keeps the latest, to reuse their prefixes."""
        for sequence in sequences:
            sequence.ended = True
        self._calls.put(None)

    def _serve(self) -> None:
        served: Logits = {}
        took = 0.0
        while calls := self._gather(set(served), min(_WAIT_FRACTION * took, _MAX_WAIT_SECONDS)):
            began = time.monotonic()
            sequences = [sequence for call in calls for sequence in call.sequences]
            try:
                served = self._advance(sequences)
            except Exception as error:
                served = {}
                for call in calls:
                    call.answer.put(error)
                continue
            now = time.monotonic()
            took = now - began
            for sequence in sequences:
                sequence.idle_since = now
            for call in calls:
                call.answer.put({item: served[item] for item in call.sequences if item in served})

    def _gather(self, awaited: set[TokenSequence], timeout: float) -> list[_StepRequest]:
        """The calls of the next step. If none comes for some seconds, the thread is to end."""
        calls: list[_StepRequest] = []
        due = 0.0
        while not (calls and self._calls.empty() and all(item.ended for item in awaited)):
            try:
                wait = max(0, due - time.monotonic()) if calls else _IDLE_SECONDS
                if (call := self._calls.get(timeout=wait)) is not None:
                    due = due or time.monotonic() + timeout
                    calls.append(call)
                    awaited.difference_update(call.sequences)
            except Empty:
                with self._running_lock:
                    if calls or self._calls.empty():
                        self._running = bool(calls)
                        break
        return calls

    def _advance(self, sequences: Sequence[TokenSequence]) -> Logits:
        with self._model.in_use():
            try:
                if spans := self._plan(sequences):
                    return self._decode(spans)
            except Exception:
                self._cache.clear()
                raise
        time.sleep(_FULL_CACHE_SLEEP_SECONDS)
        return {}

    def _plan(self, sequences: Sequence[TokenSequence]) -> dict[TokenSequence, Span]:
        if self._cache.context is not None:
            self._cache.context.check_open()
        placed, queueing = [], False
        for sequence in sorted(sequences, key=lambda item: item.arrival):
            # Short newcomers must not keep a long one waiting for ever.
            if sequence.ended or (queueing and sequence.slot is None):
                continue
            if self._cache.place(sequence):
                placed.append(sequence)
            else:
                queueing = True
        spans, room, outputs = {}, BATCH_TOKENS, MAX_SLOTS
        # Replies that are under way go before prompts.
        for sequence in sorted(placed, key=lambda item: len(item.tokens) - item.cached > 1):
            start = sequence.cached
            end = min(len(sequence.tokens), start + room, sequence.logits_from + outputs)
            if sequence.slot is not None and end > start:
                wanted = max(0, end - sequence.logits_from)
                spans[sequence] = Span(sequence.slot, start, sequence.tokens[start:end], wanted)
                room, outputs = room - (end - start), outputs - wanted
        return spans

    def _decode(self, spans: dict[TokenSequence, Span]) -> Logits:
        assert self._cache.context is not None
        logits, found, row = self._cache.context.decode(list(spans.values())), {}, 0
        for sequence, span in spans.items():
            sequence.cached += len(span.tokens)
            sequence.logits_from += span.outputs
            if span.outputs:
                found[sequence], row = logits[row : row + span.outputs], row + span.outputs
        return found
