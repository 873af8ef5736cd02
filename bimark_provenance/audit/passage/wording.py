"""Compare a text with one record's fingerprints: which words are the model's, and which not."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.base.forks import cached_property
from bimark_provenance.keys import Keyring
from bimark_provenance.passages.fingerprints import (
    INDEX_WORDS,
    Fingerprints,
    Run,
    align,
    echoes,
    shares_short_runs,
)
from bimark_provenance.registry.records.reader import StoredRecord
from bimark_provenance.text.spans import Span, overlap
from bimark_provenance.text.words import Words

# Runs this close together are one passage with small edits.
_MAX_GAP_WORDS = 6
_MOST_OF_THE_TEXT = 0.8
_MARKED_BITS = 20


@dataclass(frozen=True, repr=False)
class Wording:
    """The passages that a text shares with one output. A passage is a list of nearby runs."""

    words: Words
    passages: list[list[Run]]
    echoed: NDArray[np.bool_]

    @classmethod
    def compare(
        cls, keyring: Keyring, stored: StoredRecord, words: Words, near: Sequence[Span] = ()
    ) -> Wording | None:
        """None if the record has no fingerprints.

        A few common words turn up in any long text, so a short passage is only kept if it is
        ``near`` where the record's watermark or its draws were found.
        """
        record = stored.record
        if not stored.row["fingerprints"] or record.problems:
            return None
        fingerprints = Fingerprints.from_bytes(stored.row["fingerprints"])
        if not fingerprints.sketch and record.completion_tokens and record.status != "completed":
            return None  # Before format 4, a stream that failed could be finished without its text.
        secret = keyring.get(record.key_id).subkey("passage", record.tenant)
        passages: list[list[Run]] = []
        for run in align(secret, record.id, fingerprints, words, near):
            if passages and run.first - passages[-1][-1].last <= _MAX_GAP_WORDS:
                passages[-1].append(run)
            else:
                passages.append([run])
        kept = [
            runs
            for runs in passages
            if any(run.last - run.first >= INDEX_WORDS for run in runs)
            or overlap(words.span(runs[0].first, runs[-1].last), near)
        ]
        return cls(words, kept, echoes(fingerprints))

    @cached_property
    def found(self) -> NDArray[np.intp]:
        """The positions of the text's words that are in the output."""
        runs = [np.arange(run.first, run.last) for runs in self.passages for run in runs]
        return np.unique(np.concatenate([np.empty(0, dtype=np.intp), *runs]))

    def not_echoed(self, passage: Sequence[Run]) -> NDArray[np.intp]:
        """The positions of a passage's words that the model did not just echo from its prompt."""
        inside = [
            run.first + np.flatnonzero(~self.echoed[run.source : run.source + run.last - run.first])
            for run in passage
        ]
        return np.unique(np.concatenate(inside))

    def is_whole_output(self) -> bool:
        """Whether one run is all of the output."""
        runs = (run for runs in self.passages for run in runs)
        return any(run.last - run.first == len(self.echoed) for run in runs)

    def is_most_of_the_text(self) -> bool:
        """Whether the shared words are at least four fifths of the text."""
        weights = self.words.weights
        return bool(weights[self.found].sum() >= _MOST_OF_THE_TEXT * weights.sum())

    def spans(self) -> list[Span]:
        """Where the shared words lie. Runs stay apart wherever something was cut or moved."""
        found, covered = [], 0
        for run in (run for runs in self.passages for run in runs):
            if run.last > covered:
                found.append(self.words.span(max(run.first, covered), run.last))
                covered = run.last
        return found

    def unmatched_spans(self) -> list[Span]:
        """Where the other words lie."""
        missing = np.ones(len(self.words) + 2, dtype=np.int8)
        missing[[0, -1]] = 0
        missing[self.found + 1] = 0
        edges = np.flatnonzero(np.diff(missing)).reshape(-1, 2).tolist()
        return [self.words.span(first, last) for first, last in edges]


def contradicts(
    keyring: Keyring, stored: StoredRecord, wording: Wording, outline: Sequence[Span]
) -> bool:
    """Whether the text in a watermark's ``outline`` has none of a finished record's wording.

    A mark is read from runs of tokens, so text that keeps its mark keeps some runs of words.
    """
    record, words = stored.record, wording.words
    if record.status == "started" or len(wording.found) >= min(INDEX_WORDS, len(words) / 2):
        return False
    if len(wording.echoed) < INDEX_WORDS and (record.strength or 0) >= _MARKED_BITS:
        return False  # Its mark lies in emoji or in one long string, where words cannot follow.
    secret = keyring.get(record.key_id).subkey("passage", record.tenant)
    fingerprints = Fingerprints.from_bytes(stored.row["fingerprints"])
    starts = words.within(outline) if outline else np.arange(len(words))
    return not shares_short_runs(secret, record.id, fingerprints, words, starts)
