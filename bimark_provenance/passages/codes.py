"""The short code that stands for a token in a record's draws.

Tokens that differ only in case, spacing or Markdown's marks share a code, and tokens with nothing
else in them are blank. Wrapping, quoting and rendering therefore leave most codes as they were.
"""

from __future__ import annotations

import re
import weakref
import zlib
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.watermark.vocabulary import tokens_by_group

Codes = NDArray[np.intp]

CODE_BITS = 8
BLANK = 0

_LAYOUT = re.compile(r"[\s*`]+")
_PART_OF_A_CHARACTER = "\ufffd"

_token_ids: dict[int, list[NDArray[np.intp]]] = {}
# Only the tokens that have turned up in a text, since an audit never needs a whole vocabulary.
_seen_codes = weakref.WeakKeyDictionary[StoredTokenizer, dict[int, int]]()


def codes_of(tokenizer: StoredTokenizer, tokens: Sequence[int]) -> Codes:
    """The code of each token. Special tokens, and ids that the tokenizer lacks, are blank."""
    known, ids = _seen_codes.setdefault(tokenizer, {}), np.asarray(tokens, dtype=np.intp).tolist()
    new = list({token for token in ids if token not in known})
    known.update(dict(zip(new, map(_code, new, tokenizer.pieces(new)), strict=True)))
    return np.fromiter(map(known.__getitem__, ids), dtype=np.intp, count=len(ids))


@lru_cache(maxsize=8)
def vocabulary_codes(tokenizer: StoredTokenizer, size: int) -> Codes:
    """The code of every id below ``size``, computed once."""
    ids = range(size)
    return np.fromiter(map(_code, ids, tokenizer.pieces(ids)), dtype=np.intp, count=size)


def token_ids_by_code(codes: Codes) -> list[NDArray[np.intp]]:
    """Invert a vocabulary's ``codes``. The result is cached, so do not change either of them."""
    if (by_code := _token_ids.get(id(codes))) is None:
        by_code = _token_ids[id(codes)] = tokens_by_group(codes, 1 << CODE_BITS)
        # Arrays cannot be the keys of a weak dictionary, and a later one may get the same id.
        weakref.finalize(codes, _token_ids.pop, id(codes), None)
    return by_code


def _code(token: int, piece: str) -> int:
    # Every token that holds part of a character decodes alike, so its id has to tell it apart.
    name = str(token) if _PART_OF_A_CHARACTER in piece else _LAYOUT.sub("", piece).casefold()
    return 1 + zlib.crc32(name.encode()) % ((1 << CODE_BITS) - 1) if name else BLANK
