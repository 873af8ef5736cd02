"""Find the records whose output holds a passage of the text, without blaming common wording."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.audit.findings import Findings
from bimark_provenance.audit.passage.candidates import BOILERPLATE_LIMIT
from bimark_provenance.audit.passage.wording import Wording
from bimark_provenance.passages.fingerprints import PASSAGE_WORDS
from bimark_provenance.registry.records.reader import StoredRecord

#: An output shorter than a passage still matches from this length, if it is most of the text.
SHORTEST_OUTPUT = 10


@dataclass(frozen=True)
class PassageHit:
    """A record whose output has a passage of the text, and how many records have it."""

    stored: StoredRecord
    wording: Wording
    record_count: int


def find_passages(
    findings: Findings, candidates: list[StoredRecord], attributed: Collection[str]
) -> list[PassageHit]:
    """Confirm each candidate by its sketch, and count how many records have each passage.

    The longest hit comes first. The records that are ``attributed`` already get no hit, and
    account for their own words.
    """
    findings.verified([it for it in candidates if it.record.problems])  # Notes each as damaged.
    words, compared = findings.words, []
    records_per_word = np.zeros(len(words), dtype=np.intp)
    for stored in candidates:
        if (wording := findings.compare_wording(stored)) is not None:
            compared.append((stored, wording))
            records_per_word[wording.found] += 1
    hits = [
        PassageHit(stored, wording, count)
        for stored, wording in compared
        if (count := _record_count(wording, records_per_word)) is not None
    ]
    findings.boilerplate = any(hit.record_count > BOILERPLATE_LIMIT for hit in hits)
    hits = [hit for hit in hits if hit.record_count <= BOILERPLATE_LIMIT]

    # Words that one record alone holds explain the text better than the words that it shares.
    singled_out = np.zeros(len(words), dtype=np.bool_)
    for hit in hits:
        if hit.record_count == 1 or hit.stored.record.id in attributed:
            singled_out[hit.wording.found] = True
    hits, kept = [hit for hit in hits if hit.stored.record.id not in attributed], []
    for hit in sorted(hits, key=lambda hit: -len(hit.wording.found)):
        rest = hit.wording.found[~singled_out[hit.wording.found]]
        if hit.record_count > 1 and words.weights[rest].sum() < SHORTEST_OUTPUT:
            findings.superseded += 1
        else:
            kept.append(hit)
    return kept


def _record_count(wording: Wording, records_per_word: NDArray[np.intp]) -> int | None:
    """The least n for which a passage has enough words that at most n records hold."""
    weights = wording.words.weights
    needed = PASSAGE_WORDS
    if wording.is_whole_output() and wording.is_most_of_the_text():
        needed = SHORTEST_OUTPUT
    counts = []
    for passage in wording.passages:
        written = wording.not_echoed(passage)
        by_count = np.bincount(records_per_word[written], weights[written])
        # Rounding keeps fractional weights from falling just short of a whole number.
        enough = by_count.cumsum().round(6) >= needed
        if enough.any():
            counts.append(int(enough.argmax()))
    return min(counts, default=None)
