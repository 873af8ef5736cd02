"""Find the records whose output holds a passage of the text, without blaming common wording."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from bimark_provenance.audit.fingerprints import SURE_WORDS, index_hashes, winnow
from bimark_provenance.audit.wording import Wording
from bimark_provenance.audit.words import Words
from bimark_provenance.registry import tables
from bimark_provenance.registry.passages import holders
from bimark_provenance.registry.reader import StoredRecord, fetch, of_tenant
from bimark_provenance.registry.registry import Registry

#: Wording that more records hold than this is boilerplate, and points at none of them.
MAX_HOLDERS = 5
#: An output shorter than a passage still matches from this length, if it is most of the text.
SHORTEST_OUTPUT = 10
MAX_CANDIDATES = 2000

_MOST_OF_THE_TEXT = 0.8
# A short output's one hash may not survive winnowing of a longer text, so short texts try all.
_UNWINNOWED_WORDS = 2 * SURE_WORDS


@dataclass(frozen=True)
class PassageHit:
    """A record that holds a passage, and how many records hold that passage."""

    stored: StoredRecord
    wording: Wording
    holders: int


@dataclass
class PassageFindings:
    """What fingerprints say about a text.

    Attributes:
        hits: The longest first.
        damaged: Records that the index proposed and that fail their integrity check.
        boilerplate: Whether some passage is held by too many records to name any.
        outdone: How many records were left out because another holds their passage and more.
        truncated: Whether there were more candidates than could be checked.
    """

    hits: list[PassageHit] = field(default_factory=list)
    damaged: list[StoredRecord] = field(default_factory=list)
    boilerplate: bool = False
    outdone: int = 0
    truncated: bool = False


def find_passages(
    connection: sa.Connection, registry: Registry, words: Words, attributed: Collection[str]
) -> PassageFindings:
    """Ask the index for candidates, confirm each by its sketch, and count who else holds what.

    The records that are ``attributed`` by watermark get no hit, and account for their own words.
    """
    keyring, found = registry.keyring, PassageFindings()
    hashes: set[int] = set()
    for key in keyring.keys:
        own = index_hashes(key.subkey("passage", registry.tenant), words)
        hashes.update((own if len(words) <= _UNWINNOWED_WORDS else own[winnow(own)]).tolist())
    proposed = holders(connection, sorted(hashes), MAX_HOLDERS + 1)
    seqs = {seq for seqs in proposed.values() for seq in seqs}
    if len(seqs) > MAX_CANDIDATES:  # Checking only some could make a shared passage look unique.
        return PassageFindings(truncated=True)
    ours = tables.records.c.seq.in_(seqs), of_tenant(registry.tenant)
    candidates = fetch(connection, registry, *ours)

    compared = []
    held_by = np.zeros(len(words), dtype=np.intp)
    for stored in candidates:
        if stored.record.problems:
            found.damaged.append(stored)
        elif (wording := Wording.compare(keyring, stored, words)) is not None:
            compared.append((stored, wording))
            held_by[wording.found] += 1
    hits = [
        PassageHit(stored, wording, count)
        for stored, wording in compared
        if (count := _fewest_holders(wording, held_by)) is not None
    ]
    found.boilerplate = any(hit.holders > MAX_HOLDERS for hit in hits)
    hits = [hit for hit in hits if hit.holders <= MAX_HOLDERS]

    # Words that one record alone holds explain the text better than the words that it shares.
    singled_out = np.zeros(len(words), dtype=np.bool_)
    for hit in hits:
        singled_out[hit.wording.found] |= hit.holders == 1 or hit.stored.record.id in attributed
    hits = [hit for hit in hits if hit.stored.record.id not in attributed]
    for hit in sorted(hits, key=lambda hit: -len(hit.wording.found)):
        rest = hit.wording.found[~singled_out[hit.wording.found]]
        if hit.holders > 1 and words.worth[rest].sum() < SHORTEST_OUTPUT:
            found.outdone += 1
        else:
            found.hits.append(hit)
    return found


def _fewest_holders(wording: Wording, held_by: NDArray[np.intp]) -> int | None:
    """The least n for which a passage has enough words that at most n records hold."""
    worth = wording.words.worth
    needed = SURE_WORDS
    if wording.is_whole_output() and worth[wording.found].sum() >= _MOST_OF_THE_TEXT * worth.sum():
        needed = SHORTEST_OUTPUT
    counts = []
    for passage in wording.passages:
        own = wording.written(passage)
        # Rounding keeps fractional worths from falling just short of a whole number.
        enough = np.bincount(held_by[own], worth[own]).cumsum().round(6) >= needed
        if enough.any():
            counts.append(int(enough.argmax()))
    return min(counts, default=None)
