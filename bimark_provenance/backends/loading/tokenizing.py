"""The base of every backend, which holds its model's name and its tokenizer."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

from bimark_provenance.backends.loading.sources import ModelSource
from bimark_provenance.text.tokenizer import StoredTokenizer


class TokenizerMixin:
    """Holds a tokenizer, or loads one from its source on first use."""

    def __init__(self, model_id: str, tokenizer: Any) -> None:
        self.model_id = model_id
        self._tokenizer = tokenizer

    @property
    def tokenizer(self) -> Any:
        given = self._tokenizer
        return given.tokenizer() if isinstance(given, ModelSource) else given

    @property
    def stored_tokenizer(self) -> StoredTokenizer:
        return stored_tokenizer(self.tokenizer)


def stored_tokenizer(tokenizer: Any) -> StoredTokenizer:
    """A tokenizer as the registry keeps it. The result is cached until tokens are added."""
    return _cached(tokenizer, len(tokenizer))


@lru_cache(maxsize=8)
def _cached(tokenizer: Any, size: int) -> StoredTokenizer:
    return StoredTokenizer.of(tokenizer)
