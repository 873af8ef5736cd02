"""Start each record, generate, and finish each record, whatever happens in between."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bimark_provenance.backends.base import Backend, Job
from bimark_provenance.backends.completion import Completion
from bimark_provenance.backends.sampling import DEFAULT_MAX_TOKENS
from bimark_provenance.errors import InputError
from bimark_provenance.generation.caller import Caller, GreedyPolicy, apply_greedy_policy
from bimark_provenance.recording import Recording
from bimark_provenance.registry.record import CANCELLED
from bimark_provenance.tokenizer import encodable

_LEAD_IN_TOKENS = 4


@dataclass(frozen=True, kw_only=True, repr=False)
class Request:
    """One output to generate.

    Attributes:
        caller: Who it is for.
        prompt: The whole prompt.
        templated: Whether a chat template wrote the prompt, special tokens included.
        prefill: Text that the output is made to start with.
        settings: Sampling settings, as the caller gave them.
        stop: Strings that end the output.
        timeout: In seconds.
        cancelled: Set it to stop generating.
    """

    caller: Caller
    prompt: str
    templated: bool = False
    prefill: str = ""
    settings: Mapping[str, Any] = field(default_factory=dict)
    stop: Sequence[str] = ()
    timeout: float | None = None
    cancelled: threading.Event = field(default_factory=threading.Event)


@dataclass(frozen=True)
class Output:
    """A finished output whose record is committed."""

    text: str
    finish_reason: str
    prompt_tokens: int
    completion_tokens: int
    provenance: dict[str, Any]


@dataclass(frozen=True)
class Runner:
    """A backend, and what to do when it is asked for greedy decoding."""

    backend: Backend
    on_greedy: GreedyPolicy = "warn"

    def one(self, request: Request, on_text: Callable[[str], None] | None = None) -> Output:
        """Generate one output. ``on_text`` gets nothing before the record is committed."""
        [result] = self.batch([request], on_text)
        if isinstance(result, Exception):
            raise result
        return result

    def batch(
        self, requests: Sequence[Request], on_text: Callable[[str], None] | None = None
    ) -> list[Output | Exception]:
        """Generate together for requests with the same settings. Each fails or succeeds alone."""
        sampling = self.backend.resolve(requests[0].settings)
        apply_greedy_policy(sampling, self.on_greedy)
        results: dict[int, Output | Exception] = {}
        started: dict[int, tuple[Job, Recording]] = {}
        try:
            for index, request in enumerate(requests):
                try:
                    started[index] = self._start(request, sampling, on_text)
                except Exception as error:
                    results[index] = error
            if jobs := [job for job, _ in started.values() if not job.completion.done]:
                self.backend.generate(jobs, sampling)
        except Exception as error:
            for job, _ in started.values():
                job.completion.fail(error)
        except BaseException:
            for request in requests:
                request.cancelled.set()
            raise
        finally:
            for index, (job, recording) in started.items():
                results[index] = _finish(requests[index], job, recording)
        return [results[index] for index in range(len(requests))]

    def _start(
        self, request: Request, sampling: Mapping[str, Any], on_text: Callable[[str], None] | None
    ) -> tuple[Job, Recording]:
        backend, prompt = self.backend, encodable(request.prompt + request.prefill)
        encoded = backend.tokenizer(prompt, add_special_tokens=not request.templated, verbose=False)
        ids: list[int] = encoded["input_ids"]
        if not ids:
            raise InputError("The prompt is empty.")
        wanted = sampling.get("max_new_tokens", DEFAULT_MAX_TOKENS)
        if "max_length" in sampling and "max_new_tokens" not in sampling:
            used = 0 if backend.is_encoder_decoder else len(ids)
            if (wanted := sampling["max_length"] - used) < 1:
                raise InputError(f"The prompt's {used} tokens leave no room within max_length.")
        limit = min(wanted, backend.token_limit(len(ids)) or wanted)
        own_stops = sampling.get("stop_strings", ())
        continues = request.prefill or not (request.templated or backend.is_encoder_decoder)
        tokenizer = backend.stored_tokenizer
        completion = Completion(
            tokenizer,
            limit,
            lead_in=ids[-_LEAD_IN_TOKENS:] if continues else (),
            stop=[*request.stop, *([own_stops] if isinstance(own_stops, str) else own_stops)],
            on_text=on_text,
            cancelled=request.cancelled,
            timeout=request.timeout,
        )
        settings = {**sampling, "max_new_tokens": limit}
        recording = request.caller.start(backend.model_id, prompt, settings, tokenizer, len(ids))
        assert recording.mark is not None
        return Job(ids, recording.mark, completion), recording


def _finish(request: Request, job: Job, recording: Recording) -> Output | Exception:
    completion = job.completion
    text, reason = request.prefill + completion.text, completion.finish_reason or CANCELLED
    try:
        recording.finish(
            text, completion_tokens=completion.tokens, finish_reason=reason, draws=completion.draws
        )
    except Exception as error:
        return error
    return completion.error or Output(
        text, reason, len(job.prompt), completion.tokens, recording.summary()
    )
