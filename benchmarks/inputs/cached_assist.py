"""An assist whose scores are kept in the cache folder, since each takes seconds to work out."""

from pathlib import Path

import numpy as np

from benchmarks.harness.cache import cached, file_digest
from bimark_provenance.backends.choose import choose_backend
from bimark_provenance.backends.llama_cpp.assist import GgufAssist


class CachedAssist(GgufAssist):
    def __init__(self, model, folder):
        backend = choose_backend(model, engine="llama.cpp")
        super().__init__(backend.source, backend.tokenizer)
        self._folder, self._model = folder / "assist", file_digest(Path(model))

    def step_scores(self, request, steps):
        def work():
            return super(CachedAssist, self).step_scores(request, steps).tolist()

        asked = [self._model, request, [(step.text, step.candidates) for step in steps]]
        return np.array(cached(self._folder, asked, work), np.float32)
