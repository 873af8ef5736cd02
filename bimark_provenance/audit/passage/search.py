"""Find the records whose output holds a passage of the text, without blaming common wording."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.audit.passage.candidates import BOILERPLATE_LIMIT, Candidates
from bimark_provenance.audit.passage.wording import Wording
from bimark_provenance.keys import Keyring
from bimark_provenance.passages.fingerprints import PASSAGE_WORDS
from bimark_provenance.registry.records.reader import StoredRecord
from bimark_provenance.text.words import Words

#: An output shorter than a passage still matches from this length, if it is most of the text.
SHORTEST_OUTPUT = 10


@dataclass(frozen=True)
class PassageHit:
    """A record whose output has a passage of the text, and how many records have it."""

    stored: StoredRecord
    wording: Wording
    record_count: int


@dataclass
class PassageFindings:
    """What fingerprints say about a text.

    Attributes:
        hits: The longest first.
        damaged: Records that the index proposed and that fail their integrity check.
        boilerplate: Whether some passage is held by too many records to name any.
        superseded: How many records were left out because another holds their passage and more.
        truncated: Whether there were more candidates than could be checked.
    """

    hits: list[PassageHit] = field(default_factory=list)
    damaged: list[StoredRecord] = field(default_factory=list)
    boilerplate: bool = False
    superseded: int = 0
    truncated: bool = False


def find_passages(
    keyring: Keyring, candidates: Candidates, words: Words, attributed: Collection[str]
) -> PassageFindings:
    """Confirm each candidate by its sketch, and count how many records have each passage.

    The records that are ``attributed`` already get no hit, and account for their own words.
    """
    found = PassageFindings(truncated=candidates.truncated)
    compared = []
    records_per_word = np.zeros(len(words), dtype=np.intp)
    for stored in candidates.matching_records:
        if stored.record.problems:
            found.damaged.append(stored)
        elif (wording := Wording.compare(keyring, stored, words)) is not None:
            compared.append((stored, wording))
            records_per_word[wording.found] += 1
    hits = [
        PassageHit(stored, wording, count)
        for stored, wording in compared
        if (count := _record_count(wording, records_per_word)) is not None
    ]
    found.boilerplate = any(hit.record_count > BOILERPLATE_LIMIT for hit in hits)
    hits = [hit for hit in hits if hit.record_count <= BOILERPLATE_LIMIT]

    # Words that one record alone holds explain the text better than the words that it shares.
    singled_out = np.zeros(len(words), dtype=np.bool_)
    for hit in hits:
        singled_out[hit.wording.found] |= (
            hit.record_count == 1 or hit.stored.record.id in attributed
        )
    hits = [hit for hit in hits if hit.stored.record.id not in attributed]
    for hit in sorted(hits, key=lambda hit: -len(hit.wording.found)):
        rest = hit.wording.found[~singled_out[hit.wording.found]]
        if hit.record_count > 1 and words.weights[rest].sum() < SHORTEST_OUTPUT:
            found.superseded += 1
        else:
            found.hits.append(hit)
    return found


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
