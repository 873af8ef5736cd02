"""The index of meanings, which finds the records that say what a text says, in any language."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from bimark_provenance.errors import InputError
from bimark_provenance.keys import Key, Secret
from bimark_provenance.passages.embedder import NEEDS_EXTRA, Embedder, Vectors
from bimark_provenance.registry.database.tables import meanings, records
from bimark_provenance.registry.indexes.own_words import OwnWords
from bimark_provenance.registry.records.reader import StoredRecord, of_tenant
from bimark_provenance.registry.registry import Registry

_VECTORS_AT_ONCE = 20_000


class MeaningIndex:
    """One tenant's vectors under one model. They are in the database, where erasure finds them."""

    name = "meanings"

    def __init__(self, registry: Registry, embedder: Embedder) -> None:
        self._registry, self.embedder = registry, embedder
        self._rotations: dict[str, Vectors] = {}

    def pending(self) -> sa.Select[int]:
        """The row numbers of the records that it has yet to cover."""
        spaces = [self._space(key) for key in self._registry.keyring.keys]
        covered = sa.exists().where(
            meanings.c.record_seq == records.c.seq, meanings.c.space.in_(spaces)
        )
        kept = records.c.wording.is_not(None), records.c.finished_at.is_not(None)
        return sa.select(records.c.seq).where(of_tenant(self._registry.tenant), ~covered, *kept)

    def prepare(self, page: Sequence[StoredRecord]) -> list[dict[str, Any]]:
        """Each record's row. The vector of one that is damaged, or has no text, is empty."""
        keyring, rows = self._registry.keyring, []
        for stored in page:
            key = keyring.find(stored.record.key_id) or keyring.active
            sentences = self.embedder(OwnWords(keyring, stored).text)
            vector = self._stored(key, sentences).tobytes() if len(sentences) else b""
            rows.append(
                {"record_seq": stored.row["seq"], "space": self._space(key), "vector": vector}
            )
        return rows

    def add(
        self, connection: sa.Connection, prepared: Sequence[tuple[StoredRecord, dict[str, Any]]]
    ) -> None:
        """Index records that are still pending, in an exclusive transaction."""
        connection.execute(meanings.insert(), [row for _, row in prepared])

    def search(
        self, connection: sa.Connection, texts: Sequence[Vectors], count: int
    ) -> list[list[int]]:
        """For the sentences of each text, the row numbers of the nearest records, nearest first."""
        try:
            from usearch import index as engine
        except ImportError as error:
            raise InputError(NEEDS_EXTRA) from error

        keys = {self._space(key): key for key in self._registry.keyring.keys}
        found: list[list[tuple[float, int]]] = [[] for _ in texts]
        usable = sa.func.length(meanings.c.vector) == texts[0].shape[1]
        query = meanings.select().where(meanings.c.space.in_(keys), usable)
        streamed = connection.execute(query.execution_options(yield_per=_VECTORS_AT_ONCE))
        for rows in streamed.partitions():
            for space in {row[1] for row in rows}:
                seqs, _, vectors = zip(*(row for row in rows if row[1] == space), strict=True)
                held = np.frombuffer(b"".join(vectors), np.int8).reshape(len(seqs), -1).copy()
                for own, sentences in zip(found, texts, strict=True):
                    asked = self._stored(keys[space], sentences)
                    near = engine.search(held, asked, min(count, len(seqs)), "cos", exact=True)
                    own += [(distance, seqs[place]) for place, distance in near.to_list()]
        return [[seq for _, seq in sorted(own)[:count]] for own in found]

    def _secret(self, key: Key) -> Secret:
        return key.subkey("passage", self._registry.tenant).derive("meaning", self.embedder.name)

    def _space(self, key: Key) -> int:
        return int.from_bytes(self._secret(key).mac("space")[:8], signed=True)

    def _stored(self, key: Key, sentences: Vectors) -> NDArray[np.int8]:
        """A secret rotation keeps distances, and stops a public model from reading the vector."""
        if key.id not in self._rotations:
            size = sentences.shape[1]
            counters = np.arange(2 * size * size, dtype="<u8").tobytes()
            noise = np.frombuffer(self._secret(key).derive("rotation").blocks(counters), "<i4")
            rotation, scales = np.linalg.qr(noise.reshape(size, size, 4).sum(2, dtype=np.float64))
            self._rotations[key.id] = (rotation * np.sign(np.diag(scales))).astype(np.float32)
        vector = sentences.mean(0) @ self._rotations[key.id]
        return np.asarray((127 * vector / max(1e-9, np.abs(vector).max())).round(), dtype=np.int8)
