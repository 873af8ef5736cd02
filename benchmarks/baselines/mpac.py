"""MPAC (Yoo et al. 2024) with two colour lists, as section 3.4 of the BiMark paper describes it.

The two preceding tokens choose a message position and split the vocabulary in half. The half
that the message bit names gains ``delta`` on its logits. Repeated contexts are not skipped.
"""

import hashlib

import numpy as np

CONTEXT_TOKENS = 2


def _draw(context: list[int], vocabulary_size: int) -> tuple[int, np.ndarray]:
    stream = hashlib.shake_128(repr(context).encode()).digest(2 + -(-vocabulary_size // 8))
    sides = np.unpackbits(np.frombuffer(stream[2:], dtype=np.uint8), count=vocabulary_size)
    return int.from_bytes(stream[:2], "big"), sides


def green_list(tokens: list[int], message: int, bits: int, vocabulary_size: int) -> np.ndarray:
    """``[vocabulary]``: whether each token gains after ``tokens``."""
    position, sides = _draw(tokens[-CONTEXT_TOKENS:], vocabulary_size)
    return sides == (message >> position % bits) & 1


def voting_matrix(tokens: list[int], bits: int, vocabulary_size: int) -> np.ndarray:
    """``[bits, 2]``: the votes for each bit being 0 or 1."""
    matrix = np.zeros((bits, 2), dtype=np.int64)
    for index in range(CONTEXT_TOKENS, len(tokens)):
        position, sides = _draw(tokens[index - CONTEXT_TOKENS : index], vocabulary_size)
        matrix[position % bits, sides[tokens[index]]] += 1
    return matrix
