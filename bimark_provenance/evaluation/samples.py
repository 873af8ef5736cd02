"""Generate marked and unmarked replies, and keep each batch so that a run can resume."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from bimark_provenance.backends.base import Backend
from bimark_provenance.backends.choose import Engine, assist_of
from bimark_provenance.base import canonical
from bimark_provenance.base.files import replacing
from bimark_provenance.errors import InputError
from bimark_provenance.generation.caller import Caller
from bimark_provenance.generation.runner import Output, Request, Runner
from bimark_provenance.provenance import Provenance
from bimark_provenance.replies.template import ChatTemplate

BASELINE = "evaluation baseline"


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What to generate. A folder holds the samples of one plan."""

    model_id: str
    profile: str
    prompts: list[str] = field(repr=False)
    chat: bool
    settings: dict[str, Any]
    engine: Engine = "transformers"


@dataclass(frozen=True)
class Sample:
    """One reply. ``loss`` is its mean negative log-probability, if the model is local."""

    text: str
    record_id: str
    loss: float | None


def collect(
    plan: Plan,
    backend: Backend,
    provenance: Provenance,
    folder: Path,
    count: int,
    batch_size: int,
    advance: Callable[[int], None],
    *,
    marked: bool,
) -> list[Sample]:
    """The first ``count`` samples, generating those that the folder does not have yet."""
    _check_folder(folder, plan)
    path = folder / ("marked.json" if marked else "unmarked.json")
    samples = [Sample(**row) for row in json.loads(path.read_bytes())] if path.exists() else []
    advance(min(count, len(samples)))
    runner = Runner(backend, on_greedy="refuse")
    caller = Caller(
        provenance=provenance, user_id=None, unmarked_reason=None if marked else BASELINE
    )
    while len(samples) < count:
        indexes = range(len(samples), min(count, len(samples) + batch_size))
        prompts = [plan.prompts[index % len(plan.prompts)] for index in indexes]
        template = ChatTemplate(backend.tokenizer) if plan.chat else None
        asked = [template.ask(prompt) if template else prompt for prompt in prompts]
        requests = [Request(caller=caller, prompt=item, settings=plan.settings) for item in asked]
        for prompt, output in zip(asked, runner.batch(requests), strict=True):
            if isinstance(output, Exception):
                raise output
            loss = _loss(backend, prompt if isinstance(prompt, str) else prompt.text, output)
            samples.append(Sample(output.text, output.provenance["record_id"], loss))
        with replacing(path) as file:
            file.write(json.dumps([asdict(sample) for sample in samples]).encode())
        advance(len(prompts))
    return samples[:count]


def _check_folder(folder: Path, plan: Plan) -> None:
    """Note the plan in a new folder, and refuse a folder that has another."""
    fields = asdict(plan)
    if plan.engine == "transformers":  # Runs from before there was a choice must still resume.
        del fields["engine"]
    path, wanted = folder / "plan.sha256", canonical.digest(fields).hex()
    folder.mkdir(parents=True, exist_ok=True)
    if not path.exists():
        with replacing(path) as file:
            file.write(wanted.encode())
    elif path.read_text().strip() != wanted:
        raise InputError(
            f"{folder} holds a run with another model, engine, profile, prompts or sampling "
            "settings. Choose another folder with --out."
        )


def _loss(backend: Backend, prompt: str, output: Output) -> float | None:
    if backend.is_encoder_decoder or not output.text or (assist := assist_of(backend)) is None:
        return None
    log_probabilities = assist(prompt + output.text)
    tokens = max(1, output.completion_tokens - output.reasoning_tokens)
    return float(-log_probabilities[len(prompt) :].sum() / tokens)
