"""Read the times in a log. An ambiguous one is never resolved in silence."""

from __future__ import annotations

import math
import re
import unicodedata
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Any, Literal

from dateutil import parser

from bimark_provenance.errors import InputError
from bimark_provenance.importing.result import Reason, UnusableError

DateOrder = Literal["dmy", "mdy", "ymd"]

_EARLIEST = datetime(2000, 1, 1, tzinfo=UTC)
_CLOCK_SKEW = timedelta(minutes=10)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)  # noqa: DTZ001
_SPREADSHEET_DAYS = range(36_526, 73_051)  # From 2000 to 2099.
_MAX_LENGTH = 100

_NUMBER = re.compile(r"-?\d+(?:[.,]\d+)?|\d\.\d{9,}E\+?\d\d?")
_GROUPED = re.compile(r"\d{1,3}([,. '’])\d{3}(?:\1\d{3}){2,}")
_COMPACT = re.compile(r"(20\d\d)([01]\d)([0-3]\d)(?:[T _-]?(\d\d)(\d\d)(\d\d)?(?!\d))?(?!\d)")
_NUMERIC_DATE = re.compile(
    r"(\d{4}|\d\d?) ?[./年년-] ?(\d\d?) ?[./月월-] ?(\d{4}|\d\d?)(?!\d)[.日일]?"
)
_MONTH = r"(?:JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)[A-Z]*\.?"
_CLOCK = re.compile(
    r"(?<![\d+])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,:](?P<part>\d+))?)?"
    r" ?(?:(?P<half>[AP])\.? ?M\.?(?![A-Z]))?"
    r" ?(?P<name>[A-Z]{1,5}\b)? ?(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?(?!\d))?"
)
# What JavaScript, Go and Java add after an offset.
_AFTER_OFFSET = re.compile(r"(?<=[+:-]\d\d)(\d\d)? ?(?:\(.*\)|\[.*\])$|(?<=[+-]\d{4}) [A-Z]{3,5}$")
_DEFAULT_DATES = (datetime(1904, 1, 1), datetime(1908, 3, 2))  # noqa: DTZ001
_ORDERS: dict[DateOrder, str] = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class TimeParser:
    """The times of one file. Each is read once to learn from, and again after :meth:`resolve`.

    Attributes:
        in_clock_change: How many fell in an hour that the zone's clocks repeated or skipped.
    """

    def __init__(self, zone: tzinfo | None, order: DateOrder | None) -> None:
        if order is not None and order not in _ORDERS:
            raise InputError(f"The date order must be 'dmy', 'mdy' or 'ymd', not {order!r}.")
        self._zone, self._order = zone, order
        self._latest = datetime.now(UTC) + _CLOCK_SKEW
        #: The first place that proves each order, and the first that needs an order or a zone.
        self._proven_orders: dict[DateOrder, str] = {}
        self._needs: dict[Literal["order", "year", "zone"], str] = {}
        self._place, self._is_resolved, self.in_clock_change = "", False, 0

    def read(self, value: Any, place: str) -> datetime:
        """The moment in UTC. ``place`` says where the value is, for a message."""
        self._place = place
        while isinstance(value, dict) and len(value) == 1:  # MongoDB's {"$date": ...}
            [value] = value.values()
        if value is None or not (text := str(value).strip()):
            raise UnusableError(Reason.NO_TIME)
        try:
            moment = self._parse(text).astimezone(UTC)
        except (ValueError, OverflowError, OSError):
            raise UnusableError(Reason.BAD_TIME) from None
        if not _EARLIEST <= moment <= self._latest:
            raise UnusableError(Reason.IMPLAUSIBLE_TIME)
        return moment

    def resolve(self) -> list[str]:
        """Raise if the times so far need an option. Returns a note of what was inferred."""
        problems, notes, needs = [], [], self._needs
        if "year" in needs:
            problems.append(f"{needs['year']} has a short year. Give --date-order dmy, mdy or ymd.")
        elif len(self._proven_orders) > 1:
            problems.append(
                f"{self._proven_orders['dmy']} is day first, and {self._proven_orders['mdy']} is "
                "month first. Give --date-order dmy or mdy, and put the rows of the other order "
                "in another file."
            )
        elif "order" in needs and not self._proven_orders:
            problems.append(
                f"{needs['order']} could be day first or month first. Give --date-order dmy or mdy."
            )
        elif "order" in needs:
            [(self._order, place)] = self._proven_orders.items()
            notes.append(f"Dates were read {_ORDERS[self._order]}, as {place} must be.")
        if "zone" in needs:
            problems.append(
                f"{needs['zone']} has no clear time zone. Give --time-zone, such as UTC or "
                "Europe/Berlin."
            )
        if problems:
            raise InputError(" ".join(problem[0].upper() + problem[1:] for problem in problems))
        self._is_resolved, self.in_clock_change = True, 0
        return notes

    def _parse(self, given: str) -> datetime:
        if len(given) > _MAX_LENGTH:
            raise ValueError
        text = " ".join(unicodedata.normalize("NFKC", given).upper().strip("'\"=").split())
        text = text.replace("\u2212", "-")
        if compact := _COMPACT.match(text):
            year, month, day, *clock = compact.groups()
            spelled = ":".join(filter(None, clock))
            text = f"{year}-{month}-{day} {spelled}{text[compact.end() :]}"
        elif _GROUPED.fullmatch(text):
            return self._from_number(float(re.sub(r"\D", "", text)), given)
        elif _NUMBER.fullmatch(text):
            return self._from_number(float(text.replace(",", ".")), given)

        text = _AFTER_OFFSET.sub(lambda found: found[1] or "", text)
        text = re.sub(r"(?<=\d)T(?=\d)|(?<=/\d{4}):", " ", text)
        text = re.sub(r"(?<= )(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", text)
        if (found := _CLOCK.search(text)) is None:
            return self._in_local_zone(self._parse_date(text, given), None, given)
        date = self._parse_date(f"{text[: found.start()]} {text[found.end() :]}", given)
        hour = int(found["hour"])
        if found["half"]:
            if hour > 12:
                raise ValueError
            hour = hour % 12 + 12 * (found["half"] == "P")
        moment = date.replace(
            hour=hour,
            minute=int(found["minute"]),
            second=int(found["second"] or 0),
            microsecond=int((found["part"] or "")[:6].ljust(6, "0")),
        )
        if not found["sign"] and found["name"] not in ("Z", "UT", "UTC", "GMT"):
            return self._in_local_zone(moment, found["name"], given)
        offset = timedelta(hours=int(found["hours"] or 0), minutes=int(found["minutes"] or 0))
        return moment.replace(tzinfo=timezone(-offset if found["sign"] == "-" else offset))

    def _from_number(self, number: float, given: str) -> datetime:
        if int(number) in _SPREADSHEET_DAYS:
            seconds = round(number * 86_400)
            return self._in_local_zone(_SPREADSHEET_EPOCH + timedelta(seconds=seconds), None, given)
        # Seconds since 1970, or thousandths of them and so on. Only one unit gives this century.
        thousands = max(0, math.floor(math.log(max(1, number) / 1e8, 1000)))
        return datetime.fromtimestamp(number / 1000**thousands, UTC)

    def _parse_date(self, text: str, given: str) -> datetime:
        text = re.sub(r"\b(?:AT|UHR)\b", "", text).strip(" ,-")
        if found := _NUMERIC_DATE.fullmatch(text):
            one, two, three = map(int, found.groups())
            order = self._order_of(found, given)
            year, month, day = {
                "ymd": (one, two, three),
                "dmy": (three, two, one),
                "mdy": (three, one, two),
            }[order]
            return datetime(year + 2000 * (year < 100), month, day)  # noqa: DTZ001
        if not re.search(_MONTH, text):
            raise ValueError
        has_short_year = not re.search(r"\d{4}", text) and len(re.findall(r"\d+", text)) == 2
        if has_short_year and self._order is None:
            self._require_option("year", given)
        first, second = (
            parser.parse(text, default=default, yearfirst=self._order == "ymd", ignoretz=True)
            for default in _DEFAULT_DATES
        )
        if first != second:
            raise ValueError
        return first

    def _order_of(self, date: re.Match[str], given: str) -> DateOrder:
        one, two = int(date[1]), int(date[2])
        if len(date[1]) == 4:
            return "ymd"
        if self._order is not None:
            return self._order
        order: DateOrder = "mdy" if two > 12 else "dmy"
        if len(date[3]) < 4:
            self._require_option("year", given)
        elif min(one, two) <= 12 < max(one, two) <= 31:
            self._proven_orders.setdefault(order, f"{given!r} in {self._place}")
        elif one != two and max(one, two) <= 12:
            self._require_option("order", given)
        return order

    def _in_local_zone(self, moment: datetime, name: str | None, given: str) -> datetime:
        if self._zone is None:
            self._require_option("zone", given)
            return moment.replace(tzinfo=UTC)
        first, second = (moment.replace(tzinfo=self._zone, fold=fold) for fold in (0, 1))
        if name is None:
            self.in_clock_change += first.utcoffset() != second.utcoffset()
            return first
        for candidate in (first, second):
            if candidate.tzname() == name:
                return candidate
        raise UnusableError(Reason.OTHER_ZONE)

    def _require_option(self, what: Literal["order", "year", "zone"], given: str) -> None:
        if self._is_resolved:  # The file has grown since it was first read.
            raise ValueError
        self._needs.setdefault(what, f"{given!r} in {self._place}")
