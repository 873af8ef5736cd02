"""How much a visitor of the public page may ask. All of it is in memory, and bounded."""

from __future__ import annotations

import hmac
import math
import secrets
import time
from collections import OrderedDict
from collections.abc import Collection

from starlette.exceptions import HTTPException

from bimark_provenance.audit.public import Source
from bimark_provenance.base.canonical import utf8
from bimark_provenance.service.public.settings import PublicPage
from bimark_provenance.web.limits import RateLimit
from bimark_provenance.web.visitors import Visitor

MAX_CHARACTERS = 50_000
#: An audit searches all of a text of this length for rewrites, in any script.
MAX_WORDS = 10_000
MAX_TEXT_BYTES = 2**19
MAX_FILE_BYTES = 5 * 2**20
DAILY_FACTOR = 20

_DAY_SECONDS, _DAY_MINUTES = 86_400, 1_440
_VISITORS_IN_A_NETWORK = 4
_VIEWS_PER_MINUTE = 120
_ENTRIES_KEPT = 10_000


class _VisitorRate:
    """A rate for each visitor, and a few times that for the network that they are in."""

    def __init__(self, count: int, minutes: int) -> None:
        wider = count * _VISITORS_IN_A_NETWORK
        self._each = RateLimit(count / minutes, burst=count)
        self._networks = RateLimit(wider / minutes, burst=wider)

    def seconds_to_wait(self, visitor: Visitor) -> float:
        # A refusal by one takes nothing from the other. So one visitor cannot use up their
        # network's share, and one network cannot push other visitors out of memory.
        return (
            self._networks.take(visitor.network, dry_run=True)
            or self._each.take(visitor.address)
            or self._networks.take(visitor.network)
        )


class VisitorLimits:
    """Each method raises a 429 if a limit is passed. Only the event loop may call them."""

    def __init__(self, settings: PublicPage) -> None:
        rate, excerpts = settings.checks_per_minute, settings.excerpts_per_day
        self._views = _VisitorRate(max(_VIEWS_PER_MINUTE, rate), 1)
        self._checks = _VisitorRate(rate, 1), _VisitorRate(rate * DAILY_FACTOR, _DAY_MINUTES)
        self._total = RateLimit(settings.total_per_minute)
        self._excerpts = RateLimit(excerpts / _DAY_MINUTES, burst=excerpts)
        self._paused, self._confirmed = _ExpiringSet(), _ExpiringSet()
        self._hash_key = secrets.token_bytes(32)

    def admit_view(self, visitor: Visitor) -> None:
        """Count a request for the page, the keys or the description."""
        _refuse_if_waiting("You have sent too many requests.", self._views.seconds_to_wait(visitor))

    def admit_check(self, visitor: Visitor) -> None:
        """Count a check against its visitor, before its body is read."""
        self._refuse_paused(visitor)
        for rate in self._checks:
            _refuse_if_waiting("You have checked too many texts.", rate.seconds_to_wait(visitor))

    def admit_work(self) -> None:
        """Count a check against everyone's limit, once it is sure to cost something."""
        _refuse_if_waiting("Too many people are checking texts.", self._total.take(""))

    def admit_answer(self, visitor: Visitor, text: str, sources: Collection[Source]) -> None:
        """Count an answer that is about to be given.

        Guessing a reply takes a new confirmed text for each right guess. Past the limit the
        answer is still given and still true, since a refusal would tell as much, and a false
        "not found" would let anyone have a text cleared. It is just the visitor's last for a day.
        """
        self._refuse_paused(visitor)  # Checks that were sent together get no more than others.
        digest = hmac.digest(self._hash_key, utf8(text), "sha256").hex()
        if sources and not self._confirmed.seconds_left(digest):
            self._confirmed.add(digest)
            if max(self._excerpts.take(repr(source)) for source in sources):
                self._paused.add(visitor.network)

    def _refuse_paused(self, visitor: Visitor) -> None:
        reason = "Too many versions of one text have been checked."
        _refuse_if_waiting(reason, self._paused.seconds_left(visitor.network))


class _ExpiringSet:
    """Forgets a key after a day, or sooner if it holds too many."""

    def __init__(self) -> None:
        self._until: OrderedDict[str, float] = OrderedDict()

    def add(self, key: str) -> None:
        self._until[key] = time.monotonic() + _DAY_SECONDS
        if len(self._until) > _ENTRIES_KEPT:
            self._until.popitem(last=False)

    def seconds_left(self, key: str) -> float:
        now = time.monotonic()
        while self._until and next(iter(self._until.values())) <= now:
            self._until.popitem(last=False)
        return self._until.get(key, now) - now


def _refuse_if_waiting(reason: str, wait: float) -> None:
    if wait:
        units = ((3600, "hour"), (60, "minute"))
        size, unit = next((it for it in units if wait > 2 * it[0]), (1, "second"))
        count = math.ceil(wait / size)
        message = f"{reason} Try again in {count} {unit}{'s' * (count != 1)}."
        raise HTTPException(429, message, {"retry-after": str(math.ceil(wait))})
