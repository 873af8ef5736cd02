"""Have a server write replies to test, and find out how it takes a request for logprobs."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import count, product
from time import sleep
from typing import Any
from urllib.parse import urlsplit

import httpx

from bimark_provenance.base.json_objects import SHAPE_ERRORS, Json
from bimark_provenance.base.upstream import base_url, key_header, without_secrets
from bimark_provenance.errors import BackendError, InputError
from bimark_provenance.logprobs import apis
from bimark_provenance.logprobs.judging import Judgement, Sample, judge
from bimark_provenance.logprobs.replies import ListedReply, is_cached
from bimark_provenance.logprobs.sampler import (
    CANDIDATES,
    WATERMARK_SWITCHES,
    Behaviour,
    check_probe_fields,
)
from bimark_provenance.logprobs.servers import Description, Endpoint, describe
from bimark_provenance.recording.server_check import Api, ServedModel

#: Is given how many requests are done, and how many there are.
ProbeProgress = Callable[[int, int], None]

#: None leaves the temperature to the server.
TEMPERATURES = (0.5, 1.0, None)
REPEATS, REPLY_TOKENS = 10, 56

# They leave much to chance from the first word on.
_PROMPTS = (
    "Invent a strange dream and tell it in one long paragraph. Begin at once, with no title.",
    "Write a rambling postcard from an imaginary town, full of odd details. Begin at once.",
)
_FEWER_CANDIDATES = 5
_LIMITS = ("max_tokens", "max_completion_tokens")
_TRIAL_TOKENS, _PROMPT_TOKENS = 16, 50
_TIMEOUT_SECONDS, _CONCURRENCY, _TRIES = 600, 4, 5
_BUSY_STATUSES = (429, 502, 503, 504)

REQUESTS = len(_PROMPTS) * (len(TEMPERATURES) * REPEATS + 1)

_COST_NOTICE = (
    f"For each API that gives logprobs, the probe sends about {REQUESTS} requests. They use at "
    f"most {REQUESTS * REPLY_TOKENS + 3 * _TRIAL_TOKENS:,} output tokens, and about "
    f"{REQUESTS * _PROMPT_TOKENS:,} input tokens. Most servers have one or two such APIs."
)


@dataclass(frozen=True)
class ProbeResult:
    """What a probe found. It is true if the model's replies can have a bound.

    Attributes:
        server: The server's address.
        model: What the server calls the model.
        judgements: For each API that gave logprobs, or for the first if none did.
    """

    server: str
    model: str
    judgements: Mapping[Api, Judgement]

    @property
    def passed(self) -> bool:
        """Whether every API that gave logprobs passed."""
        return all(it.failure is None for it in self.judgements.values())

    @property
    def explanation(self) -> str:
        """What was found, and after a failure what to do about it."""
        return "\n".join(f"{api}: {it.explanation}" for api, it in self.judgements.items())

    def for_the_ledger(self) -> dict[ServedModel, Json]:
        """What is logged, which holds nothing that the server said."""
        return {
            ServedModel(self.server, self.model, api): {
                "failure": it.failure,
                "tokens": it.tokens,
                "behaviour": it.behaviour and asdict(it.behaviour),
            }
            for api, it in self.judgements.items()
        }

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return f"{'Passed' if self.passed else 'Failed'}.\n{self.explanation}"


class _RefusedError(BackendError):
    """The server will not take a request in this form."""


@dataclass(repr=False)
class Prober:
    """One API of one server. ``extra`` has fields for every request, such as a reasoning effort."""

    endpoint: Endpoint
    model: str
    extra: Json = field(default_factory=dict)
    description: Description | None = None
    _behaviour: Behaviour | None = None
    _limit: str = _LIMITS[0]
    _refusal: str = "It answered without logprobs."

    @property
    def served(self) -> ServedModel:
        """What the result is stored under."""
        served = apis.served_model(self.endpoint.url, self.model)
        assert served is not None
        return served

    def gives_logprobs(self) -> bool:
        """Find a form of request that gets logprobs, with a few short ones."""
        switches = {name: self.extra[name] for name in WATERMARK_SWITCHES & self.extra.keys()}
        base = Behaviour(switches=switches)
        if described := self.description:
            base = replace(base, software=described.software, defaults=described.defaults)
        limits = _LIMITS if self.served.api == "chat" else _LIMITS[:1]
        forms = product((CANDIDATES, _FEWER_CANDIDATES), (True, False), limits)
        for asked, takes_seed, self._limit in forms:
            behaviour = replace(base, asked=asked, takes_seed=takes_seed)
            try:
                sample = self._sample(self._request(_PROMPTS[0], 1.0, _TRIAL_TOKENS), behaviour)
            except _RefusedError as error:
                self._refusal = str(error)
                continue
            if any(len(token.texts) > 1 for token in sample.reply.tokens):
                self._behaviour = behaviour
            else:
                self._refusal = "It answered without logprobs."
            break
        return self._behaviour is not None

    def run(self, on_reply: Callable[[], None]) -> Judgement:
        """Test the model, once :meth:`gives_logprobs` has been asked."""
        if (behaviour := self._behaviour) is None:
            return Judgement.of_failure("no-logprobs", self._refusal)
        requests = [
            self._request(prompt, temperature, REPLY_TOKENS)
            for _, temperature, prompt in product(range(REPEATS), TEMPERATURES, _PROMPTS)
        ]
        samples = []
        with ThreadPoolExecutor(_CONCURRENCY) as pool:
            for sample in pool.map(partial(self._sample, behaviour=behaviour), requests):
                samples.append(sample)
                on_reply()
        # An outsider sends no seed, and a cache that a seed gets past may still answer them.
        for request in requests[len(_PROMPTS) : 2 * len(_PROMPTS)]:
            samples.append(self._sample(request, replace(behaviour, takes_seed=False)))
            on_reply()
        tokens = [token for sample in samples for token in sample.reply.tokens]
        [(listed, _)] = Counter(len(it.texts) for it in tokens).most_common(1) or [(0, 0)]
        rounding = _rounding([value for token in tokens for value in token.logprobs])
        behaviour = replace(behaviour, listed=min(listed, behaviour.asked), rounding=rounding)
        if behaviour.takes_seed and self.served.api == "chat":
            behaviour = replace(behaviour, seeds_each=self._seeds_each(behaviour))
        template = self.description.template if self.description else ""
        return judge(samples, self.served.api, behaviour, template)

    def _seeds_each(self, behaviour: Behaviour) -> bool:
        request = self._request(_PROMPTS[0], 1.0, _TRIAL_TOKENS) | {"n": 2}
        try:
            answer = self._post(apis.with_logprobs(request, "chat", behaviour)).json()
            texts = [delta.text for delta in apis.deltas_of(answer, "chat")]
        except (_RefusedError, *SHAPE_ERRORS):
            return False
        return len(set(texts)) == len(texts)

    def _request(self, prompt: str, temperature: float | None, tokens: int) -> Json:
        api, settings = self.served.api, {} if temperature is None else {"temperature": temperature}
        request = {**self.extra, "model": self.model, "stream": False}
        turns = [{"role": "user", "content": prompt}]
        if api == "responses":
            return request | settings | {"input": turns, "max_output_tokens": tokens}
        if api == "chat":
            return request | settings | {"messages": turns, self._limit: tokens}
        # Without its penalty, Ollama's odds are known exactly, which makes the tests keener.
        options = {**request.get("options", {}), **settings, "num_predict": tokens}
        options |= {"repeat_penalty": 1.0} if settings else {}
        return {"think": False} | request | {"messages": turns, "options": options}

    def _sample(self, request: Json, behaviour: Behaviour) -> Sample:
        api, reply = self.served.api, ListedReply()
        response = self._post(apis.with_logprobs(request, api, behaviour))
        try:
            for delta in apis.deltas_of(response.json(), api):
                reply.add(delta)
        except SHAPE_ERRORS:
            raise _RefusedError("Its answer was not in the form that the API has.") from None
        return Sample(request, reply, is_cached(response.headers))

    def _post(self, body: Json) -> Any:
        endpoint, server = self.endpoint, self.served.server
        for attempt in range(1, _TRIES + 1):
            try:
                response = endpoint.http.post(
                    endpoint.url, json=body, headers=endpoint.headers, timeout=_TIMEOUT_SECONDS
                )
            except Exception as error:  # httpx and httpx2 each have errors of their own.
                raise BackendError(f"{server} did not answer ({type(error).__name__}).") from None
            if (status := response.status_code) not in _BUSY_STATUSES or attempt == _TRIES:
                break
            sleep(2**attempt)
        if status == 401:
            raise BackendError(f"{server} refused the key, with 401.")
        if status in _BUSY_STATUSES:
            raise BackendError(f"{server} kept answering {status}. Probe it again later.")
        if not response.is_success:
            raise _RefusedError(f"{server} answered {status}: {self._without_keys(response.text)}")
        return response

    def _without_keys(self, text: str) -> str:
        headers = self.endpoint.headers.items()
        keys = [value.split()[-1] for name, value in headers if _is_secret(name) and value.strip()]
        password = urlsplit(self.endpoint.url).password
        return without_secrets(text[:300], filter(None, [*keys, password]))


@contextmanager
def probers_at(
    url: str, model: str, api_key: str | None, extra: Json, only: Api | None
) -> Iterator[list[Prober]]:
    """One for each API that a server at a base URL may speak."""
    if only not in (None, *apis.ROUTES):
        raise InputError(f"The API must be chat, responses or ollama, not {only!r}.")
    check_probe_fields(extra)
    base, headers = base_url(url), key_header(api_key)
    openai = str(base).rstrip("/")
    urls: dict[Api, str] = {
        api: openai + route for api, route in apis.ROUTES.items() if api != "ollama"
    }
    with httpx.Client() as http:
        description = describe(chat := Endpoint(http, urls["chat"], headers), model)
        is_ollama = description is not None and description.software.startswith("Ollama")
        if is_ollama or only == "ollama" or not url.rstrip("/").endswith(base.path.rstrip("/")):
            urls = {"ollama": chat.beside(apis.ROUTES["ollama"]), **urls}
        chosen = (api_url for api, api_url in urls.items() if only in (None, api))
        yield [Prober(replace(chat, url=api_url), model, extra, description) for api_url in chosen]


def run_probe(
    probers: Sequence[Prober],
    announce: Callable[[str], None] | None,
    progress: ProbeProgress | None,
) -> ProbeResult:
    """Probe each API that gives logprobs. By default it reports to standard error."""
    (announce or partial(print, file=sys.stderr))(_COST_NOTICE)
    usable = [prober for prober in probers if prober.gives_logprobs()]
    total, done = REQUESTS * len(usable), count(1)
    judgements = {
        prober.served.api: prober.run(lambda: (progress or _print_progress)(next(done), total))
        for prober in usable or [min(probers, key=lambda it: it.served.api != "chat")]
    }
    return ProbeResult(*probers[0].served[:2], judgements)


def _print_progress(done: int, total: int) -> None:
    """A line for each quarter of a probe."""
    if 4 * done // total > 4 * (done - 1) // total:
        print(f"{done} of {total} requests are done.", file=sys.stderr, flush=True)


def _rounding(logprobs: Sequence[float]) -> float:
    """A whole unit of the last decimal, since a server may cut digits off instead of rounding."""
    for digits in range(4):
        if all(abs(round(value, digits) - value) < 1e-6 for value in logprobs if value > -50):
            return 10.0**-digits
    return Behaviour().rounding


def _is_secret(header: str) -> bool:
    return any(word in header.lower() for word in ("auth", "key", "token", "secret"))
