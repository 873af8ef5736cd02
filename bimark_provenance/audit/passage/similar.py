"""Ask the indexes of words and of meanings which records a text may have been rewritten from.

Resemblance only proposes and ranks records. Any reply to a similar request has it too.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import sqlalchemy as sa

from bimark_provenance.audit.notes import Note, NoteCode
from bimark_provenance.audit.passage.bets import Bets
from bimark_provenance.audit.scope import AuditScope
from bimark_provenance.passages.embedder import Vectors
from bimark_provenance.passages.tiles import STRIDE_WORDS, Tiles
from bimark_provenance.registry.database.tables import records, words
from bimark_provenance.registry.indexes.imported import first_of_each_kind, recorded_live
from bimark_provenance.registry.indexes.meaning import MeaningIndex
from bimark_provenance.registry.indexes.updating import count_pending
from bimark_provenance.registry.indexes.words import WordIndex
from bimark_provenance.registry.records.reader import StoredRecord

#: Rewrites are looked for in this many of a text's tiles, from its start.
MOST_TILES = 40
#: Up to this many records that the word index lacks are read directly, newest first.
MOST_UNINDEXED = 500

# How many records each index proposes for each tile.
_BY_WORDS, _BY_WORDS_IN_A_LONG_TEXT = 8, 3
_BY_MEANING, _BY_MEANING_IN_A_LONG_TEXT = 6, 2
# This many are asked of the index of meanings, since the first may all be imported.
_RANKED = 200
# Replies on other subjects share about a tenth of their terms, and paraphrases a fifth.
_MIN_SIMILARITY = 0.1
_PROMISING_WORDS, _PROMISING_BITS = 0.17, 5
_CLOSE_IN_WORDS, _CLOSE_IN_MEANING = 0.3, 0.65
# What being the same in words, or in meaning, counts for beside the bits of a bet.
_WORDS_WEIGHT, _MEANING_WEIGHT = 40, 200


@dataclass
class SimilarRecords:
    """The records that resemble a text.

    Attributes:
        bets: On the same text.
        records: In no order.
        meanings: By record id, how close in meaning it is, from 0 to 1, if that was asked for.
        notes: What the search did not cover.
    """

    bets: Bets
    records: list[StoredRecord] = field(default_factory=list)
    meanings: dict[str, float] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)

    @property
    def is_partial(self) -> bool:
        """Whether some records were left out, so that finding nothing does not clear the text."""
        return any(note.code == NoteCode.INDEX_BEHIND for note in self.notes)

    def is_close(self, stored: StoredRecord) -> bool:
        """Whether a record is so like the text that finding nothing else leaves a doubt."""
        in_meaning = self.meanings.get(stored.record.id, 0.0) >= _CLOSE_IN_MEANING
        return in_meaning or self.bets.compare(stored).similarity >= _CLOSE_IN_WORDS

    def is_promising(self, stored: StoredRecord) -> bool:
        """Whether a record is worth the assist's time, or a weak lead if those are asked for."""
        alike = self.bets.compare(stored).similarity >= _PROMISING_WORDS
        return alike or self.is_close(stored) or self.bets.odds_bits(stored) >= _PROMISING_BITS

    def rank(self, stored: StoredRecord) -> float:
        """Higher for a record that is more likely the text's source. It is no evidence."""
        meaning = self.meanings.get(stored.record.id, 0.0)
        bits = self.bets.odds_bits(stored, force=meaning >= _CLOSE_IN_MEANING)
        in_words = self.bets.compare(stored).similarity
        return bits + _WORDS_WEIGHT * in_words + _MEANING_WEIGHT * meaning


def reaches_all_odds(scope: AuditScope, tiles: Tiles) -> bool:
    """Whether :func:`find_similar` will compare all of a text with every record that has odds."""
    if scope.registry.database.missing_schema or len(tiles.all) > MOST_TILES:
        return False
    beyond = WordIndex(scope.registry).pending().order_by(records.c.seq).offset(MOST_UNINDEXED)
    return scope.connection.scalar(beyond.limit(1)) is None


def find_similar(scope: AuditScope, bets: Bets) -> SimilarRecords:
    """Search by words, and by meaning if there is an index for that."""
    connection, registry, meaning = scope.connection, scope.registry, scope.meaning_index
    found, index, tiles = SimilarRecords(bets), WordIndex(registry), bets.tiles.all[:MOST_TILES]
    if words.name in registry.database.missing_schema or not _keeps_wording(connection, index):
        if meaning is not None:
            found.notes.append(Note(NoteCode.NO_WORDING_KEPT))
        return found
    if len(bets.tiles.all) > MOST_TILES:
        searched = (MOST_TILES + 1) * STRIDE_WORDS
        found.notes.append(Note(NoteCode.REWRITES_SKIPPED, {"count": f"{searched:,}"}))

    count = _BY_WORDS if len(tiles) == 1 else _BY_WORDS_IN_A_LONG_TEXT
    seqs = {seq for tile in tiles for seq in index.search(connection, tile.terms, count)}
    newest = index.pending().order_by(records.c.seq.desc()).limit(MOST_UNINDEXED)
    seqs.update(unindexed := connection.scalars(newest).all())
    if len(unindexed) == MOST_UNINDEXED:
        seqs.update(connection.scalars(newest.where(recorded_live(registry))))
        _note_if_behind(found, index.name, count_pending(connection, index) - MOST_UNINDEXED)
    proposed = scope.fetch(records.c.seq.in_(seqs))
    proposed = [stored for stored in proposed if bets.compare(stored).similarity >= _MIN_SIMILARITY]
    proposed.sort(key=lambda stored: bets.compare(stored).similarity, reverse=True)
    ranking = [stored.row["seq"] for stored in proposed]
    best = set(first_of_each_kind(connection, registry, ranking, count * len(tiles)))
    found.records = [stored for stored in proposed if stored.row["seq"] in best]

    if meaning is not None:
        _note_if_behind(found, meaning.name, count_pending(connection, meaning))
        _add_by_meaning(scope, found, meaning)
    return found


def _add_by_meaning(scope: AuditScope, found: SimilarRecords, index: MeaningIndex) -> None:
    connection, registry = scope.connection, scope.registry
    tiles = found.bets.tiles.all[:MOST_TILES]
    if not (texts := [own for tile in tiles if len(own := index.embedder(tile.text))]):
        return
    nearest = index.search(connection, texts, _RANKED)
    count = _BY_MEANING if len(tiles) == 1 else _BY_MEANING_IN_A_LONG_TEXT
    best = (first_of_each_kind(connection, registry, ranking, count) for ranking in nearest)
    near = scope.fetch(records.c.seq.in_({seq for seqs in best for seq in seqs}))
    by_words = sorted(found.records, key=found.rank, reverse=True)[:2]
    for stored in distinct([*near, *by_words]):
        if len(sentences := index.embedder(found.bets.compare(stored).reply.text)):
            found.meanings[stored.record.id] = max(_closeness(own, sentences) for own in texts)
    found.records = distinct([*found.records, *near])


def distinct(found: list[StoredRecord]) -> list[StoredRecord]:
    """Each record once, in the order that they first come."""
    return list({stored.record.id: stored for stored in found}.values())


def _closeness(text: Vectors, reply: Vectors) -> float:
    """How well each sentence of one is matched in the other, averaged both ways."""
    cosines = text @ reply.T
    return float(cosines.max(0).mean() + cosines.max(1).mean()) / 2


def _keeps_wording(connection: sa.Connection, index: WordIndex) -> bool:
    return index.has_segments(connection) or connection.scalar(index.pending().limit(1)) is not None


def _note_if_behind(found: SimilarRecords, name: str, count: int) -> None:
    if count > 0:
        found.notes.append(Note(NoteCode.INDEX_BEHIND, {"index": name, "count": f"{count:,}"}))
