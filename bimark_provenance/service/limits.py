"""How fast each client may ask."""

import threading
import time
from collections import OrderedDict

_CLIENTS_KEPT = 10_000


class RateLimit:
    """A token bucket for each client, which holds a minute's worth of requests."""

    def __init__(self, per_minute: int) -> None:
        self._per_minute = per_minute
        self._buckets: OrderedDict[str, tuple[float, float]] = OrderedDict()
        self._lock = threading.Lock()

    def wait(self, client: str) -> float:
        """Take one request's worth and return 0, or return the seconds until there is one."""
        now = time.monotonic()
        with self._lock:
            level, then = self._buckets.pop(client, (self._per_minute, now))
            level = min(self._per_minute, level + (now - then) * self._per_minute / 60)
            self._buckets[client] = (level - 1 if level >= 1 else level, now)
            if len(self._buckets) > _CLIENTS_KEPT:
                self._buckets.popitem(last=False)
        return max(0.0, (1 - level) * 60 / self._per_minute)
