"""One call to another server: ask for logprobs if they would give a bound, and take them out again.

Nothing here may fail a call. Whatever goes wrong only costs the reply its bound.
"""

from __future__ import annotations

import json
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

from bimark_provenance.base.json_objects import SHAPE_ERRORS, Json
from bimark_provenance.errors import BiMarkError
from bimark_provenance.logprobs import apis, fit
from bimark_provenance.logprobs.replies import ListedReply, is_cached, stops_of
from bimark_provenance.logprobs.sampler import Behaviour, Sampler, UnboundedError, sampler_of
from bimark_provenance.logprobs.servers import Endpoint, forget_descriptions, recent_description
from bimark_provenance.recording import CANCELLED, ERROR, Outcome
from bimark_provenance.recording.server_check import (
    ServedModel,
    ServerCheck,
    ServerFigures,
    Unbounded,
)

#: The caller's own request would get these statuses too.
NOT_ABOUT_LOGPROBS = (401, 402, 408, 429)

# After so many refusals, logprobs are not asked for again for a while.
_MAX_REFUSALS, _REFUSAL_SECONDS = 3, 600
_STEPS_FOR_REPEATS = 48
_WARNINGS: dict[Unbounded, str] = {
    "not-probed": "is not probed",
    "withdrawn": "failed a check",
    "server-changed": "has other settings or software than when it was probed",
}

_log = logging.getLogger(__name__)
#: For each shape of request: how often in a row it was answered only without logprobs, and when.
_refusals: dict[object, tuple[int, float]] = {}


@dataclass(frozen=True, repr=False)
class _Plan:
    """A caller's request that is sent with logprobs, and the probe that its odds will rest on."""

    check: ServerCheck
    request: Json
    sampler: Sampler
    template: str

    @property
    def shape(self) -> object:
        """The probe and the fields that are set, on which a server's refusal is taken to depend."""
        return self.check.id, frozenset(name for name, value in self.request.items() if value)


class LogprobCall:
    """``find_check`` gives the probe that a model's replies rest on, or says why there is none."""

    def __init__(self, find_check: Callable[[ServedModel], ServerCheck | Unbounded]) -> None:
        self._find_check = find_check
        self._plan: _Plan | None = None
        self._reason: Unbounded | None = "no-logprobs"
        self._replies = defaultdict[int, ListedReply](ListedReply)

    def is_probed(self, url: str | None, model: str) -> bool:
        """Whether a request there could have a bound. It may wait for the registry."""
        self._plan, self._reason = None, "no-logprobs"
        served = apis.served_model(url or "", model)
        try:
            check = self._find_check(served) if served else "no-logprobs"
        except BiMarkError:
            check = "registry-unavailable"
        if served and not isinstance(check, ServerCheck):
            self._reason = _unbounded(served, check).reason
        return isinstance(check, ServerCheck)

    def prepare(self, endpoint: Endpoint, body: bytes) -> bytes | None:
        """What to send in place of a request's body, if anything. It may wait for the registry."""
        self._plan, self._reason = None, "no-logprobs"
        self._replies.clear()
        try:
            self._plan = plan = self._make_plan(endpoint, json.loads(body))
            behaviour = Behaviour(**plan.check.behaviour)
            sent = json.dumps(apis.with_logprobs(plan.request, plan.check.api, behaviour))
        except UnboundedError as error:
            self._reason = error.reason
        except BiMarkError:
            self._reason = "registry-unavailable"
        except SHAPE_ERRORS:
            self._reason = "unknown-setting"
        else:
            self._reason = None
            return sent.encode()
        return None

    def on_response(self, headers: Mapping[str, str]) -> None:
        """Note the headers of the answer to what :meth:`prepare` gave."""
        if is_cached(headers):
            self._reason = "cached"

    def on_refusal(self, *, only_with_logprobs: bool) -> None:
        """Note that the server would not answer that, so that the caller's own request was sent."""
        self._reason = "no-logprobs"
        if only_with_logprobs and self._plan is not None:
            count, _ = _refusals.get(self._plan.shape, (0, 0.0))
            _refusals[self._plan.shape] = count + 1, time.monotonic()

    @property
    def has_tokens(self) -> bool:
        """Whether the server has listed any."""
        return any(reply.tokens for reply in self._replies.values())

    def take(self, event: Json) -> None:
        """Keep an event's logprobs, and leave in it only those that the caller asked for."""
        assert self._plan is not None
        api = self._plan.check.api
        try:
            for delta in apis.deltas_of(event, api):
                self._replies[delta.reply].add(delta)
        except SHAPE_ERRORS:
            self._reason = self._reason or "no-logprobs"
        try:
            apis.hide_logprobs(event, api, apis.candidates_wanted(self._plan.request, api))
        except SHAPE_ERRORS:
            self._reason = self._reason or "no-logprobs"

    def with_odds(self, outcome: Outcome, reply: int = 0) -> Outcome:
        """A reply's whole outcome, with its odds or the reason that it has none."""
        plan, reason = self._plan, self._reason
        if plan is not None and reason is None:
            _refusals.pop(plan.shape, None)
            cut_short = outcome.finish_reason in (CANCELLED, ERROR)
            try:
                odds = self._replies[reply].odds(
                    outcome.text, plan.request, plan.sampler, plan.template, cut_short=cut_short
                )
                repeats, stops = _repeats_for(plan.check.id), stops_of(plan.request)
                won = fit.winnings(odds, repeats, stops, _STEPS_FOR_REPEATS).tolist()
                figures = ServerFigures(check=plan.check, misfit=tuple(won))
                return replace(outcome, odds=odds.steps, server=figures)
            except UnboundedError as error:
                reason = error.reason
            except SHAPE_ERRORS:
                reason = "no-logprobs"
        figures = ServerFigures(check=plan.check if plan else None, unbounded_reason=reason)
        return replace(outcome, server=figures)

    def _make_plan(self, endpoint: Endpoint, request: Json) -> _Plan:
        if (served := apis.served_model(endpoint.url, request.get("model"))) is None:
            raise UnboundedError("no-logprobs")
        if not isinstance(check := self._find_check(served), ServerCheck):
            raise _unbounded(served, check)
        behaviour, template = Behaviour(**check.behaviour), ""
        sampler = sampler_of(request, served.api, behaviour)
        if behaviour.software is not None:
            probed = behaviour.software, behaviour.defaults
            now = recent_description(endpoint, served)
            if now is None or now[:2] != probed:
                forget_descriptions()  # It may be the probe that is newer.
                raise _unbounded(served, "server-changed")
            template = now.template
        plan = _Plan(check, request, sampler, template)
        count, refused_at = _refusals.get(plan.shape, (0, 0.0))
        if count >= _MAX_REFUSALS and time.monotonic() - refused_at < _REFUSAL_SECONDS:
            raise UnboundedError("no-logprobs")
        return plan


@lru_cache(maxsize=16)
def _repeats_for(probe: str) -> fit.Repeats:
    return fit.Repeats()


def _unbounded(served: ServedModel, reason: Unbounded) -> UnboundedError:
    if reason in _WARNINGS:
        _warn_once(served.server, served.model, reason)
    return UnboundedError(reason)


@lru_cache(maxsize=1024)
def _warn_once(server: str, model: str, reason: Unbounded) -> None:
    _log.warning(
        "The model %r at %s %s, so its replies are recorded and can only be leads. To give them "
        "a bound, run `bimark probe --upstream URL --model NAME`, or call probe() on the wrapped "
        "model.",
        model,
        server,
        _WARNINGS[reason],
    )
