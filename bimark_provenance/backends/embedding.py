"""A multilingual sentence model on numpy, for audits by meaning. It needs no torch."""

from __future__ import annotations

import json
import math
import os
from functools import lru_cache
from pathlib import Path

import numpy as np
import regex
from numpy.typing import NDArray
from tokenizers import Tokenizer

from bimark_provenance.errors import BackendError, InputError
from bimark_provenance.passages.embedder import NEEDS_EXTRA, Vectors
from bimark_provenance.text.tokenizer import encodable

DEFAULT_MODEL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"

_FILES = ("config.json", "tokenizer.json", "model.safetensors")
_SENTENCE_END = regex.compile(r"(?<=\D[.!?])\s+|(?<=[。！？])|\n")
_LETTERS = regex.compile(r"\p{L}")
_MIN_LETTERS = 8
_MAX_SENTENCES, _MAX_TOKENS = 96, 128


def sentences_of(text: str) -> list[str]:
    """A text's sentences and lines, less those that are too short to mean anything."""
    parts = (part.strip() for part in _SENTENCE_END.split(encodable(text)))
    kept = [part for part in parts if len(_LETTERS.findall(part)) >= _MIN_LETTERS]
    return kept[:: max(1, math.ceil(len(kept) / _MAX_SENTENCES))]


class SentenceModel:
    """A BERT encoder whose tokens are averaged, as sentence-transformers publishes them."""

    def __init__(self, name: str, config: Path, tokenizer: Path, weights: Path) -> None:
        from safetensors.numpy import load_file

        self.name, self._config = name, json.loads(config.read_bytes())
        if (self._config.get("model_type"), self._config.get("hidden_act")) != ("bert", "gelu"):
            raise InputError(f"The embedding model {name} must be a BERT, like {DEFAULT_MODEL}.")
        self._tokenizer = Tokenizer.from_file(str(tokenizer))
        self._tokenizer.no_padding()
        self._tokenizer.enable_truncation(_MAX_TOKENS)
        self._weights = {
            key.removeprefix("bert."): value.astype(np.float32, copy=False)
            for key, value in load_file(weights).items()
        }

    def __call__(self, text: str) -> Vectors:
        """``[sentences, dimensions]``, each of length 1."""
        return self.embed(sentences_of(text))

    def embed(self, sentences: list[str]) -> Vectors:
        """One vector for each. They go through the model concatenated, so none is padded."""
        if not sentences:
            return np.empty((0, self._config["hidden_size"]), np.float32)
        rows = [self._tokenizer.encode(sentence).ids for sentence in sentences]
        cuts, table = np.cumsum([len(row) for row in rows])[:-1], self._embeddings
        states = table("word")[np.concatenate(rows)] + table("token_type")[0]
        states += np.concatenate([table("position")[: len(row)] for row in rows])
        states = self._layer_norm("embeddings", states)
        for number in range(self._config["num_hidden_layers"]):
            layer = f"encoder.layer.{number}"
            mixed = self._attention(f"{layer}.attention.self", states, cuts)
            states += self._linear(f"{layer}.attention.output.dense", mixed)
            states = self._layer_norm(f"{layer}.attention.output", states)
            wide = _gelu(self._linear(f"{layer}.intermediate.dense", states))
            states += self._linear(f"{layer}.output.dense", wide)
            states = self._layer_norm(f"{layer}.output", states)
        means = np.stack([own.mean(0) for own in np.split(states, cuts)])
        return np.asarray(means / np.linalg.norm(means, axis=1, keepdims=True), dtype=np.float32)

    def _embeddings(self, kind: str) -> Vectors:
        return self._weights[f"embeddings.{kind}_embeddings.weight"]

    def _linear(self, name: str, values: Vectors) -> Vectors:
        matrix, bias = (self._weights[f"{name}.{part}"] for part in ("weight", "bias"))
        return np.asarray(values @ matrix.T + bias)

    def _layer_norm(self, name: str, values: Vectors) -> Vectors:
        values = values - values.mean(1, keepdims=True)
        values /= np.sqrt(values.var(1, keepdims=True) + self._config["layer_norm_eps"])
        scale, shift = (self._weights[f"{name}.LayerNorm.{part}"] for part in ("weight", "bias"))
        return np.asarray(values * scale + shift)

    def _attention(self, name: str, states: Vectors, cuts: NDArray[np.int64]) -> Vectors:
        shape = len(states), self._config["num_attention_heads"], -1
        parts = (self._linear(f"{name}.{part}", states) for part in ("query", "key", "value"))
        split = (np.split(part.reshape(shape).swapaxes(0, 1), cuts, axis=1) for part in parts)
        mixed = []
        for queries, keys, values in zip(*split, strict=True):
            scores = queries @ keys.swapaxes(1, 2) / math.sqrt(keys.shape[2])
            shares = np.exp(scores - scores.max(2, keepdims=True))
            mixed.append(shares @ values / shares.sum(2, keepdims=True))
        return np.concatenate(mixed, axis=1).swapaxes(0, 1).reshape(states.shape)


def load_embedder() -> SentenceModel:
    """The hub id or folder in ``BIMARK_EMBEDDING_MODEL``, or the default. It is kept loaded."""
    return _load(os.environ.get("BIMARK_EMBEDDING_MODEL") or DEFAULT_MODEL)


@lru_cache(maxsize=1)
def _load(model: str) -> SentenceModel:
    try:
        import safetensors  # noqa: F401
        import usearch  # noqa: F401
        from huggingface_hub import hf_hub_download
    except ImportError as error:
        raise InputError(NEEDS_EXTRA) from error
    try:
        if (folder := Path(model).expanduser()).is_dir():
            return SentenceModel(folder.resolve().name, *(folder / name for name in _FILES))
        files = [Path(hf_hub_download(model, name)) for name in _FILES]
        return SentenceModel(model.rpartition("/")[2], *files)
    except InputError:
        raise
    except Exception as error:  # The hub client and the file readers have errors of their own.
        cause = str(error).strip().partition("\n")[0]
        raise BackendError(
            f"The embedding model {model} cannot be loaded: {cause} Without the hub, point "
            f"BIMARK_EMBEDDING_MODEL at a folder that holds {', '.join(_FILES)}."
        ) from error


def _gelu(values: Vectors) -> Vectors:
    inner = values * (0.7978846 + 0.0356774 * values * values)
    return np.asarray(0.5 * values * (1 + np.tanh(inner)), dtype=np.float32)
