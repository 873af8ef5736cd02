"""Read dates as people type them. Anything that could mean two things is refused."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from dateutil import parser
from dateutil.relativedelta import relativedelta

from bimark_provenance.errors import InputError

_EXAMPLES = "2026-03-31, 31 March 2026, March 2026, Q1 2026, yesterday, last month or 30 days ago"
_UNITS = {"h": "hour", "d": "day", "w": "week", "m": "month", "y": "year"}
_AMOUNT = r"(\d{1,5}) ?(h|d|w|y|(?:hour|day|week|month|year)s?)"
# Two leap years, two long months: whatever parses under one default parses under the other.
_DEFAULTS = (datetime(2000, 1, 1), datetime(2004, 3, 2, 1))  # noqa: DTZ001


def parse_zone(name: str) -> tzinfo:
    """An IANA time zone."""
    try:
        return ZoneInfo("UTC" if name.upper() in ("UTC", "Z") else name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"{name[:80]!r} is not a time zone. Use one like Europe/Berlin.") from None


def parse_period(
    since: str | None = None,
    until: str | None = None,
    period: str | None = None,
    zone: str = "UTC",
    now: datetime | None = None,
) -> tuple[datetime | None, datetime | None]:
    """The first instant of the period and the first one after it, in UTC.

    A day, month or year is covered whole at either end: "until 31 March" includes that day.
    """
    if period and (since or until):
        raise InputError("Give either a period, or a start and an end.")
    local = (now or datetime.now(UTC)).astimezone(parse_zone(zone))
    start = _span(first, local)[0] if (first := period or since) else None
    end = _span(last, local)[1] if (last := period or until) else None
    if start and end and start >= end:
        raise InputError(
            f"The period from {first!r} to {last!r} is empty, or ends before it starts."
        )
    return start, end


def parse_age(text: str, now: datetime | None = None) -> datetime:
    """The moment that lies an age such as ``90d`` or ``18 months`` in the past."""
    return _shifted(text, now, -1)


def parse_lifetime(text: str, now: datetime | None = None) -> datetime:
    """The moment that lies as far in the future."""
    return _shifted(text, now, 1)


def _shifted(text: str, now: datetime | None, sign: int) -> datetime:
    what, way = ("an age", "back") if sign < 0 else ("a length of time", "ahead")
    match = re.fullmatch(_AMOUNT, text.strip().lower())
    if match is None:
        raise InputError(f"{text[:80]!r} is not {what}. Write it like 90d, 18 months or 2 years.")
    try:
        return (now or datetime.now(UTC)) + _step(_UNITS[match[2][0]], sign * int(match[1]))
    except (ValueError, OverflowError):
        raise InputError(f"{text!r} reaches {way} too far.") from None


def _span(typed: str, now: datetime) -> tuple[datetime, datetime]:
    text = " ".join(typed.lower().split())
    try:
        start, end = _relative(text, now) or _absolute(text, typed, now.tzinfo)
        return start.astimezone(UTC), end.astimezone(UTC)
    except InputError:
        raise
    except (ValueError, OverflowError):
        raise InputError(f"{typed[:80]!r} is not a date. Write it like {_EXAMPLES}.") from None


def _relative(text: str, now: datetime) -> tuple[datetime, datetime] | None:
    text = {"today": "this day", "yesterday": "last day"}.get(text, text)
    if text == "now":
        return now, now
    if match := re.fullmatch(r"(this|last) (day|week|month|quarter|year)", text):
        start = _floor(now, match[2]) - _step(match[2], match[1] == "last")
        return start, start + _step(match[2], 1)
    if match := re.fullmatch(rf"(?:last|past) ({_AMOUNT})", text):
        return parse_age(match[1], now), now
    if match := re.fullmatch(rf"({_AMOUNT})(?: ago)?", text):
        return (moment := parse_age(match[1], now)), moment
    return None


def _absolute(text: str, typed: str, zone: tzinfo | None) -> tuple[datetime, datetime]:
    if match := re.fullmatch(r"q(?P<q>[1-4])[ /-]?(?P<y>\d{4})", text) or re.fullmatch(
        r"(?P<y>\d{4})[ /-]?q(?P<q>[1-4])", text
    ):
        start = datetime(int(match["y"]), 3 * int(match["q"]) - 2, 1, tzinfo=zone)
        return start, start + _step("quarter", 1)
    if not re.search(r"(?<![\d+:])(19|2\d)\d\d", text):
        raise InputError(f"{typed[:80]!r} has no four-digit year. Write it like {_EXAMPLES}.")
    if match := re.match(r"(\d\d?)[./ -]+(\d\d?)[./ -]+\d{4}", text):
        one, other = int(match[1]), int(match[2])
        if one != other and max(one, other) <= 12:
            raise InputError(
                f"{typed!r} could be day first or month first. Write it as YYYY-MM-DD."
            )
    if (match := re.match(r"\d{4}[./-](\d\d?)[./-]", text)) and int(match[1]) > 12:
        raise ValueError  # dateutil would swap month and day.

    def named_zone(name: str | None, offset: int | None) -> Any:
        if name not in (None, "UTC", "GMT", "Z"):
            raise InputError(
                f"The zone {name} is ambiguous. Give an offset, or name the time zone."
            )
        return zone if offset is None and name is None else offset or UTC

    # dateutil reads "GMT+2" as two hours behind, which is not what people mean.
    spelt = re.sub(r"(?:UTC|GMT) ?(?=[+-])", "", text.upper())
    try:
        first, second = (parser.parse(spelt, default=day, tzinfos=named_zone) for day in _DEFAULTS)
    except parser.ParserError as error:
        raise error.__cause__ if isinstance(error.__cause__, InputError) else error from None
    if first.year != second.year:
        raise ValueError
    first = first if first.tzinfo else first.replace(tzinfo=zone)
    for unit, finer in (("year", "month"), ("month", "day"), ("day", "hour")):
        if getattr(first, finer) != getattr(second, finer):
            return first, first + _step(unit, 1)
    if first.utcoffset() != first.replace(fold=1).utcoffset():
        raise InputError(f"The clocks changed at {typed!r}. Add an offset, such as +01:00.")
    return first, first


def _floor(moment: datetime, unit: str) -> datetime:
    day = moment.replace(hour=0, minute=0, second=0, microsecond=0)
    if unit in ("day", "week"):
        return day - timedelta(days=day.weekday() if unit == "week" else 0)
    months = {"month": 1, "quarter": 3, "year": 12}[unit]
    return day.replace(month=(day.month - 1) // months * months + 1, day=1)


def _step(unit: str, count: int) -> relativedelta:
    amount: dict[str, Any] = {"months": 3 * count} if unit == "quarter" else {f"{unit}s": count}
    return relativedelta(**amount)
