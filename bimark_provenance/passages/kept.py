"""The wording that a record keeps of its reply, and its stored form. formats.md specifies that."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.keys import Secret
from bimark_provenance.passages.odds import Step

#: A step's number of candidates is stored in four bits.
MOST_STORED_CANDIDATES = 15

_FORMAT = "wording/1"
_HEADER = struct.Struct("<IB")
_SPELLED, _HAS_CEILINGS = 1, 2
_SEPARATOR = b"\xff"  # No UTF-8 holds this byte.


@dataclass(frozen=True, repr=False)
class KeptReply:
    """A reply's text, and the odds of each of its steps if they are known."""

    text: str
    steps: Sequence[Step] = ()

    @classmethod
    def decrypt(cls, secret: Secret, stored: bytes, *, with_steps: bool = True) -> KeptReply | None:
        """Undo :meth:`encrypt`, or return None if the secret or the bytes are not the same."""
        plain = secret.decrypt(stored, _FORMAT)
        return None if plain is None else cls.from_bytes(plain, with_steps=with_steps)

    def encrypt(self, secret: Secret) -> bytes:
        """The stored form."""
        return secret.encrypt(self.to_bytes(), _FORMAT)

    def to_bytes(self) -> bytes:
        """Compressed, and not encrypted."""
        steps = self.steps
        spelled = self.text == "".join(step.text for step in steps)
        listed = [
            text
            for step in steps
            for text in (*step.candidates, step.text)[: max(len(step.candidates), step.drawn + 1)]
        ]
        numbers = {text: number for number, text in enumerate(dict.fromkeys(listed), start=1)}
        uses = np.array([numbers[text] for text in listed], "<u4")
        uses[np.unique(uses, return_index=True)[1]] = 0
        planes = uses.view(np.uint8).reshape(-1, 4).T
        texts = ["" if spelled else self.text, *numbers]
        sizes = np.array([len(step.candidates) for step in steps], np.intp)
        firsts = np.array([step.levels[0] for step in steps], np.uint8)
        others = b"".join([step.levels[1:] for step in steps])
        ceilings = b"".join([step.ceilings for step in steps])
        parts = (
            _HEADER.pack(len(steps), _SPELLED * spelled | _HAS_CEILINGS * bool(ceilings)),
            bytes(len(step.candidates) << 4 | step.drawn for step in steps),
            (firsts - _implied_first_levels(others, sizes)).tobytes(),
            others,
            *([ceilings] if ceilings else []),
            planes[0].tobytes(),
            planes[1:].tobytes(),
            _SEPARATOR.join(text.encode("utf-8", "surrogatepass") for text in texts),
        )
        compressor = zlib.compressobj()
        # Each part gets a block, and so a Huffman code, of its own.
        blocks = [compressor.compress(part) + compressor.flush(zlib.Z_BLOCK) for part in parts]
        return b"".join(blocks) + compressor.flush()

    @classmethod
    def from_bytes(cls, packed: bytes, *, with_steps: bool = True) -> KeptReply:
        """The inverse of :meth:`to_bytes`. The text alone is much quicker to read."""
        read = io.BytesIO(zlib.decompress(packed)).read
        count, flags = _HEADER.unpack(read(_HEADER.size))
        kept, drawn = np.divmod(np.frombuffer(read(count), np.uint8).astype(np.intp), 16)
        firsts, others = np.frombuffer(read(count), np.uint8), read(int(kept.sum()))
        ceilings = read(count + len(others)) if flags & _HAS_CEILINGS else b""
        sizes = kept + (kept == drawn)
        planes = np.frombuffer(read(4 * int(sizes.sum())), np.uint8)
        uses = planes.reshape(4, -1).T.copy().view("<u4").ravel()
        known = [item.decode("utf-8", "surrogatepass") for item in read().split(_SEPARATOR)]
        texts = np.array(known, dtype=object)[np.where(uses, uses, (uses == 0).cumsum())]
        starts = sizes.cumsum() - sizes
        tokens = texts[starts + drawn].tolist()
        text = "".join(tokens) if flags & _SPELLED else known[0]
        if not (with_steps and count):
            return cls(text)

        places, listed = kept.cumsum() - kept, texts.tolist()
        levels = np.insert(
            np.frombuffer(others, np.uint8), places, firsts + _implied_first_levels(others, kept)
        )
        rows, columns = levels.tobytes(), (starts, places + np.arange(count), kept, drawn)
        steps = [
            Step(
                token,
                tuple(listed[start : start + size]),
                rows[row : row + size + 1],
                which,
                ceilings[row : row + size + 1],
            )
            for token, start, row, size, which in zip(
                tokens, *(it.tolist() for it in columns), strict=True
            )
        ]
        return cls(text, steps)


def _implied_first_levels(others: bytes, sizes: NDArray[np.intp]) -> NDArray[np.uint8]:
    """For each step, nearly the level that its first row must have, modulo 256."""
    levels = np.frombuffer(others, np.uint8).astype(np.int64)
    totals, ends = np.append(0, (levels * (levels + 1)).cumsum()), sizes.cumsum()
    left = (256**2 - (totals[ends] - totals[ends - sizes])).clip(0)
    return np.asarray(np.sqrt(left).astype(np.int64) % 256, dtype=np.uint8)
