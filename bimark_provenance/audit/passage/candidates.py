"""Ask the passage index which records are worth comparing with a text.

A bound counts every record, compared or not, so candidates may be chosen in any way.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from bimark_provenance.audit.findings import Findings
from bimark_provenance.passages.fingerprints import PASSAGE_WORDS, index_hashes, whole_hash, winnow
from bimark_provenance.registry.database.tables import records
from bimark_provenance.registry.indexes.imported import live_records_by_hash
from bimark_provenance.registry.records.passage_index import records_by_hash
from bimark_provenance.registry.records.reader import StoredRecord

#: Wording that is in more records than this is boilerplate, and points at none of them.
BOILERPLATE_LIMIT = 5
MAX_CANDIDATES = 2000

# A short output's one hash may not survive winnowing of a longer text, so short texts try all.
_UNWINNOWED_WORDS = 2 * PASSAGE_WORDS
# Edits change which hashes winnowing keeps, so up to this length draws get the benefit of all.
_EVERY_HASH_WORDS = 5000
_RECORDS_PER_HASH = 32
_LIKELIEST = 12
_WORDS_PER_EXTRA_RECORD = 40
_RECORDS_PER_MESSAGE = 50


@dataclass(frozen=True)
class Candidates:
    """The records to compare.

    Attributes:
        matching_records: Enough of the records that have each passage to tell whether it is
            boilerplate, and any that the index proposed which fail their integrity check.
        likeliest: Records to bet on, which have the rarest wording or a high watermark score.
        identical: The records whose output has just the text's words, unless there are many.
        live_rows: The row numbers of the matching and identical records, had none been imported.
    """

    matching_records: list[StoredRecord]
    likeliest: list[StoredRecord]
    identical: list[StoredRecord]
    live_rows: set[int]


def find_candidates(findings: Findings) -> Candidates:
    """Look the text's wording up under every key, and add what the watermark nearly named."""
    scope, words, marks = findings.scope, findings.words, findings.marks
    connection, registry = scope.connection, scope.registry
    # If one record wrote all of the text, only copies are wanted, and no edited sources.
    every_hash = len(words) <= _EVERY_HASH_WORDS and not findings.has_sole_source
    winnowed: set[int] = set()
    asked, whole_hashes = [], []
    for key in registry.keyring.keys:
        secret = key.subkey("passage", registry.tenant)
        hashes = index_hashes(secret, words)
        whole_hashes.append(whole_hash(secret, words))
        kept = hashes if len(words) <= _UNWINNOWED_WORDS else hashes[winnow(hashes)]
        winnowed.update(kept.tolist())
        asked.append(hashes if every_hash else kept)
    all_hashes = np.sort(np.concatenate([*asked, whole_hashes])).tolist()
    rows_by_hash = records_by_hash(connection, all_hashes, _RECORDS_PER_HASH)
    live_by_hash = live_records_by_hash(connection, registry, rows_by_hash, _RECORDS_PER_HASH)

    matching, identical, findings.truncated = _select_rows(rows_by_hash, winnowed, whole_hashes)
    live_matching, live_identical, _ = _select_rows(live_by_hash, winnowed, whole_hashes)
    rarest = _rarest_rows(live_by_hash, len(words))
    rarest.update(seq for value in whole_hashes for seq in live_by_hash.get(value, ()))

    indexed = scope.fetch(records.c.seq.in_(matching | identical | rarest))
    likeliest = {stored.row["seq"]: stored for stored in indexed if stored.row["seq"] in rarest}
    unproven = (*findings.near_misses, *findings.contradicted)
    for scheme, message in [*marks.shortlist, *((hit.scheme, hit.message) for hit in unproven)]:
        marked = scope.fetch(scope.indexes[scheme].holding(message), limit=_RECORDS_PER_MESSAGE)
        likeliest |= {stored.row["seq"]: stored for stored in marked}
    return Candidates(
        [it for it in indexed if it.row["seq"] in matching or it.record.problems],
        [it for it in likeliest.values() if it.record.can_be_bet_on],
        [it for it in indexed if it.row["seq"] in identical],
        live_matching | live_identical,
    )


def _select_rows(
    by_hash: dict[int, list[int]], winnowed: set[int], whole_hashes: list[int]
) -> tuple[set[int], set[int], bool]:
    """The rows of the matching and the identical records, and whether too many records match."""
    matching = {
        seq for value in winnowed for seq in by_hash.get(value, [])[: BOILERPLATE_LIMIT + 1]
    }
    identical = {seq for value in whole_hashes for seq in by_hash.get(value, ())}
    truncated = len(matching) > MAX_CANDIDATES
    # Checking only some could make a shared passage look unique.
    return (
        set() if truncated else matching,
        set() if len(identical) > BOILERPLATE_LIMIT else identical,
        truncated,
    )


def _rarest_rows(by_hash: dict[int, list[int]], word_count: int) -> set[int]:
    rarity = Counter[int]()
    for seqs in by_hash.values():
        # Squared, so that one run which is in a single record outweighs a page of boilerplate.
        rarity.update(dict.fromkeys(seqs, (_RECORDS_PER_HASH // len(seqs)) ** 2))
    wanted = min(MAX_CANDIDATES, _LIKELIEST + word_count // _WORDS_PER_EXTRA_RECORD)
    return {seq for seq, _ in rarity.most_common(wanted)}
