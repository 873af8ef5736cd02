"""Passage fingerprints: keyed hashes of an output's wording, for text with little or no mark.

The index holds winnowed hashes of 8-word runs (Schleimer, Wilkerson and Aiken, 2003): the least
in every window of 13, so any 20 words in common share one. The sketch holds 15 bits for each
3-word run, under a key for that record alone, and one bit for "this word echoes the prompt".
"""

from __future__ import annotations

import hashlib
import math
import struct
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bimark_provenance.keys import Secret
from bimark_provenance.text.escapes import prompt_variants
from bimark_provenance.text.spans import Span, merge
from bimark_provenance.text.words import Words

#: The length of an indexed run of words.
INDEX_WORDS = 8
#: A passage of this length is sure to share an indexed run with its output.
PASSAGE_WORDS = 20
_WINDOW = PASSAGE_WORDS - INDEX_WORDS + 1
_SKETCH_WORDS = 3
_CODE_BITS = 15
_ECHO = 1 << _CODE_BITS
_STARTS_TRIED = 64
_BY_CHANCE = 1e-3
_FORMAT = 1
_HEADER = struct.Struct("<BI")
_COMPARED_WHOLE_WORDS = 2000

#: For each text and key: the order of the text's index hashes, and the hashes in that order.
_sorted_hashes: WeakKeyDictionary[
    Words, dict[Secret, tuple[NDArray[np.intp], NDArray[np.int64]]]
] = WeakKeyDictionary()


@dataclass(frozen=True, repr=False)
class Fingerprints:
    """What is kept of an output's wording.

    Attributes:
        hashes: A few signed 64-bit hashes, which are indexed.
        sketch: Two bytes per word, which confirm a match and show where it ends.
    """

    hashes: tuple[int, ...]
    sketch: bytes

    def to_bytes(self) -> bytes:
        """The stored form."""
        count = len(self.hashes)
        return _HEADER.pack(_FORMAT, count) + struct.pack(f"<{count}q", *self.hashes) + self.sketch

    @classmethod
    def from_bytes(cls, stored: bytes) -> Fingerprints:
        """The inverse of :meth:`to_bytes`."""
        version, count = _HEADER.unpack_from(stored)
        if version != _FORMAT:
            raise ValueError(f"No release up to this one wrote fingerprints of version {version}.")
        hashes = struct.unpack_from(f"<{count}q", stored, _HEADER.size)
        return cls(hashes, stored[_HEADER.size + 8 * count :])


class Run(NamedTuple):
    """Words ``first`` up to ``last`` of a text are in the output, from its word ``source``."""

    first: int
    last: int
    source: int


def take_fingerprints(
    secret: Secret, record_id: str, output: str, prompt: str, *, whole: bool = False
) -> Fingerprints:
    """Fingerprint an output. Passages that it shares with its prompt are not indexed.

    With ``whole``, as from format 4 on, its :func:`whole_hash` is indexed too.
    """
    words = Words(output)
    in_prompt = b"".join(Words(it).digests(INDEX_WORDS) for it in prompt_variants(prompt))
    prompt_runs = set(np.frombuffer(in_prompt, dtype="V16").tolist())
    runs = np.frombuffer(words.digests(INDEX_WORDS), dtype="V16").tolist()
    sketch = np.zeros(len(words), dtype="<u2")
    codes = _codes(secret, record_id, words)
    sketch[: len(codes)] = codes
    for position, run in enumerate(runs):
        if run in prompt_runs:
            sketch[position : position + INDEX_WORDS] |= _ECHO
    hashes = index_hashes(secret, words)
    kept = {int(hashes[at]) for at in winnow(hashes) if runs[at] not in prompt_runs}
    if whole and runs:
        kept.add(whole_hash(secret, words))
    return Fingerprints(tuple(sorted(kept)), sketch.tobytes())


def index_hashes(secret: Secret, words: Words) -> NDArray[np.int64]:
    """The keyed hash of every 8-word run."""
    blocks = secret.derive("index").blocks(words.digests(INDEX_WORDS))
    return np.frombuffer(blocks, dtype="<i8")[::2]


def whole_hash(secret: Secret, words: Words) -> int:
    """One hash of all the words. It finds an output whose indexed runs are all common or echoed."""
    digest = hashlib.sha256(words.digests(INDEX_WORDS)).digest()[:16]
    return int.from_bytes(secret.derive("whole").blocks(digest)[:8], "little", signed=True)


def winnow(hashes: NDArray[np.int64]) -> list[int]:
    """The position of the least hash in each window."""
    if not len(hashes):
        return []
    windows = sliding_window_view(hashes, min(_WINDOW, len(hashes)))
    return list(np.unique(windows.argmin(axis=1) + np.arange(len(windows))).tolist())


def echoes(fingerprints: Fingerprints) -> NDArray[np.bool_]:
    """For each word of the output, whether it only repeats the prompt."""
    return np.frombuffer(fingerprints.sketch, dtype="<u2") >= _ECHO


def align(
    secret: Secret,
    record_id: str,
    fingerprints: Fingerprints,
    words: Words,
    near: Sequence[Span] = (),
) -> list[Run]:
    """The runs of four or more words that the text has in common with the output.

    Each record has a key of its own, so a long text is compared only around the record's indexed
    runs, and ``near`` some spans. Otherwise an audit's work would be matches times length.
    """
    stored = _stored_codes(fingerprints)
    # One code matches by chance too often; two in a row make 30 bits.
    stored_pairs = _pairs(stored)
    starts = defaultdict(list)
    for source, pair in enumerate(stored_pairs.tolist()):
        starts[pair].append(source)

    runs: list[Run] = []
    for offset, end in _ranges_to_compare(secret, fingerprints, words, near):
        found = _codes(secret, record_id, words, offset, end)
        found_pairs, resume = _pairs(found), 0
        for first in np.flatnonzero(np.isin(found_pairs, stored_pairs)).tolist():
            if first >= resume:
                sources = starts[int(found_pairs[first])][:_STARTS_TRIED]
                lengths = {at: _common_prefix(found[first:], stored[at:]) for at in sources}
                source, length = max(lengths.items(), key=lambda item: item[1])
                start = offset + first
                runs.append(Run(start, start + length + _SKETCH_WORDS - 1, source))
                resume = first + length - 1
    return runs


def _ranges_to_compare(
    secret: Secret, fingerprints: Fingerprints, words: Words, near: Sequence[Span]
) -> list[Span]:
    """The ranges of the text's words that are worth comparing with an output."""
    reach = len(fingerprints.sketch) // 2 + _WINDOW
    if len(words) <= max(_COMPARED_WHOLE_WORDS, 10 * reach):
        return [(0, len(words))]
    by_secret = _sorted_hashes.setdefault(words, {})
    if secret not in by_secret:
        hashes = index_hashes(secret, words)
        by_secret[secret] = (order := hashes.argsort()), hashes[order]
    order, hashes = by_secret[secret]
    own = np.array(fingerprints.hashes, dtype=np.int64)
    ranges = zip(hashes.searchsorted(own), hashes.searchsorted(own, "right"), strict=True)
    anchors = np.concatenate([words.within(near), *(order[low:high] for low, high in ranges)])
    return merge((max(0, at - reach), at + reach) for at in anchors.tolist())


def shares_short_runs(
    secret: Secret,
    record_id: str,
    fingerprints: Fingerprints,
    words: Words,
    starts: NDArray[np.intp],
) -> bool:
    """Whether the output has more of the text's 3-word runs at ``starts`` than chance explains."""
    stored = _stored_codes(fingerprints)
    codes = _codes(secret, record_id, words)
    found = np.unique(codes[starts[starts < len(codes)]])
    shared, expected = np.isin(found, stored).sum(), len(found) * len(np.unique(stored)) / _ECHO
    if shared <= expected:
        return False
    # Chernoff's bound on the chance of so many.
    return bool(shared * (1 + math.log(expected / shared)) - expected < math.log(_BY_CHANCE))


def _stored_codes(fingerprints: Fingerprints) -> NDArray[np.uint16]:
    sketch = np.frombuffer(fingerprints.sketch, dtype="<u2")
    return np.asarray(sketch[: 1 - _SKETCH_WORDS] & (_ECHO - 1), dtype=np.uint16)


def _codes(
    secret: Secret, record_id: str, words: Words, first: int = 0, last: int | None = None
) -> NDArray[np.uint16]:
    digests = words.digests(_SKETCH_WORDS)[16 * first : last and 16 * last]
    blocks = secret.derive("sketch", record_id).blocks(digests)
    return np.asarray(np.frombuffer(blocks, dtype="<u2")[::8] & _ECHO - 1, dtype=np.uint16)


def _pairs(codes: NDArray[np.uint16]) -> NDArray[np.int64]:
    return codes[:-1].astype(np.int64) << _CODE_BITS | codes[1:]


def _common_prefix(left: NDArray[np.uint16], right: NDArray[np.uint16]) -> int:
    length = min(len(left), len(right))
    differs = left[:length] != right[:length]
    return int(differs.argmax()) if differs.any() else length
