"""Generate on a vLLM server, and accept no text without its receipt for the mark."""

from __future__ import annotations

import hmac
import json
import secrets
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from typing import Any, NamedTuple, TypeVar

import httpx

from bimark_provenance.backends.base import Job
from bimark_provenance.backends.loading.pretrained import PretrainedSource
from bimark_provenance.backends.loading.tokenizing import TokenizerMixin
from bimark_provenance.backends.sampling import resolve_sampling, room_after
from bimark_provenance.backends.vllm import ticket as tickets
from bimark_provenance.backends.vllm.alarm import ALARM_ARGUMENT, AlarmDetector, choose_alarm
from bimark_provenance.backends.vllm.returned_draws import (
    LOGPROBS_FOR_ODDS,
    LOGPROBS_TO_ASK,
    read_draws,
)
from bimark_provenance.base.forks import PerProcess, cached_property
from bimark_provenance.base.sse import EventSplitter
from bimark_provenance.errors import BackendError, InputError, MissingDrawsWarning

DEFAULT_TIMEOUT = 600.0

# Settings that the engine applies before the watermark, by their names there.
_FORWARDED = {
    "min_new_tokens": "min_tokens",
    "repetition_penalty": "repetition_penalty",
    "presence_penalty": "presence_penalty",
    "frequency_penalty": "frequency_penalty",
    "logit_bias": "logit_bias",
}
_HANDLED = {*_FORWARDED, *tickets.NEUTRAL, "do_sample", "max_new_tokens", "seed", "stop_strings"}
_RETRYABLE_STATUSES = (408, 429, 502, 503, 504)
_HOW_TO_START = "Start it with the command that `bimark vllm MODEL` prints."

_T = TypeVar("_T")


class _UnavailableError(BackendError):
    """Trying again may help."""


class _ServerInfo(NamedTuple):
    """What a server says of itself. ``logprobs`` is what to ask it for, if it returns draws."""

    context: int | None
    logprobs: int | None
    finds_answers: bool
    grammars: str | None
    returns_odds: bool


class VllmBackend(TokenizerMixin):
    """A server, or several behind one URL. The tokenizer is loaded here; the weights are not."""

    is_encoder_decoder = False

    def __init__(
        self,
        model_id: str,
        source: PretrainedSource,
        tokenizer: Any,
        base_url: str,
        *,
        api_key: str | None = None,
        timeout: float | None = None,
        max_retries: int = 2,
    ) -> None:
        super().__init__(model_id, tokenizer)
        try:
            url = httpx.URL(base_url.rstrip("/").removesuffix("/v1"))
        except httpx.InvalidURL:
            url = httpx.URL()
        if url.scheme not in ("http", "https"):
            raise InputError("base_url must look like http://host:8000.")
        # A model's name may mean something only to the server, so its tokenizer's home comes first.
        self._source = tokenizer if isinstance(tokenizer, PretrainedSource) else source
        self._name = f"The vLLM server at {url.copy_with(userinfo=b'')}"
        self._max_retries = max_retries
        self._server: _ServerInfo | None = None
        # A forked child that used its parent's sockets would read other callers' replies.
        self._http = PerProcess(
            lambda: httpx.Client(
                base_url=url,
                headers={"authorization": f"Bearer {api_key}"} if api_key else {},
                timeout=timeout or DEFAULT_TIMEOUT,
                limits=httpx.Limits(max_connections=None),
            )
        )

    @property
    def context_size(self) -> int | None:
        """How many tokens the server takes for a request."""
        return self._server_info().context

    def token_limit(self, prompt_tokens: int) -> int | None:
        """How many tokens may follow a prompt. A prompt that does not fit is an error."""
        return room_after(prompt_tokens, self.context_size)

    def resolve(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Fill in the model's own sampling settings, and refuse any that break the mark."""
        of_model = self._source.generation_config()
        sampling = resolve_sampling(of_model, settings)
        if unknown := sorted(sampling.keys() - _HANDLED):
            raise InputError(f"The setting {unknown[0]!r} is not available through vLLM.")
        self._server_info()
        return sampling

    def check(self) -> None:
        """Raise unless the server is up now, and marks this model's text."""
        self._server = self._retrying(self._handshake, lambda: False)

    def generate(self, jobs: Sequence[Job], sampling: Mapping[str, Any]) -> None:
        """Send all jobs at once. Those with the same prompt share a request, as its ``n``."""
        if any(job.grammar for job in jobs) and self._server_info().grammars != "guidance":
            warnings.warn(
                f"{self._name} does not use llguidance, so a reply may not fit its schema. "
                f"{_HOW_TO_START}",
                stacklevel=2,
            )
        requests = defaultdict(list)
        for job in jobs:
            group_key = (
                (tuple(job.prompt), job.grammar, job.mark.scheme.digest)
                if job.mark.message is not None
                else id(job)
            )
            requests[group_key].append(job)
        if len(requests) == 1:
            self._run(jobs, sampling)
        else:
            self._run_each(list(requests.values()), sampling)
        short = [job for job in jobs if len(job.completion.draws) < job.completion.tokens]
        if _wants_draws(short, sampling):
            warnings.warn(
                f"{self._name} did not return the draws of a reply. It is marked and recorded, "
                f"but its passages have no bound. {_HOW_TO_START}",
                MissingDrawsWarning,
                stacklevel=2,
            )
        elif any(job.mark.keeps_odds for job in jobs) and not self._server_info().returns_odds:
            warnings.warn(
                f"{self._name} returns no odds, so a rewrite of its replies cannot be attributed. "
                f"Upgrade this package there, and allow --max-logprobs {LOGPROBS_FOR_ODDS}.",
                MissingDrawsWarning,
                stacklevel=2,
            )
        if (
            any(job.completion.reasoning_tokens for job in jobs)
            and not self._server_info().finds_answers
        ):
            warnings.warn(
                f"{self._name} cannot tell reasoning from the answer, so the answer's watermark "
                "is weaker. Upgrade this package there, and use the model's fast tokenizer.",
                stacklevel=2,
            )

    def _run_each(self, requests: Sequence[Sequence[Job]], sampling: Mapping[str, Any]) -> None:
        pool = ThreadPoolExecutor(len(requests))
        try:
            list(pool.map(lambda group: self._run(group, sampling), requests))
        finally:
            pool.shutdown(wait=False)  # After an interrupt, the threads stop at their next token.

    def request(
        self, jobs: Sequence[Job], sampling: Mapping[str, Any]
    ) -> tuple[dict[str, Any], tickets.Ticket]:
        """The body of a completion request for jobs with one prompt, and the ticket inside it."""
        mark = jobs[0].mark
        # A fixed seed also makes a ticket that is replayed at another replica repeat itself.
        seed = sampling.get("seed", secrets.randbits(62))
        shaping = {name: sampling[name] for name in tickets.NEUTRAL if name in sampling}
        body: dict[str, Any] = {
            "model": self.model_id,
            "prompt": jobs[0].prompt,
            "n": len(jobs),
            "seed": seed,
            "max_tokens": jobs[0].completion.max_tokens,
            "stream": True,
            "return_token_ids": True,
            # With a shared prefix cache, one tenant could time its way to another's prompts.
            "cache_salt": mark.ticket_secret.derive("cache-salt").mac(mark.scheme.tenant).hex(),
            "repetition_penalty": 1.0,
            **tickets.NEUTRAL,
            **({} if mark.message is not None else shaping or {"temperature": 0.0}),
            **{theirs: sampling[ours] for ours, theirs in _FORWARDED.items() if ours in sampling},
            "vllm_xargs": {},
        }
        if mark.message is not None:
            body["vllm_xargs"][ALARM_ARGUMENT] = choose_alarm(jobs[0].completion.tokenizer)
            if reader := jobs[0].completion.reader:
                body["vllm_xargs"][tickets.CHANNELS_ARGUMENT] = json.dumps(asdict(reader.channels))
        if jobs[0].grammar is not None:
            body["structured_outputs"] = {"grammar": jobs[0].grammar}
        if _wants_draws(jobs, sampling) and self._server and self._server.logprobs is not None:
            with_odds = mark.keeps_odds and self._server.returns_odds
            logprobs = LOGPROBS_FOR_ODDS if with_odds else self._server.logprobs
            body |= {"logprobs": logprobs, "return_tokens_as_token_ids": True}
        body = json.loads(json.dumps(body))  # As the server will see it, with keys as strings.
        ticket = tickets.Ticket(
            nonce=secrets.token_hex(16),
            expires_at=time.time() + tickets.LIFETIME_SECONDS,
            request=tickets.request_digest(body),
            vocabulary=self._vocabulary,
            scheme=mark.scheme.to_dict(),
            messages=[job.mark.message for job in jobs if job.mark.message is not None],
            seed=seed,
            shaping=shaping,
        )
        encrypted = ticket.encrypt(mark.ticket_secret, for_scheme=mark.ticket_is_for_scheme)
        body["vllm_xargs"][tickets.ARGUMENT] = encrypted
        return body, ticket

    def _run(self, jobs: Sequence[Job], sampling: Mapping[str, Any]) -> None:
        completions = [job.completion for job in jobs]
        try:
            # Once a token has come, a second attempt would splice two outputs into one record.
            self._retrying(
                lambda: self._stream(jobs, sampling),
                lambda: not any(completion.tokens or completion.done for completion in completions),
            )
        except BackendError as error:
            for completion in completions:
                completion.fail(error)

    def _stream(self, jobs: Sequence[Job], sampling: Mapping[str, Any]) -> None:
        body, ticket = self.request(jobs, sampling)
        alarm = body["vllm_xargs"].get(ALARM_ARGUMENT)
        outputs = [AlarmDetector(job.completion, alarm, self._name) for job in jobs]
        with self._http().stream("POST", tickets.COMPLETIONS_PATH, json=body) as response:
            self._check(response)
            receipt = response.headers.get(tickets.RECEIPT_HEADER, "").encode()
            has_receipt = hmac.compare_digest(
                receipt, ticket.receipt(jobs[0].mark.ticket_secret).encode()
            )
            splitter = EventSplitter()
            for data in response.iter_bytes():
                for event in splitter.feed(data):
                    if event.kind == "json":
                        self._read_event(event.value, outputs, has_receipt)
                    elif event.kind == "unreadable" and event.raw.startswith(b"data:"):
                        # Skipping it would leave tokens out of the reply.
                        raise BackendError(f"{self._name} sent an event that is not JSON.")
                if all(job.completion.done for job in jobs):
                    return  # Closing the connection makes the server stop.
        raise _UnavailableError(f"{self._name} ended its answer early.")

    def _read_event(
        self, event: dict[str, Any], outputs: Sequence[AlarmDetector], has_receipt: bool
    ) -> None:
        if "error" in event:
            # vLLM checks its queue again after it has sent the status 200.
            kind = _UnavailableError if _is_busy(event["error"]) else BackendError
            raise kind(f"{self._name} failed: {_message(event)}")
        if not has_receipt:
            raise BackendError(f"{self._name} did not apply the watermark. {_HOW_TO_START}")
        for choice in event["choices"]:
            output, reason = outputs[choice["index"]], choice["finish_reason"]
            steps = list(zip(choice["token_ids"] or [], read_draws(choice), strict=True))
            for token, draw_and_odds in (
                steps[:-1] if reason == "stop" else steps
            ):  # Less the end token.
                output.add(token, *draw_and_odds)
            if reason in ("stop", "length"):
                output.end(reason)
            elif reason is not None:
                raise _UnavailableError(f"{self._name} gave up on the request ({reason}).")

    @cached_property
    def _vocabulary(self) -> str:
        return tickets.vocabulary_digest(self.tokenizer)

    def _server_info(self) -> _ServerInfo:
        """Ask the server once, so that a wrong one is noticed before any record is written."""
        self._server = self._server or self._retrying(self._handshake, lambda: True)
        return self._server

    def _handshake(self) -> _ServerInfo:
        listed = self._check(self._http().get("/v1/models")).json()["data"]
        served = {model["id"]: model for model in listed}
        if self.model_id not in served:
            raise BackendError(f"{self._name} serves {', '.join(served)}, not {self.model_id}.")
        info = self._http().get(tickets.INFO_PATH)
        if info.status_code == httpx.codes.NOT_FOUND:
            raise BackendError(f"{self._name} does not apply the watermark. {_HOW_TO_START}")
        about = self._check(info).json()
        if about["vocabulary"] != self._vocabulary:
            raise BackendError(
                f"{self._name} has another tokenizer, so no audit could read its text."
            )
        context = served[self.model_id].get("max_model_len")
        logprobs = LOGPROBS_TO_ASK.get(about.get("logprobs_mode"))
        return _ServerInfo(
            context,
            logprobs,
            bool(about.get("finds_answers")),
            about.get("grammars"),
            bool(about.get("returns_odds")),
        )

    def _check(self, response: httpx.Response) -> httpx.Response:
        if response.is_success:
            return response
        try:
            cause = _message(json.loads(response.read()))
        except ValueError:
            cause = response.reason_phrase
        kind = _UnavailableError if response.status_code in _RETRYABLE_STATUSES else BackendError
        raise kind(f"{self._name} answered {response.status_code}: {cause}")

    def _retrying(self, attempt: Callable[[], _T], may_retry: Callable[[], bool]) -> _T:
        retries = 0
        while True:
            try:
                return attempt()
            except (httpx.TransportError, _UnavailableError) as error:
                if retries >= self._max_retries or not may_retry():
                    if isinstance(error, BackendError):
                        raise
                    cause = f"{type(error).__name__}: {error}"
                    raise BackendError(f"{self._name} did not answer ({cause}).") from None
            except (ValueError, LookupError, TypeError) as error:
                raise BackendError(
                    f"{self._name} did not answer as vLLM does ({error!r})."
                ) from None
            time.sleep(min(8.0, 0.25 * 2**retries))
            retries += 1


def _wants_draws(jobs: Sequence[Job], sampling: Mapping[str, Any]) -> bool:
    return "seed" not in sampling and any(job.mark.keeps_draws for job in jobs)


def _is_busy(error: Any) -> bool:
    return isinstance(error, dict) and str(error.get("code")) in map(str, _RETRYABLE_STATUSES)


def _message(body: Any) -> str:
    error = body.get("error", body) if isinstance(body, dict) else body
    return str(error.get("message", error) if isinstance(error, dict) else error)[:500]
