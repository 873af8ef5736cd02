"""The word index, which finds the records that share a text's rarer words in any order."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence, Set
from itertools import accumulate

import numpy as np
import sqlalchemy as sa

from bimark_provenance.keys import Key
from bimark_provenance.registry.database import insert_numbers
from bimark_provenance.registry.database.tables import (
    AWAITS_INDEXING,
    records,
    word_segments,
    words,
)
from bimark_provenance.registry.indexes.imported import first_of_each_kind
from bimark_provenance.registry.indexes.own_words import OwnWords
from bimark_provenance.registry.records.reader import StoredRecord
from bimark_provenance.registry.registry import Registry

SEGMENT_RECORDS = 16_384

_STORED = "<i4"  # ``records.indexed_words`` is the segment's number, and then the hashes.
# A search reads the entries of the text's rarest terms, until it has read about this many.
_ENTRIES_READ = 400_000
_COMPARED, _MAX_RANKED = 200, 5000

_IN_HASHES = words.c.hash.in_(sa.bindparam("hashes", expanding=True))
_ENTRIES = sa.select(words.c.hash).where(words.c.segment == sa.bindparam("segment"), _IN_HASHES)
_COUNTS = _ENTRIES.add_columns(sa.func.count()).group_by(words.c.hash)
# One string for each term costs far less than a row for each entry.
_RECORDS_BY_HASH = _ENTRIES.add_columns(
    sa.func.aggregate_strings(sa.cast(words.c.record_seq, sa.Text), " ")
).group_by(words.c.hash)
_REMOVE = words.delete().filter_by(**{name: sa.bindparam(name) for name in words.c.keys()})
_SET_INDEXED_WORDS = records.update().where(records.c.seq == sa.bindparam("target"))


def hashes_of(key: Key, tenant: str, terms: Sequence[bytes]) -> list[int]:
    """The keyed hash of each term."""
    blocks = b"".join(term[:16].ljust(16) for term in terms)
    hashed = key.subkey("passage", tenant).derive("words").blocks(blocks)
    return list(np.frombuffer(hashed, _STORED)[::4].tolist())


class WordIndex:
    """One tenant's part of the index."""

    name = "words"

    def __init__(self, registry: Registry) -> None:
        self._registry = registry

    def pending(self) -> sa.Select[int]:
        """The row numbers of the records that it has yet to cover."""
        ours = records.c.tenant == self._registry.tenant
        return sa.select(records.c.seq).where(ours, AWAITS_INDEXING)

    def has_segments(self, connection: sa.Connection) -> bool:
        """Whether any record has ever been added."""
        ours = sa.select(word_segments.c.id).filter_by(tenant=self._registry.tenant)
        return connection.scalar(ours.limit(1)) is not None

    def prepare(self, page: Sequence[StoredRecord]) -> list[list[int]]:
        """Each record's hashes. One that is damaged has none."""
        keyring, tenant = self._registry.keyring, self._registry.tenant
        return [
            sorted(set(hashes_of(keyring.get(stored.record.key_id), tenant, list(terms))))
            if (terms := OwnWords(keyring, stored).terms)
            else []
            for stored in page
        ]

    def add(
        self, connection: sa.Connection, prepared: Sequence[tuple[StoredRecord, list[int]]]
    ) -> None:
        """Index records that are still pending, in an exclusive transaction."""
        by_key, entries, updates = defaultdict(list), [], []
        for stored, hashes in prepared:
            by_key[str(stored.record.key_id)].append((stored.row["seq"], hashes))
        for key_id, members in by_key.items():
            segment = self._segment_for(connection, key_id, len(members))
            for seq, hashes in members:
                entries += [(segment, value, seq) for value in hashes]
                listed = np.array([segment, *hashes], _STORED).tobytes()
                updates.append({"target": seq, "indexed_words": listed})
        connection.execute(_SET_INDEXED_WORDS, updates)
        insert_numbers(connection, words, entries)

    def search(self, connection: sa.Connection, terms: Set[bytes], count: int) -> list[int]:
        """The row numbers of the records that have most in common with some terms, best first.

        There are up to ``count`` imported ones, and as many others.
        """
        listing = word_segments.select().filter_by(tenant=self._registry.tenant)
        segments = connection.execute(listing.order_by(word_segments.c.id)).all()
        if not segments or not terms:
            return []
        keyring, asked = self._registry.keyring, sorted(terms)
        hashes = {
            key.id: hashes_of(key, self._registry.tenant, asked)
            for key in keyring.keys
            if any(segment.key_id == key.id for segment in segments)
        }
        if not (segments := [segment for segment in segments if segment.key_id in hashes]):
            return []

        # How common each term is can be judged well enough from one full segment.
        sample = max(reversed(segments), key=lambda segment: min(segment.records, SEGMENT_RECORDS))
        values = {"segment": sample.id, "hashes": hashes[sample.key_id]}
        counted = {row[0]: row[1] for row in connection.execute(_COUNTS, values)}
        shares = [
            (counted.get(value, 0) + 0.5) / (sample.records + 1) for value in values["hashes"]
        ]
        rarest, total = np.argsort(shares).tolist(), sum(segment.records for segment in segments)
        read = accumulate(total * shares[term] for term in rarest)
        chosen = [
            term for term, entries in zip(rarest, read, strict=True) if entries < _ENTRIES_READ
        ]
        weights = {
            key_id: {value: -math.log(share) for value, share in zip(own, shares, strict=True)}
            for key_id, own in hashes.items()
        }

        matches, gains = [np.empty(0, np.int64)], [np.empty(0)]
        for segment in segments:
            wanted = [hashes[segment.key_id][term] for term in chosen or rarest[:1]]
            for value, listed in connection.execute(
                _RECORDS_BY_HASH, {"segment": segment.id, "hashes": wanted}
            ):
                matches.append(np.fromstring(listed, np.int64, sep=" "))
                gains.append(np.full(len(matches[-1]), weights[segment.key_id][value]))
        seqs, places = np.unique(np.concatenate(matches), return_inverse=True)
        ranked = seqs[np.bincount(places, np.concatenate(gains)).argsort()[::-1][:_MAX_RANKED]]
        best = first_of_each_kind(connection, self._registry, ranked.tolist(), _COMPARED)
        best = _by_all_terms(connection, best, weights)
        return first_of_each_kind(connection, self._registry, best, count)

    def _segment_for(self, connection: sa.Connection, key_id: str, added: int) -> int:
        ours = {"tenant": self._registry.tenant, "key_id": key_id}
        segments = sa.select(word_segments.c.id).filter_by(**ours)
        segment = connection.scalar(segments.where(word_segments.c.records < SEGMENT_RECORDS))
        if segment is None:
            made = connection.execute(word_segments.insert(), ours | {"records": 0})
            assert made.inserted_primary_key is not None
            segment = made.inserted_primary_key.id
        grown = word_segments.update().filter_by(id=segment)
        connection.execute(grown.values(records=word_segments.c.records + added))
        return int(segment)


def remove(connection: sa.Connection, seqs: Sequence[int]) -> None:
    """Take records out of the index, in an exclusive transaction."""
    entries = [
        {"segment": listed[0], "hash": value, "record_seq": seq}
        for seq, _, listed in _indexed_words(connection, seqs)
        for value in listed[1:]
    ]
    if entries:
        connection.execute(_REMOVE, entries)
    connection.execute(records.update().where(records.c.seq.in_(seqs)).values(indexed_words=None))


def _by_all_terms(
    connection: sa.Connection, seqs: Sequence[int], weights: dict[str, dict[int, float]]
) -> list[int]:
    """The order of records by all that they share, allowing for their lengths."""
    scores = {
        seq: sum(weights[key_id].get(value, 0) for value in listed[1:])
        / math.sqrt(len(listed) + 20)
        for seq, key_id, listed in _indexed_words(connection, seqs)
        if key_id in weights
    }
    return sorted(scores, key=scores.__getitem__, reverse=True)


def _indexed_words(
    connection: sa.Connection, seqs: Sequence[int]
) -> list[tuple[int, str, list[int]]]:
    query = sa.select(records.c.seq, records.c.key_id, records.c.indexed_words)
    return [
        (seq, key_id, np.frombuffer(listed, _STORED, len(listed) // 4).tolist())
        for seq, key_id, listed in connection.execute(query.where(records.c.seq.in_(seqs)))
        if isinstance(listed, bytes)
    ]
