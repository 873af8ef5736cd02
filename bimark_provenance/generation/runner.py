"""Start each record, generate, and finish each record, whatever happens in between."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from bimark_provenance.backends.base import Backend, Job
from bimark_provenance.backends.completion import Completion
from bimark_provenance.backends.sampling import DEFAULT_MAX_TOKENS
from bimark_provenance.errors import InputError, PromptTooLongError
from bimark_provenance.generation.caller import Caller, GreedyPolicy, apply_greedy_policy
from bimark_provenance.recording import CANCELLED, Recording
from bimark_provenance.replies.parts import BrokenCall, Part, Reply
from bimark_provenance.replies.template import Prompt
from bimark_provenance.text.tokenizer import encodable

_LEAD_IN_TOKENS = 4
# How much of a huge prompt is tokenized to see that it cannot fit, for each token of context.
_CHARACTERS_TO_TRY = 16


@dataclass(frozen=True, kw_only=True, repr=False)
class Request:
    """One output to generate.

    Attributes:
        caller: Who it is for.
        prompt: Text to continue, or what a chat template wrote.
        settings: Sampling settings, as the caller gave them.
        stop: Strings that end the output.
        timeout: In seconds.
        cancelled: Set it to stop generating.
        on_start: Receives the record once it is committed.
        on_part: Receives each part of the output, and none before the record is committed.
        buffered: Whether ``on_part`` holds the parts back until the end, so none needs saving.
    """

    caller: Caller
    prompt: str | Prompt
    settings: Mapping[str, Any] = field(default_factory=dict)
    stop: Sequence[str] = ()
    timeout: float | None = None
    cancelled: threading.Event = field(default_factory=threading.Event)
    on_start: Callable[[Recording], None] | None = None
    on_part: Callable[[Part], None] | None = None
    buffered: bool = False


@dataclass(frozen=True)
class Output:
    """A finished output whose record is committed.

    ``provenance`` is the record's summary. ``shortened`` means that its JSON was closed early.
    """

    reply: Reply
    finish_reason: str
    prompt_tokens: int
    completion_tokens: int
    reasoning_tokens: int
    provenance: dict[str, Any]
    shortened: bool

    @property
    def text(self) -> str:
        """The answer."""
        return self.reply.answer

    @property
    def client_finish_reason(self) -> str:
        """``tool_calls`` if the reply makes calls that the token limit did not cut or shorten."""
        calls = self.reply.calls
        cut_short = self.finish_reason == "length" and calls and isinstance(calls[-1], BrokenCall)
        return "tool_calls" if calls and not (cut_short or self.shortened) else self.finish_reason


@dataclass(frozen=True)
class Runner:
    """Generates with a backend, and gives each request a record.

    Attributes:
        backend: What generates.
        on_greedy: Whether greedy decoding warns or is refused.
        too_long: The error to give for a prompt that does not fit.
    """

    backend: Backend
    on_greedy: GreedyPolicy = "warn"
    too_long: type[PromptTooLongError] = PromptTooLongError

    def one(self, request: Request) -> Output:
        """Generate one output, or raise its error."""
        [result] = self.batch([request])
        if isinstance(result, Exception):
            raise result
        return result

    def batch(self, requests: Sequence[Request]) -> list[Output | Exception]:
        """Generate together for requests with the same settings. Each fails or succeeds alone."""
        sampling = self.backend.resolve(requests[0].settings)
        apply_greedy_policy(sampling, self.on_greedy)
        results: dict[int, Output | Exception] = {}
        started: dict[int, tuple[Job, Recording]] = {}
        with ExitStack() as open_records:
            for index, request in enumerate(requests):
                try:
                    started[index] = self._start(request, sampling, open_records)
                except PromptTooLongError as error:
                    results[index] = self.too_long(str(error))
                except Exception as error:
                    results[index] = error
            try:
                if jobs := [job for job, _ in started.values() if not job.completion.done]:
                    self.backend.generate(jobs, sampling)
            except Exception as error:
                for job in jobs:
                    job.completion.fail(error)
            for index, (job, recording) in started.items():
                results[index] = _finish(job, recording)
        return [results[index] for index in range(len(requests))]

    def _start(
        self, request: Request, sampling: Mapping[str, Any], open_records: ExitStack
    ) -> tuple[Job, Recording]:
        backend, given = self.backend, request.prompt
        chat = given if isinstance(given, Prompt) else None
        prompt = encodable(given if isinstance(given, str) else given.text + given.prefill)
        if not (ids := self._encode(prompt, chat)):
            raise InputError("The prompt is empty.")
        limit = self._token_limit(len(ids), sampling)
        own_stops = sampling.get("stop_strings", ())
        stops = [*request.stop, *([own_stops] if isinstance(own_stops, str) else own_stops)]
        continues = chat.prefill if chat else not backend.is_encoder_decoder
        tokenizer = backend.stored_tokenizer

        def on_part(part: Part) -> None:
            if request.on_part is not None:
                if not request.buffered:
                    recording.delivering()
                request.on_part(part)

        completion = Completion(
            tokenizer,
            limit,
            lead_in=ids[-_LEAD_IN_TOKENS:] if continues else (),
            stop=stops,
            ends=chat.ends if chat else (),
            reader=chat.reader() if chat else None,
            prefill=chat.prefill if chat else "",
            on_part=on_part,
            cancelled=request.cancelled,
            timeout=request.timeout,
        )
        settings = {**sampling, "max_new_tokens": limit}
        recording = request.caller.start(backend.model_id, prompt, settings, tokenizer, len(ids))
        open_records.enter_context(recording).follow(completion.outcome)
        open_records.callback(completion.interrupt)  # First, so that no more text leaves.
        assert recording.mark is not None
        if request.on_start is not None:
            request.on_start(recording)
        grammar, wraps_up = (chat.grammar, chat.wraps_up) if chat else (None, False)
        return Job(ids, recording.mark, completion, grammar, wraps_up), recording

    def _token_limit(self, prompt_tokens: int, sampling: Mapping[str, Any]) -> int:
        wanted: int = sampling.get("max_new_tokens", DEFAULT_MAX_TOKENS)
        if "max_length" in sampling and "max_new_tokens" not in sampling:
            used = 0 if self.backend.is_encoder_decoder else prompt_tokens
            if (wanted := sampling["max_length"] - used) < 1:
                raise PromptTooLongError(
                    f"The prompt's {used} tokens leave no room within max_length."
                )
        return min(wanted, self.backend.token_limit(prompt_tokens) or wanted)

    def _encode(self, prompt: str, chat: Prompt | None) -> list[int]:
        def ids_of(text: str) -> list[int]:
            encoded = self.backend.tokenizer(text, add_special_tokens=chat is None, verbose=False)
            return list(encoded["input_ids"])

        # Megabytes take seconds to tokenize, and their start is enough to refuse them.
        context = self.backend.context_size
        start = context * _CHARACTERS_TO_TRY if context else len(prompt)
        if context and len(prompt) > start and len(ids_of(prompt[:start])) > 2 * context:
            raise PromptTooLongError(
                f"The prompt has more than {context:,} tokens, and the model's context holds "
                f"{context:,} including the reply. Shorten the prompt."
            )
        edges = [0, *(chat.cuts if chat else ()), len(prompt)]
        return [token for begin, end in pairwise(edges) for token in ids_of(prompt[begin:end])]


def _finish(job: Job, recording: Recording) -> Output | Exception:
    completion = job.completion
    reply, reason = completion.reply, completion.finish_reason or CANCELLED
    try:
        recording.end()
    except Exception as error:
        return error
    if completion.error:
        return completion.error
    summary = recording.summary() | ({"reasoning_marked": False} if reply.reasoning else {})
    tokens = len(job.prompt), completion.tokens, completion.reasoning_tokens
    return Output(reply, reason, *tokens, summary, completion.shortened)
