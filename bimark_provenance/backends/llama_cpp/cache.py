"""Decide which sequences llama.cpp's cache holds.

A sequence keeps its own tokens, so any can be dropped from the cache and read again later. That is
how a full cache, a reader who has paused, and a fork are all dealt with.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Hashable
from typing import Any

import numpy as np

from bimark_provenance.backends.llama_cpp.native import Context, Model
from bimark_provenance.backends.llama_cpp.options import Options

#: The most sequences that are decoded together.
MAX_SLOTS = 64
#: A sequence that has not asked for a step for this long may be evicted for one that is waiting.
PAUSED_SECONDS = 1.0

# llama.cpp writes to all of a cache when it makes one, so it starts small and doubles.
_INITIAL_CELLS, _INITIAL_SLOTS = 1024, 4
_DEFAULT_MAX_CELLS = 8192
_MAX_SAVED = 32
# Room is reserved this far ahead, since most replies end long before their limit.
_RESERVE_AHEAD = 256

_arrivals = itertools.count()


class TokenSequence:
    """A prompt and what has followed it. Its owner appends to ``tokens`` between steps.

    Args:
        tokens: The tokens so far.
        max_length: The most tokens that it can come to have.
        scope: Only sequences of equal scope share a prefix. None shares with no other.
        logits_from: The first position whose logits are wanted. By default, the last.

    Attributes:
        arrival: Counts up, so that older sequences have lower numbers.
        slot: Its place in the cache, if it has one.
        cached: How many of its tokens the cache holds, or has saved.
        reserved: How many the cache has room for.
        idle_since: When it last had a step, or None while it waits for one.
        ended: Whether it is only kept for its prefix.
    """

    def __init__(
        self,
        tokens: list[int],
        max_length: int,
        scope: Hashable = None,
        logits_from: int | None = None,
    ) -> None:
        self.tokens, self.max_length, self.scope = tokens, max_length, scope
        self.logits_from = len(tokens) - 1 if logits_from is None else logits_from
        self.arrival = next(_arrivals)
        self.slot: int | None = None
        self.cached = self.reserved = 0
        self.idle_since: float | None = None
        self.ended = False


class Cache:
    """One context and the sequences in it. Only one thread may use it.

    Ended sequences are saved outside the context as soon as another needs room. Attention walks
    over all of the context's tokens and divides them among its threads, so they would slow it down.
    """

    def __init__(self, model: Model, options: Options) -> None:
        self._model, self._options = model, options
        self._loaded: list[TokenSequence] = []
        self._saved: dict[TokenSequence, Any] = {}
        self.context: Context | None = None

    def place(self, sequence: TokenSequence) -> bool:
        """Make room for all of a sequence's tokens, or return False if it has to wait."""
        if len(sequence.tokens) <= sequence.reserved:
            return True
        wanted = min(sequence.max_length, len(sequence.tokens) + _RESERVE_AHEAD)
        source, shared = self._best_prefix(sequence) if sequence.slot is None else (None, 0)
        # A conversation's next turn takes over its slot. Another with the same prefix gets a copy.
        replaced = source if source and source.ended and 2 * shared >= source.cached else None
        for ended in [other for other in self._loaded if other.ended and other is not replaced]:
            self._save(ended)
        context = self._make_room(sequence, wanted, replaced)
        if context is not None:
            if sequence.slot is None:
                self._admit(sequence, context, source, shared, replaces=replaced is not None)
            sequence.reserved = wanted
        self._drop_oldest_saved()
        return context is not None

    def clear(self) -> None:
        """Forget everything, as after an error that leaves the context in doubt."""
        for sequence in self._loaded:
            sequence.slot, sequence.cached, sequence.reserved = None, 0, 0
        if self.context is not None:
            self.context.close()
        self._loaded, self._saved, self.context = [], {}, None

    def _best_prefix(self, sequence: TokenSequence) -> tuple[TokenSequence | None, int]:
        # Sharing across scopes would let one tenant find another's prompts by timing its own.
        same_scope = [
            item for item in (*self._loaded, *self._saved) if item.scope == sequence.scope
        ]
        if sequence.scope is None or not same_scope:
            return None, 0
        wanted = np.array(sequence.tokens[: sequence.logits_from])

        def shared_with(other: TokenSequence) -> int:
            length = min(len(wanted), other.cached)
            return int(np.append(wanted[:length] == other.tokens[:length], False).argmin())

        pairs = ((item, shared_with(item)) for item in same_scope)
        return max(pairs, key=lambda pair: (pair[1], -pair[0].cached))

    def _admit(
        self,
        sequence: TokenSequence,
        context: Context,
        source: TokenSequence | None,
        shared: int,
        *,
        replaces: bool,
    ) -> None:
        if replaces and source in self._loaded:
            self._loaded.remove(source)
            slot = source.slot
        else:
            slot = min(set(range(context.slots)) - {other.slot for other in self._loaded})
        assert slot is not None
        shared = min(shared, source.cached) if source else 0
        if source in self._saved:
            state = self._saved.pop(source) if replaces else self._saved[source]
            # It is restored whole and then cut, so all of it has to fit.
            fits = source.cached + sum(other.reserved for other in self._loaded) <= context.cells
            shared = shared if shared and fits and context.restore(slot, state) else 0
        elif shared and source and source.slot is not None and source.slot != slot:
            context.share(source.slot, slot)
        sequence.slot, sequence.cached = slot, context.trim(slot, shared)
        self._loaded.append(sequence)

    def _make_room(
        self, sequence: TokenSequence, wanted: int, replaced: TokenSequence | None
    ) -> Context | None:
        others = [other for other in self._loaded if other not in (sequence, replaced)]
        cells, slots = (self.context.cells, self.context.slots) if self.context else (0, 0)
        max_cells = max(wanted, self._options.n_ctx or max(self._capacity, _power_of_two(wanted)))
        evictable = self._evictable(sequence, others)
        others = [other for other in others if other not in evictable]
        needed = wanted + sum(other.reserved for other in others)
        if needed > max_cells or len(others) >= MAX_SLOTS:
            return None
        for candidate in evictable:
            if needed + candidate.reserved <= max_cells and len(others) + 1 < MAX_SLOTS:
                others.append(candidate)
                needed += candidate.reserved
            else:
                self._evict(candidate)
        if needed > cells or len(others) >= slots:
            cells = min(max_cells, max(cells, _INITIAL_CELLS, _power_of_two(needed)))
            self._resize(cells, max(slots, _INITIAL_SLOTS, _power_of_two(len(others) + 1)))
        return self.context

    @property
    def _capacity(self) -> int:
        cells = self.context.cells if self.context else 0
        return self._options.n_ctx or max(_DEFAULT_MAX_CELLS, cells)

    def _evictable(
        self, sequence: TokenSequence, others: list[TokenSequence]
    ) -> list[TokenSequence]:
        """The sequences that may be evicted for this one. Those most worth keeping come first.

        They are the paused ones and, if it has begun, younger ones. So the oldest always advances.
        """
        paused_by = time.monotonic() - PAUSED_SECONDS
        ranked = []
        for other in others:
            if (idle_since := other.idle_since) is not None and idle_since < paused_by:
                ranked.append(((1, -idle_since), other))
            elif sequence.slot is not None and other.arrival > sequence.arrival:
                ranked.append(((0, other.arrival), other))
        return [item for _, item in sorted(ranked, key=lambda pair: pair[0])]

    def _save(self, sequence: TokenSequence) -> None:
        assert self.context is not None
        assert sequence.slot is not None
        cached = sequence.cached
        if cached and sequence.scope is not None:
            self._saved[sequence] = self.context.save(sequence.slot)
        self._evict(sequence)
        sequence.cached = cached

    def _drop_oldest_saved(self) -> None:
        saved = self._saved
        while len(saved) > _MAX_SAVED or sum(item.cached for item in saved) > self._capacity:
            del saved[next(iter(saved))]

    def _evict(self, sequence: TokenSequence) -> None:
        assert self.context is not None
        assert sequence.slot is not None
        self.context.trim(sequence.slot, 0)
        sequence.slot, sequence.cached, sequence.reserved = None, 0, 0
        self._loaded.remove(sequence)

    def _resize(self, cells: int, slots: int) -> None:
        states = []
        if (old := self.context) is not None:
            filled = [item for item in self._loaded if item.cached]
            states = [(it, it.slot, old.save(it.slot)) for it in filled if it.slot is not None]
            old.close()
        self.context = Context(self._model, self._options, cells, slots)
        for sequence, slot, state in states:
            if not self.context.restore(slot, state):
                sequence.cached = self.context.trim(slot, 0)


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()
