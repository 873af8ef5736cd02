"""Gather one reply's logprobs from its events, and work out its odds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from bimark_provenance.base.json_objects import Json
from bimark_provenance.logprobs.apis import ReplyDelta
from bimark_provenance.logprobs.candidates import candidates_of
from bimark_provenance.logprobs.odds import ServerOdds, odds_of
from bimark_provenance.logprobs.sampler import Sampler, UnboundedError
from bimark_provenance.logprobs.tokens import ListedToken, tokens_spelling

# What a chat template that is not shown is taken to add.
_USUAL_TEMPLATE = "<|>\n[]:#/ system user assistant model tool System User Assistant"
_PROMPT_FIELDS = ("messages", "input", "instructions", "tools")
_EARLIER_TURNS = ("previous_response_id", "conversation")
_MAX_TOKEN_LENGTH = 32
_CALL_STARTS = ("{", "[", "<")
_CACHE_STATUS = {
    *("x-cache", "x-cache-status", "cache-status", "cf-cache-status", "cf-aig-cache-status"),
    *("helicone-cache", "x-portkey-cache-status", "x-openrouter-cache-status", "x-proxy-cache"),
}


class ListedReply:
    """One reply, as its server lists it."""

    def __init__(self) -> None:
        self.tokens: list[ListedToken] = []
        self._text: list[str] = []
        self._reasoning: list[str] = []

    @property
    def text(self) -> str:
        """The answer so far."""
        return "".join(self._text)

    def add(self, delta: ReplyDelta) -> None:
        """Take in what an event says of it."""
        self._text.append(delta.text)
        self._reasoning.append(delta.reasoning)
        self.tokens += map(ListedToken.of, delta.entries)

    def odds(
        self, text: str, request: Json, sampler: Sampler, template: str, *, cut_short: bool = False
    ) -> ServerOdds:
        """The odds of the tokens that spell ``text``. ``template`` is what the server adds.

        Raises:
            UnboundedError: There are none.
        """
        tokens, reasoning = self.tokens[:], "".join(self._reasoning)
        if not tokens:
            raise UnboundedError("no-logprobs")
        may_go_on = cut_short or bool(stops_of(request))
        answer = tokens_spelling(tokens, text, after_reasoning=bool(reasoning), may_go_on=may_go_on)
        if answer is None:
            raise UnboundedError("tokens-differ")
        prompt = None
        if sampler.penalises and not any(map(request.get, _EARLIER_TURNS)):
            given = (*_texts([request.get(name) for name in _PROMPT_FIELDS]), reasoning)
            reach = int(min(sampler.window * _MAX_TOKEN_LENGTH, 2**31))
            prompt = "\n".join([_USUAL_TEMPLATE, template, *(it[-reach:] for it in given)])
        candidates = candidates_of(tokens, answer, sampler, prompt)
        if not len(candidates.drawn):
            raise UnboundedError("no-logprobs")
        return odds_of(candidates, [token.text for token in tokens[answer.start :]], sampler)


def stops_of(request: Json) -> list[str]:
    """What may end an answer without being part of it: a stop string, or the start of a call."""
    given = (request.get("options") or request).get("stop") or ()
    stops = [given] if isinstance(given, str) else given
    return [
        *(stop[:_MAX_TOKEN_LENGTH] for stop in stops if stop),
        *_CALL_STARTS * bool(request.get("tools")),
    ]


def is_cached(headers: Mapping[str, str]) -> bool:
    """Whether a response's headers say that a cache gave it."""
    statuses = (headers.get(name, "").lower() for name in _CACHE_STATUS)
    is_old = headers.get("age", "0").strip("0") != ""
    return is_old or "x-litellm-cache-key" in headers or any("hit" in value for value in statuses)


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        yield from ('{"' + '": "'.join(map(str, value)) + '"}, [', *_texts(list(value.values())))
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item)
