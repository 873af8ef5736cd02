"""A tokenizer as the registry keeps it, so that auditing needs no model, hub or torch."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Collection, Sequence
from typing import Any

from tokenizers import Encoding, Tokenizer

from bimark_provenance.base.canonical import canonical_json
from bimark_provenance.base.forks import cached_property
from bimark_provenance.errors import InputError


class StoredTokenizer:
    """A ``tokenizer.json`` document, named by its content hash."""

    def __init__(self, definition: bytes) -> None:
        self.definition = definition
        self.digest = hashlib.sha256(definition).hexdigest()
        self._spellings: dict[int, str] = {}

    def __repr__(self) -> str:
        return f"StoredTokenizer({self.digest[:16]})"

    @classmethod
    def of(cls, tokenizer: Any) -> StoredTokenizer:
        """Capture a transformers tokenizer or a ``tokenizers.Tokenizer``."""
        backend = getattr(tokenizer, "backend_tokenizer", tokenizer)
        if not isinstance(backend, Tokenizer):
            raise InputError(
                f"{type(tokenizer).__name__} is not backed by the tokenizers library, so audits "
                "could not read its text. Load the model's fast tokenizer (tokenizer.json)."
            )
        # transformers rewrites these three between calls, and none affects a completion's ids.
        per_call = dict.fromkeys(("padding", "truncation", "post_processor"))
        return cls(canonical_json(json.loads(backend.to_str()) | per_call))

    def encode(self, text: str) -> Encoding:
        """Token ids with their character offsets."""
        return self._tokenizer.encode(encodable(text), add_special_tokens=False)

    def decode(self, tokens: Sequence[int], shown: Collection[int] = ()) -> str:
        """The text of some tokens, without the special ones that are not to be ``shown``."""
        if shown:
            tokens = [token for token in tokens if token in shown or token not in self._special_ids]
        return str(self._tokenizer.decode(list(tokens), skip_special_tokens=not shown))

    def pieces(self, tokens: Sequence[int]) -> list[str]:
        """The text of each token by itself. That of a special token is empty."""
        decode = self._tokenizer.decode
        return [decode([token], skip_special_tokens=True) for token in tokens]

    def spelling(self, token: int) -> str:
        """A token's text in the middle of a reply, where it keeps any space that it starts with."""
        if (known := self._spellings.get(token)) is None:
            prefix, length = self._prefix
            known = self._spellings[token] = self.decode([*prefix, token])[length:]
        return known

    @cached_property
    def _prefix(self) -> tuple[list[int], int]:
        ids = self.encode("a").ids
        return ids, len(self.decode(ids))

    @property
    def vocabulary(self) -> dict[str, int]:
        """Each token's id. Unlike the digest, it is the same under any version of the library."""
        return dict(self._tokenizer.get_vocab())

    @cached_property
    def added(self) -> dict[str, int]:
        """The id of each token that was added to the vocabulary, such as ``<think>``."""
        added = self._tokenizer.get_added_tokens_decoder()
        return {token.content: item for item, token in added.items()}

    @cached_property
    def is_special(self) -> dict[str, bool]:
        """For each added token, whether decoding leaves it out."""
        added = self._tokenizer.get_added_tokens_decoder()
        return {token.content: token.special for token in added.values()}

    @cached_property
    def _special_ids(self) -> frozenset[int]:
        return frozenset(self.added[token] for token, special in self.is_special.items() if special)

    @cached_property
    def _tokenizer(self) -> Tokenizer:
        return Tokenizer.from_buffer(self.definition)


def encodable(text: str) -> str:
    """Replace the lone surrogates that tokenizers refuse, keeping every offset."""
    return text.encode("utf-8", "replace").decode()
