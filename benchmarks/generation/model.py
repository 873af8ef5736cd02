"""A model that keeps what it writes, so that an interrupted benchmark resumes."""

import hashlib
import sys
import time
from dataclasses import dataclass
from functools import cached_property, partial
from importlib.metadata import version
from pathlib import Path

from benchmarks.generation.attention import share_keys
from benchmarks.generation.decoding import decode
from benchmarks.harness.cache import cached, code_digest
from bimark_provenance.backends.loading.pretrained import PretrainedSource
from bimark_provenance.text.tokenizer import StoredTokenizer

BATCH = 100


@dataclass(eq=False)
class Model:
    source: str
    cache: Path

    @cached_property
    def tokenizer(self):
        return PretrainedSource(self.source, {}).tokenizer()

    @cached_property
    def stored_tokenizer(self):
        return StoredTokenizer.of(self.tokenizer)

    @cached_property
    def model(self):
        model = PretrainedSource(self.source, {"dtype": "float32"}).model()
        if not model.config.is_encoder_decoder:
            share_keys(model)
        return model

    def write(self, name, jobs, rules):
        """What ``decode`` gives. Jobs with one prompt are best adjacent.

        A batch is kept under its prompts, samplers and rules, the model's weights, and the code and
        libraries that wrote it. A change to any of those has it written again.
        """
        rows = []
        for start in range(0, len(jobs), BATCH):
            batch = jobs[start : start + BATCH]
            inputs = [repr(batch), repr(rules), _code_behind(batch), self._identity]
            rows += cached(self.cache / "text", inputs, partial(self._decode, name, batch, rules))
        return rows

    @cached_property
    def _identity(self):
        weights = hashlib.sha256()
        for parameter in self.model.parameters():
            weights.update(parameter.detach().contiguous().numpy())
        libraries = [version(name) for name in ("numpy", "torch", "transformers")]
        return [weights.hexdigest(), self.stored_tokenizer.digest, libraries]

    def _decode(self, name, jobs, rules):
        began = time.monotonic()
        rows = decode(self.model, jobs, rules)
        tokens, took = sum(len(row["ids"]) for row in rows), time.monotonic() - began
        print(f"{name}: wrote {tokens:,} tokens in {took:.0f} s", file=sys.stderr)
        return rows


def _code_behind(jobs):
    schemes = {
        type(job.sampler.scheme).__module__ for job in jobs if hasattr(job.sampler, "scheme")
    }
    return code_digest(__name__, *sorted(schemes))
