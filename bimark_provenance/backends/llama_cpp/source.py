"""Find and load a GGUF model, each part only when it is first needed."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

from bimark_provenance.backends.llama_cpp.demo import demo_file
from bimark_provenance.backends.llama_cpp.files import find_files
from bimark_provenance.backends.llama_cpp.header import read_header
from bimark_provenance.backends.llama_cpp.library import bindings
from bimark_provenance.backends.llama_cpp.native import Model
from bimark_provenance.backends.llama_cpp.options import Options
from bimark_provenance.backends.llama_cpp.scheduler import Scheduler
from bimark_provenance.backends.llama_cpp.tokenizer import build_tokenizer, check_tokenizer
from bimark_provenance.backends.loading.sources import DEMO, ModelSource, loaded_once
from bimark_provenance.base.forks import PerProcess
from bimark_provenance.errors import BackendError

_SETTINGS = {
    "general.sampling.temp": "temperature",
    "general.sampling.top_k": "top_k",
    "general.sampling.top_p": "top_p",
    "general.sampling.min_p": "min_p",
    "general.sampling.penalty_repeat": "repetition_penalty",
}


class ModelInfo(NamedTuple):
    """What a file's header says, apart from its vocabulary.

    Attributes:
        context: How many tokens the model holds, if that is known.
        settings: The model's own sampling settings.
        suppressed: The tokens that it must not write.
        causal: Whether its attention is causal.
        overrides: Sampling settings that count as if the caller had given them.
    """

    context: int | None
    settings: dict[str, Any]
    suppressed: list[int]
    causal: bool
    overrides: Mapping[str, Any] = {}


class Weights(NamedTuple):
    """A loaded model. A forked child shares the weights, and gets a scheduler of its own."""

    size: int
    ends: list[int]
    scheduler: PerProcess[Scheduler]


class GgufSource(ModelSource):
    """A model for llama.cpp. ``Options`` describes its options."""

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        super().__init__(name, options)
        self._options = Options.read(options)
        self._lock = PerProcess(threading.RLock)

    @loaded_once
    def files(self) -> list[Path]:
        """Every part of the model."""
        bindings()  # Without the engine, a download would be wasted.
        is_demo = self.name == DEMO
        return [demo_file(self.options)] if is_demo else find_files(self.name, self.options)

    @loaded_once
    def info(self) -> ModelInfo:
        """The model's shape and its own settings, without loading its weights."""
        header = read_header(self.files()[0])
        family = header.get("general.architecture")
        limits = (header.get(f"{family}.context_length"), self._options.n_ctx)
        # They are stored in single precision, and records should show 0.6 as 0.6.
        settings = {name: round(header[key], 6) for key, name in _SETTINGS.items() if key in header}
        return ModelInfo(
            min(filter(None, limits), default=None),
            settings,
            header.get("tokenizer.ggml.suppress_tokens", []),
            header.get(f"{family}.attention.causal", True),
        )

    @loaded_once
    def tokenizer(self) -> Any:
        """The tokenizer, without loading the weights."""
        header, vocabulary = read_header(self.files()[0]), Model(self.files(), None)
        try:
            return build_tokenizer(header, vocabulary)
        finally:
            vocabulary.close()

    @loaded_once
    def require_own_tokenizer(self, tokenizer: Any, /) -> None:
        """Refuse a tokenizer from elsewhere that is not this model's."""
        check_tokenizer(tokenizer, read_header(self.files()[0]))

    @loaded_once
    def weights(self) -> Weights:
        """The model, ready to run."""
        causal, options = self.info().causal, self._options
        model = Model(self.files(), options)
        if not (causal and model.is_causal):
            raise BackendError(
                f"{self.name} is an encoder, encoder-decoder or diffusion model, and this "
                "engine runs only causal ones. Use the transformers engine for it."
            )
        return Weights(model.size, model.ends(), PerProcess(lambda: Scheduler(model, options)))

    def _loading(self) -> AbstractContextManager[object]:
        return self._lock()
