from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from bimark_provenance import InputError
from bimark_provenance.importing.result import Reason, UnusableError
from bimark_provenance.importing.times import TimeParser

BERLIN = ZoneInfo("Europe/Berlin")
MOMENT = datetime(2025, 3, 14, 13, 30, tzinfo=UTC)


def log(*times):
    return "user,time,text\n" + "".join(f"al,{time},Reply {n}\n" for n, time in enumerate(times))


@pytest.mark.parametrize(
    "value",
    [
        "2025-03-14T13:30:00Z",
        "2025-03-14t13:30:00.000000000z",
        "2025-03-14 13:30:00+00",
        "2025-03-14 08:30-05:00",
        "2025-03-14 19:00:00 +0530",
        "2025-03-14 13:30:00 UTC",
        "2025-03-14 15:30 GMT+2",
        "2025-03-14 14:30:00 +0100 CET",
        "2025-03-14T14:30:00+01:00[Europe/Berlin]",
        "20250314T133000Z",
        "Fri, 14 Mar 2025 13:30:00 GMT",
        "Fri Mar 14 2025 14:30:00 GMT+0100 (Central European Standard Time)",
        "Fri Mar 14 13:30:00 UTC 2025",
        "14/Mar/2025:13:30:00 +0000",
        1741959000,
        1741959000.0,
        "1741959000000",
        1741959000000000,
        1741959000000000000,
        "1,741,959,000",
        {"$date": "2025-03-14T13:30:00.000Z"},
        {"$date": {"$numberLong": "1741959000000"}},
    ],
)
def test_a_time_that_gives_its_zone_needs_no_option(value):
    times = TimeParser(None, None)
    assert (times.read(value, "row 2"), times.resolve()) == (MOMENT, [])


@pytest.mark.parametrize(
    "value",
    [
        "2025-03-14 14:30",
        "2025/3/14 14:30:00,000",
        "14.03.2025, 14:30",
        "14.3.2025 14.30.00",
        "3/14/2025 2:30\u202fPM",
        "March 14, 2025 at 2:30 p.m.",
        "14-Mar-2025 14:30",
        "Fri Mar 14 14:30:00 2025",
        "2025年3月14日 14:30",
        "2025-03-14 14:30 CET",
        "20250314143000",
        "45730.6041666667",
        "45730,6041666667",
    ],
)
def test_a_local_time_is_read_in_the_given_zone_and_never_without_one(value):
    assert TimeParser(BERLIN, None).read(value, "row 2") == MOMENT
    times = TimeParser(None, None)
    times.read(value, "row 2")
    with pytest.raises(InputError, match=r"in row 2 has no clear time zone\. Give --time-zone"):
        times.resolve()


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        ("14:30", Reason.BAD_TIME),
        ("March 2025", Reason.BAD_TIME),
        ("14 March 14:30", Reason.BAD_TIME),
        ("2025-14-03 14:30", Reason.BAD_TIME),
        ("2025-02-30", Reason.BAD_TIME),
        ("1.74196E+12", Reason.BAD_TIME),
        ("2025-03-14 14:30 and more", Reason.BAD_TIME),
        (True, Reason.BAD_TIME),
        (0, Reason.IMPLAUSIBLE_TIME),
        (2025, Reason.IMPLAUSIBLE_TIME),
        ("2025-03-14 14:30 PST", Reason.OTHER_ZONE),
    ],
)
def test_what_is_not_a_whole_time_is_not_filled_in(value, reason):
    with pytest.raises(UnusableError) as raised:
        TimeParser(BERLIN, None).read(value, "row 2")
    assert raised.value.reason is reason


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2025-01-05", "01/02/2025"], "'01/02/2025' in row 3 could be day first or month first"),
        (["13/02/2025", "02/13/2025"], "row 2 is day first, and '02/13/2025' in row 3 is month"),
        (["13/02/25"], "short year"),
        (["13-Feb-25"], "short year"),
    ],
)
def test_an_ambiguous_date_stops_the_import_before_it_writes(load, home, times, message):
    with pytest.raises(InputError, match=message):
        load(log(*times), time_zone="UTC")
    assert not home.exists()


@pytest.mark.parametrize(
    ("order", "day"), [("dmy", "2003-02-01"), ("mdy", "2003-01-02"), ("ymd", "2001-02-03")]
)
def test_the_order_of_a_date_can_be_given(load, stored, order, day):
    load(log("01/02/03 12:05 AM"), time_zone="UTC", date_order=order)
    assert stored()[0][1] == f"{day} 00:05:00"


def test_a_later_row_settles_the_order_and_the_result_says_so(load, stored):
    result = load(log("01/02/2025", "01/13/2025"), time_zone="UTC")
    assert [it[1][:10] for it in stored()] == ["2025-01-02", "2025-01-13"]
    assert result.notes[0] == "Dates were read month first, as '01/13/2025' in row 3 must be."


def test_the_hour_that_the_clocks_repeat_is_noted(load, stored):
    result = load(log("2025-10-26 02:30", "2025-10-26 02:30 CET"), time_zone="Berlin", model_id="m")
    assert [it[1][11:16] for it in stored()] == ["00:30", "01:30"]
    assert result.notes == [
        "1 of the times fall in a change of the clocks, and were read as before it."
    ]


def test_a_row_that_was_added_between_the_two_readings_is_not_guessed_either():
    times = TimeParser(None, None)
    times.resolve()
    with pytest.raises(UnusableError):
        times.read("2025-03-14 14:30", "row 9")
