"""The settings of the public page."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from bimark_provenance.errors import InputError
from bimark_provenance.registry.names import check_name

_PREFIX = re.compile(r"(/[\w~-][\w.~-]*)+", re.ASCII)
_ORIGIN = re.compile(r"(https?)://([a-z0-9_.-]+|\[[0-9a-f:]+\])(:[0-9]{1,5})?/?")
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}


@dataclass(frozen=True, kw_only=True)
class PublicPage:
    """Lets anyone ask whether a text is ours, with no token. Its limits are for each process.

    Attributes:
        tenants: Whose replies count as ours.
        name: Your organisation, as the page and its signed answers are to call it.
        prefix: The path that every public route lies under.
        origins: The other sites whose scripts may call it, such as ``https://www.example.com``.
        files: Whether visitors may upload a file, which this host then parses.
        only: Serve nothing else but the health checks and the metrics.
        checks_per_minute: For each visitor, who gets twenty times as many in a day.
        total_per_minute: For all visitors together.
        excerpts_per_day: How many different texts from one reply are confirmed freely. Whoever
            has another one confirmed must then wait a day.
        answer_seconds: An answer is held back until a multiple of this has passed, so that its
            delay does not show how close the text came.
    """

    tenants: Sequence[str]
    name: str | None = None
    prefix: str = "/public"
    origins: Sequence[str] = ()
    files: bool = False
    only: bool = False
    checks_per_minute: int = 10
    total_per_minute: int = 120
    excerpts_per_day: int = 10
    answer_seconds: float = 1.0

    def __post_init__(self) -> None:
        tenants = tuple(check_name("tenant", it, 128) for it in _unique(self.tenants))
        if not tenants:
            raise InputError("The public page needs at least one tenant to answer for.")
        if self.name is not None:
            check_name("public name", self.name, 100)
        prefix = "/" + self.prefix.strip("/")
        if not _PREFIX.fullmatch(prefix):
            raise InputError(f"The public prefix must be a path like /public, not {self.prefix!r}.")
        for limit in ("checks_per_minute", "total_per_minute", "excerpts_per_day"):
            if not 1 <= getattr(self, limit) < inf:
                raise InputError(f"The public page's {limit} must be a number from 1 up.")
        if not 0 <= self.answer_seconds <= 60:
            raise InputError("The public page's answer_seconds must be between 0 and 60.")
        origins = tuple(map(_normalized_origin, _unique(self.origins)))
        vars(self).update(tenants=tenants, prefix=prefix, origins=origins)

    def covers(self, path: str) -> bool:
        """Whether a path is one of the public ones."""
        return f"{path}/".startswith(f"{self.prefix}/")


def _unique(names: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([names] if isinstance(names, str) else names))


def _normalized_origin(typed: str) -> str:
    """As a browser writes it."""
    if not (parts := _ORIGIN.fullmatch(typed.strip().lower())):
        raise InputError(
            f"The origin {typed[:80]!r} must be a scheme and a host, such as "
            "https://www.example.com, in ASCII and with no path or wildcard."
        )
    scheme, host, port = parts.groups("")
    return f"{scheme}://{host}{'' if port == _DEFAULT_PORTS[scheme] else port}"
