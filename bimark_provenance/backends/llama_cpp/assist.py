"""An audit's assist model, on llama.cpp."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.backends.assist import Candidates, LocalAssist
from bimark_provenance.backends.llama_cpp.cache import TokenSequence
from bimark_provenance.backends.llama_cpp.source import GgufSource


class GgufAssist(LocalAssist):
    """A model on llama.cpp and its tokenizer, as an audit's ``assist``."""

    def __init__(self, source: GgufSource, tokenizer: Any) -> None:
        super().__init__(tokenizer, source.info().context)
        self._weights = source.weights()

    def _scores(
        self, window: list[int], first: int, wanted: NDArray[np.int64]
    ) -> NDArray[np.float32]:
        scores, done = [], 0
        for logits, _ in self._predictions(window, first):
            logits -= logits.max(1, keepdims=True)
            of_wanted = np.take_along_axis(logits, wanted[done : done + len(logits)], 1)
            scores.append(of_wanted - np.log(np.exp(logits, out=logits).sum(1, keepdims=True)))
            done += len(logits)
        return np.concatenate(scores)

    def _candidates(self, window: list[int], first: int, count: int) -> Candidates:
        tokens, values = [], []
        for logits, written in self._predictions(window, first):
            of_written = np.take_along_axis(logits, written, 1)
            np.put_along_axis(logits, written, -np.inf, 1)
            kept = min(count, logits.shape[1] - 1)
            best = logits.argpartition(-kept, 1)[:, -kept:]
            tokens.append(np.hstack([written, best]))
            values.append(np.hstack([of_written, np.take_along_axis(logits, best, 1)]))
        return np.concatenate(tokens), np.concatenate(values)

    def _predictions(
        self, window: list[int], first: int
    ) -> Iterator[tuple[NDArray[np.float32], NDArray[np.int64]]]:
        """Step by step, the logits ``[tokens, vocabulary]`` and the ids ``[tokens, 1]``."""
        scheduler = self._weights.scheduler()
        sequence = TokenSequence(window[:-1], len(window) - 1, logits_from=first - 1)
        try:
            while first < len(window):
                if (logits := scheduler.step([sequence]).get(sequence)) is not None:
                    yield logits, np.array(window[first : first + len(logits)])[:, None]
                    first += len(logits)
        finally:
            scheduler.end([sequence])
