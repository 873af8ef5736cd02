"""llama.cpp's model and context. Nothing else holds a pointer into the library."""

from __future__ import annotations

import ctypes
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.backends.llama_cpp.library import bindings, clear_logged_error, logged_error
from bimark_provenance.backends.llama_cpp.options import Options
from bimark_provenance.base import forks
from bimark_provenance.errors import BackendError

#: The most tokens that one call of ``llama_decode`` reads.
BATCH_TOKENS = 512

_UNKNOWN, _CONTROL, _USER_DEFINED, _LSTRIP, _RSTRIP = (1 << bit for bit in (0, 3, 4, 7, 8))


class AddedTokenFlags(NamedTuple):
    """Whether an added token is a control token, and on which sides it strips white space."""

    control: bool
    lstrip: bool
    rstrip: bool


class Span(NamedTuple):
    """Tokens to add to a slot at ``start``. Logits come back for the last ``outputs`` of them."""

    slot: int
    start: int
    tokens: Sequence[int]
    outputs: int


class Model:
    """A model's weights, or without ``options``, only its vocabulary."""

    def __init__(self, files: Sequence[Path], options: Options | None) -> None:
        self.api = api = bindings()
        settings = api.llama_model_default_params()
        settings.vocab_only = options is None
        settings.n_gpu_layers = options.n_gpu_layers if options else 0
        clear_logged_error()
        with forks.block_fork:  # llama.cpp finds the other parts beside the first.
            self.pointer = api.llama_model_load_from_file(os.fsencode(files[0]), settings)
        if not self.pointer:
            raise BackendError(
                f"llama.cpp cannot load {files[0]} ({logged_error()}). Check that the file is "
                "whole. A model of a new kind may need a newer llama-cpp-python."
            )
        self._lock = forks.PerProcess(threading.RLock)
        self.close = self.finalizer_for(self, api.llama_model_free, self.pointer)
        self._vocabulary = api.llama_model_get_vocab(self.pointer)
        self.size: int = api.llama_vocab_n_tokens(self._vocabulary)
        self.bos: int = api.llama_vocab_bos(self._vocabulary)
        self.eos: int = api.llama_vocab_eos(self._vocabulary)
        self.adds_bos: bool = api.llama_vocab_get_add_bos(self._vocabulary)

    @property
    def is_causal(self) -> bool:
        """Whether it is a causal language model."""
        api, pointer = self.api, self.pointer
        other = api.llama_model_has_encoder(pointer) or api.llama_model_is_diffusion(pointer)
        return bool(api.llama_model_has_decoder(pointer)) and not other

    def ends(self) -> list[int]:
        """The tokens that end an output, with the usual one first."""
        is_end, vocabulary = self.api.llama_vocab_is_eog, self._vocabulary
        found = (token for token in range(self.size) if is_end(vocabulary, token))
        return sorted(found, key=lambda token: token != self.eos)

    def added_tokens(self) -> dict[int, AddedTokenFlags]:
        """What transformers calls added tokens. llama.cpp corrects some that a file gets wrong."""
        read, vocabulary = self.api.llama_vocab_get_attr, self._vocabulary
        return {
            token: AddedTokenFlags(
                *(bool(flags & item) for item in (_CONTROL | _UNKNOWN, _LSTRIP, _RSTRIP))
            )
            for token in range(self.size)
            if (flags := read(vocabulary, token)) & (_CONTROL | _UNKNOWN | _USER_DEFINED)
        }

    def tokenize(self, text: str) -> list[int]:
        """The ids that llama.cpp itself gives."""
        data = text.encode()
        ids = (ctypes.c_int32 * (4 * len(data) + 4))()  # A space can become three bytes' tokens.
        count = self.api.llama_tokenize(
            self._vocabulary, data, len(data), ids, len(ids), False, True
        )
        return list(ids[:count])

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep the model and its contexts from being freed, and the process from forking."""
        with forks.block_fork, self._lock():
            yield

    def finalizer_for(self, owner: object, free: Callable[[Any], None], pointer: Any) -> Any:
        """A finalizer. It also runs at exit, where Metal aborts if anything is still allocated."""
        return weakref.finalize(owner, _free, free, pointer, self._lock, forks.process())


class Context:
    """One cache of ``cells`` tokens, which up to ``slots`` sequences share."""

    def __init__(self, model: Model, options: Options, cells: int, slots: int) -> None:
        self._model, self._api = model, model.api
        self.cells, self.slots = cells, slots
        settings = self._api.llama_context_default_params()
        # A batch is cut down to the size of the cache, and a smaller one could not take a step.
        settings.n_ctx, settings.n_seq_max = max(cells, BATCH_TOKENS), slots
        settings.n_batch = settings.n_ubatch = BATCH_TOKENS
        settings.n_threads, settings.n_threads_batch = options.n_threads, options.n_threads_batch
        settings.kv_unified = settings.swa_full = True
        clear_logged_error()
        _refuse_if_freed(model.close)
        self._pointer = self._api.llama_init_from_model(model.pointer, settings)
        if not self._pointer:
            raise BackendError(
                f"llama.cpp cannot make a cache of {cells:,} tokens ({logged_error()}). Free some "
                "memory, or set a lower n_ctx in model_kwargs."
            )
        self.close = model.finalizer_for(self, self._api.llama_free, self._pointer)
        self._memory = self._api.llama_get_memory(self._pointer)
        self._window: int = self._api.llama_model_n_swa(model.pointer)
        self._batch = self._api.llama_batch_init(BATCH_TOKENS, 0, 1)
        model.finalizer_for(self, self._api.llama_batch_free, self._batch)

    def decode(self, spans: Sequence[Span]) -> NDArray[np.float32]:
        """Read the spans, and return the logits ``[outputs, vocabulary]`` that they ask for."""
        batch, count = self._batch, 0
        for slot, start, tokens, outputs in spans:
            for offset, token in enumerate(tokens):
                batch.token[count], batch.pos[count] = token, start + offset
                batch.n_seq_id[count], batch.seq_id[count][0] = 1, slot
                batch.logits[count] = offset >= len(tokens) - outputs
                count += 1
        batch.n_tokens = count
        clear_logged_error()
        if status := self._api.llama_decode(self._pointer, batch):
            raise BackendError(f"llama.cpp failed with status {status} ({logged_error()}).")
        logits = np.empty((sum(span.outputs for span in spans), self._model.size), np.float32)
        if len(logits):
            if not (source := self._api.llama_get_logits(self._pointer)):
                raise BackendError("This model gives no logits. Choose one that writes text.")
            ctypes.memmove(logits.ctypes.data, source, logits.nbytes)
        return logits

    def trim(self, slot: int, length: int) -> int:
        """Keep a slot's first tokens and return how many, which is none if it cannot go back.

        A recurrent model keeps only its latest state, and a sliding window forgets early tokens.
        """
        api, memory = self._api, self._memory
        if length and api.llama_memory_seq_rm(memory, slot, length, -1):
            earliest = api.llama_memory_seq_pos_min(memory, slot) if self._window else 0
            if 0 <= earliest <= max(0, length - self._window):
                return length
        api.llama_memory_seq_rm(memory, slot, -1, -1)
        return 0

    def share(self, source: int, target: int) -> None:
        """Give an empty slot the tokens of another."""
        self._api.llama_memory_seq_cp(self._memory, source, target, -1, -1)

    def save(self, slot: int) -> Any:
        """A slot's state, for :meth:`restore` in another context."""
        state = (ctypes.c_uint8 * self._api.llama_state_seq_get_size(self._pointer, slot))()
        self._api.llama_state_seq_get_data(self._pointer, state, len(state), slot)
        return state

    def restore(self, slot: int, state: Any) -> bool:
        """Whether the state was taken."""
        return bool(self._api.llama_state_seq_set_data(self._pointer, state, len(state), slot))

    def check_open(self) -> None:
        """Call it first inside ``Model.in_use``."""
        _refuse_if_freed(self.close)


def _refuse_if_freed(finalizer: Any) -> None:
    if not finalizer.alive:
        raise BackendError("The model has been unloaded, because the program is exiting.")


def _free(free: Callable[[Any], None], pointer: Any, lock: Any, owner: tuple[int, int]) -> None:
    if forks.process() == owner:  # A child cannot join its parent's threads, or reach its GPU.
        with lock():
            free(pointer)
