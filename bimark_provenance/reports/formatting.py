"""Numbers, lists, times, odds and names, written for people."""

import math
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import Decimal

from bimark_provenance.base.periods import parse_zone

_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def share(part: int, whole: int) -> str:
    """A percentage, rounded down so that a gap never shows as 100%."""
    return f"{math.floor(1000 * part / whole) / 10:g}%" if whole else "n/a"


def counted(number: int, noun: str) -> str:
    """Such as ``1 output`` or ``2,000 outputs``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def replies(number: int, kind: str = "") -> str:
    """Such as ``1 reply`` or ``2 long replies``."""
    return f"{number:,} {kind}{'reply' if number == 1 else 'replies'}"


def listed(items: Sequence[str]) -> str:
    """Such as ``a, b and c``."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def format_time(moment: datetime | str, zone: str = "UTC") -> str:
    """A time for people, always with its zone."""
    parsed = datetime.fromisoformat(moment) if isinstance(moment, str) else moment
    local = parsed.astimezone(UTC if zone == "UTC" else parse_zone(zone))
    return f"{local.day} " + local.strftime("%b %Y, %H:%M:%S %Z").replace(":00 ", " ")


def day(moment: str, zone: str) -> str:
    """The date of a moment, or a date as it is, for people."""
    parsed = datetime.fromisoformat(moment)
    local = parsed.astimezone(parse_zone(zone)) if parsed.tzinfo else parsed
    return f"{local.day} {local:%b %Y}"


def odds(bound: float) -> str:
    """A probability as odds. Rounding never makes it look smaller than it is."""
    if bound > 0.5:
        return "it could well be chance"
    digits = str(int(1 / Decimal(repr(max(float(bound), 1e-300)))))
    zeros = len(digits) - 1
    if zeros >= 15:
        power = str(zeros).translate(_RAISED)
        return f"at most 1 in 10{power}, which is a 1 followed by {zeros} zeros"
    number = int(digits[:2].ljust(len(digits), "0"))
    for name, size in (("trillion", 10**12), ("billion", 10**9), ("million", 10**6)):
        if number >= size:
            return f"at most 1 in {number / size:g} {name}"
    return f"at most 1 in {number:,}"


def escape_invisible(name: object) -> str:
    """Spell out control and invisible characters, so that one name cannot pass as another."""
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cf", "Cs") else char
        for char in str(name)
    )
