"""Read dates and time zones as people type them. Anything that could mean two things is refused."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from difflib import get_close_matches
from functools import cache
from importlib.resources import files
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
_MINUS = str.maketrans("\u2212\u2013", "--")
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-]) ?(\d\d?)(?:[:.]?([0-5]\d))?")
_ZONE_EXAMPLES = "a city such as Berlin, a name such as America/New_York, or an offset like +02:00"


def parse_zone(name: str) -> tzinfo:
    """A time zone, by its IANA name, its city or country, its abbreviation or its offset.

    ``str`` of the zone is its standard name, which this reads back.
    """
    # In an address, a plus sign that nobody escaped arrives as a space.
    typed = re.sub(r"^(utc|gmt|) (?=\d\d:\d\d$)", r"\1+", name, flags=re.I).strip()
    key = _zone_key(typed)
    if key in ("utc", "z"):
        return ZoneInfo("UTC")
    with suppress(ZoneInfoNotFoundError, ValueError, OSError):
        return ZoneInfo(typed)
    if (offset := _OFFSET.fullmatch(key)) and int(offset[2]) <= 14:
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-size if offset[1] == "-" else size)
    names = _zone_names()
    meanings = [ZoneInfo(it) for it in names.get(key, ())] or _abbreviations().get(key)
    if not meanings:
        near = [names[it][0] for it in get_close_matches(key[:80], names, 1, 0.8)]
        hint = f"Did you mean {near[0]}?" if near else f"Give {_ZONE_EXAMPLES}."
        raise InputError(f"{typed[:80]!r} is not a time zone. {hint}")
    # Zones whose clocks have agreed for years are one zone to whoever reads records.
    distinct: dict[object, tzinfo] = {}
    for zone in meanings:
        offsets = tuple(it.astimezone(zone).utcoffset() for it in _season_samples())
        distinct.setdefault(offsets, zone)
    if len(distinct) > 1:
        first, *others = map(str, distinct.values())
        raise InputError(
            f"The time zone {typed!r} is ambiguous. It could mean {first} or "
            f"{' or '.join(others[:3])}{', among others' * (len(others) > 3)}. Say which."
        )
    return meanings[0]


def parse_period(
    since: str | None = None,
    until: str | None = None,
    period: str | None = None,
    zone: str = "UTC",
    now: datetime | None = None,
    *,
    include_end: bool = False,
) -> tuple[datetime | None, datetime | None]:
    """The first instant of the period and the first one after it, in UTC.

    A day, month or year is covered whole at either end: "until 31 March" includes that day. A
    time of day is where the period stops. With ``include_end``, or if the word "included" follows
    it, that minute or second is covered too.
    """
    if period and (since or until):
        raise InputError("Give either a period, or a start and an end.")
    local = (now or datetime.now(UTC)).astimezone(parse_zone(zone))
    start = _span(first, local)[0] if (first := period or since) else None
    end = _end(last, local, include_end) if (last := period or until) else None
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


def _end(typed: str, now: datetime, included: bool) -> datetime:
    moment, asked = re.subn(r"\s\(?inclu(?:ded|sive)\)?\s*$", "", typed, flags=re.I)
    return _span(moment, now, included or bool(asked))[1]


def _span(typed: str, now: datetime, whole: bool = False) -> tuple[datetime, datetime]:
    """A time of day has no length, unless its ``whole`` minute or second is asked for."""
    text = " ".join(typed.lower().translate(_MINUS).split())
    try:
        if relative := _relative(text, now):
            return relative[0].astimezone(UTC), relative[1].astimezone(UTC)
        text = _normalize_time(text, now)
        start, end = (moment.astimezone(UTC) for moment in _absolute(text, typed, now.tzinfo))
        return start, end + _precision(text) if whole and start == end else end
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


def _normalize_time(text: str, now: datetime) -> str:
    """Respell the times of day that dateutil would refuse or misread."""
    if day := re.match(r"(today|yesterday)\b", text):
        text = f"{now - timedelta(days=day[1] == 'yesterday'):%Y-%m-%d}{text[day.end() :]}"
    text = re.sub(r"(?<!^\d{4} )(?<= )(\d\d?)\.(\d\d)(?= ?[ap]m$|$)", r"\1:\2", text)
    # The plus sign of an offset, as in parse_zone. dateutil would take it for the time.
    return re.sub(r"(\dt\d\d:\d\d[:.\d]*) (\d\d:?\d\d)$", r"\1+\2", text)


def _precision(text: str) -> timedelta:
    seconds = re.search(r"(?::\d\d:|t\d{4})\d\d(?:[.,](\d{1,6}))?", text)
    return timedelta(seconds=10.0 ** -len(seconds[1] or "") if seconds else 60)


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
            # A time that is copied from a page ends in the chosen zone's own abbreviation.
            seasons = (it.astimezone(zone) for it in _season_samples())
            own = {it.tzname(): it.utcoffset() for it in seasons}
            if offset is None and (found := own.get(name)) is not None:
                return timezone(found)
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


def _zone_key(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name.translate(_MINUS).replace("_", " "))
    return " ".join("".join(it for it in letters if not unicodedata.combining(it)).lower().split())


def _season_samples() -> list[datetime]:
    """A day in each winter and summer of the last few years."""
    year = datetime.now(UTC).year
    return [datetime(year - back, month, 15, tzinfo=UTC) for back in range(4) for month in (1, 7)]


def _tzdata(name: str) -> list[list[str]]:
    lines = files("tzdata").joinpath(name).read_text("utf-8").splitlines()
    return [line.split("\t") for line in lines if line and not line.startswith("#")]


@cache
def _zone_names() -> dict[str, list[str]]:
    """The zones that each country, city or full name could mean, the best known first."""
    countries = {row[0]: row[1] for row in _tzdata("zoneinfo/iso3166.tab")}
    current = {zone: countries[code] for code, _, zone, *_ in _tzdata("zoneinfo/zone.tab")}
    zones = [*current, *(zone for (zone,) in _tzdata("zones") if zone not in current)]
    names = defaultdict(list)
    for zone in zones:
        for name in {zone.rpartition("/")[2], current.get(zone, zone)}:
            names[_zone_key(name)].append(zone)
    return names | {_zone_key(zone): [zone] for zone in zones}


@cache
def _abbreviations() -> dict[str, list[tzinfo]]:
    """The offsets that each abbreviation, such as CEST, stands for anywhere in the world."""
    offsets = defaultdict(set)
    for _, _, zone, *_ in _tzdata("zoneinfo/zone.tab"):
        for moment in (it.astimezone(ZoneInfo(zone)) for it in _season_samples()):
            offsets[str(moment.tzname()).lower()].add(moment.utcoffset() or timedelta())
    return {name: [timezone(it) for it in sorted(found)] for name, found in offsets.items()}
