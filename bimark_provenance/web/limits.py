"""How fast each client may ask, and how much the service takes on at once."""

import asyncio
import threading
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from starlette.exceptions import HTTPException

from bimark_provenance.base.forks import PerProcess

_MAX_CLIENTS = 10_000
_RESERVED_THREADS = 4
_LOOKUP_SECONDS = 10
_QUEUE_SECONDS = 60

_T = TypeVar("_T")


class RateLimit:
    """A token bucket for each client. It holds a minute's worth, or ``burst`` if that is more."""

    def __init__(self, per_minute: float, burst: int = 0) -> None:
        self._per_minute, self._size = per_minute, max(per_minute, burst)
        self._buckets: OrderedDict[str, tuple[float, float]] = OrderedDict()
        self._lock = threading.Lock()

    def take(self, client: str, amount: int = 1, *, dry_run: bool = False) -> float:
        """Take this much and return 0, or take nothing and return the seconds until it is there."""
        now = time.monotonic()
        with self._lock:
            level, then = self._buckets.pop(client, (self._size, now))
            level = min(self._size, level + (now - then) * self._per_minute / 60)
            taken = amount if level >= amount and not dry_run else 0
            self._buckets[client] = (level - taken, now)
            if len(self._buckets) > _MAX_CLIENTS:
                self._buckets.popitem(last=False)
        return max(0.0, (amount - level) * 60 / self._per_minute)


class Quota:
    """What requests hold for a while, such as bytes, limited in all and for each client."""

    def __init__(self, total: int, each: int | None = None) -> None:
        self._total, self._each = total, total if each is None else each
        self._held: Counter[str] = Counter()
        self._lock = threading.Lock()

    def check(self) -> None:
        """Refuse the request if nothing is left."""
        with self._lock:
            if self._held.total() >= self._total:
                raise _busy()

    def acquire(self, client: str, amount: int) -> None:
        """Hold some more, or refuse the request."""
        with self._lock:
            if amount > min(self._total - self._held.total(), self._each - self._held[client]):
                raise _busy()
            self._held[client] += amount

    def release(self, client: str, amount: int) -> None:
        """Undo :meth:`acquire`."""
        with self._lock:
            self._held -= Counter({client: amount})

    @contextmanager
    def holding(self, client: str = "") -> Iterator[None]:
        """Hold one for the block, or refuse the request."""
        self.acquire(client, 1)
        try:
            yield
        finally:
            self.release(client, 1)


class ReservedThreads:
    """Threads for quick lookups in the registry, which must not queue behind audits."""

    def __init__(self) -> None:
        self._threads = PerProcess(lambda: ThreadPoolExecutor(_RESERVED_THREADS))

    async def run(self, function: Callable[..., _T], *arguments: object) -> _T:
        """Call ``function`` in one of them, or refuse the request if that takes too long."""
        pending = asyncio.wrap_future(self._threads().submit(function, *arguments))
        try:
            return await asyncio.wait_for(pending, _LOOKUP_SECONDS)
        except TimeoutError:
            raise _busy() from None


class ConcurrencyLimit:
    """Lets a few threads in at a time. One that has waited too long is refused."""

    def __init__(self, at_once: int) -> None:
        self._free = threading.BoundedSemaphore(at_once)

    def __enter__(self) -> None:
        if not self._free.acquire(timeout=_QUEUE_SECONDS):
            raise _busy()

    def __exit__(self, *_: object) -> None:
        self._free.release()


def _busy() -> HTTPException:
    return HTTPException(503, "The server is busy. Try again in a moment.", {"retry-after": "1"})
