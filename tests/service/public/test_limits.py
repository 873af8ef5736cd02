from contextlib import suppress
from types import SimpleNamespace

import httpx
import pytest
from starlette.exceptions import HTTPException

from bimark_provenance.audit.public import Source
from bimark_provenance.errors import InputError
from bimark_provenance.service import PublicPage
from bimark_provenance.service.public.limits import VisitorLimits
from bimark_provenance.web.visitors import TrustedProxies, Visitor
from tests.support.services import service_thread
from tests.support.writer import record


def visitor(peer, *forwarded, proxies=("10.0.0.0/24", "::1")):
    headers = [(b"x-forwarded-for", value.encode()) for value in forwarded]
    scope = {"client": peer and (peer, 1), "headers": headers}
    return TrustedProxies(proxies).visitor(scope)


@pytest.mark.parametrize(
    ("peer", "forwarded", "address"),
    [
        ("192.0.2.1", ["198.51.100.1"], "192.0.2.1"),
        ("127.0.0.1", ["198.51.100.1"], "127.0.0.1"),
        ("10.0.0.1", [], "10.0.0.1"),
        ("10.0.0.1", ["198.51.100.1, 192.0.2.1"], "192.0.2.1"),
        ("10.0.0.1", ["198.51.100.1", "192.0.2.1, 10.0.0.2"], "192.0.2.1"),
        ("10.0.0.1", ["198.51.100.1, 10.0.0.3, 192.0.2.1:4711"], "192.0.2.1"),
        ("10.0.0.1", ["198.51.100.1, unknown"], "10.0.0.1"),
        ("::ffff:10.0.0.1", ["::ffff:192.0.2.1"], "192.0.2.1"),
        ("::1", ["[2001:DB8:0:7::9]:443"], "2001:db8:0:7::/64"),
        ("fe80::1%eth0", [], "fe80::/64"),
        (None, ["198.51.100.1, 192.0.2.1"], "192.0.2.1"),
    ],
)
def test_the_visitor_is_the_nearest_hop_that_is_no_named_proxy(peer, forwarded, address):
    assert visitor(peer, *forwarded).address == address


@pytest.mark.parametrize("name", ["*", "proxy.internal", "0.0.0.0/0", "::/0", ""])
def test_a_proxy_must_be_named_by_its_address(name):
    with pytest.raises(InputError, match="proxy"):
        TrustedProxies([name])


def admitted(admit, visitors):
    count = 0
    for each in visitors:
        with suppress(HTTPException):
            admit(each)
            count += 1
    return count


@pytest.fixture
def clock(monkeypatch):
    stopped = SimpleNamespace(now=0.0, monotonic=lambda: stopped.now)
    for module in ("service.public.limits", "web.limits"):
        monkeypatch.setattr(f"bimark_provenance.{module}.time", stopped)
    return stopped


@pytest.fixture
def limits(clock):
    return VisitorLimits(PublicPage(tenants=["default"], excerpts_per_day=2))


def test_more_ipv6_addresses_buy_few_more_checks(limits):
    assert admitted(limits.admit_check, (visitor(f"2001:db8::{n:x}") for n in range(99))) == 10
    in_one_site = (visitor(f"2001:db8:0:{n:x}::1") for n in range(1, 11_000))
    assert admitted(limits.admit_check, in_one_site) == 30
    assert admitted(limits.admit_check, [visitor("2001:db8:1::1")] * 99) == 10


def test_waiting_out_each_minute_ends_at_the_daily_limit(limits, clock):
    count = 0
    for minute in range(60):
        clock.now = 60.0 * minute
        count += admitted(limits.admit_check, [visitor("192.0.2.1")] * 10)
    assert count == 200 + 59 * 200 // 1440


def test_a_pause_lasts_a_day_and_also_stops_checks_that_were_under_way(limits, clock):
    guesser, reply = visitor("2001:db8::1"), [Source("default", "a record")]
    for text in "abc":
        limits.admit_answer(guesser, text, reply)
    for sources in (reply, []):
        with pytest.raises(HTTPException, match="24 hours"):
            limits.admit_answer(guesser, "d", sources)
    clock.now = 86_399
    assert admitted(limits.admit_check, [guesser, visitor("2001:db8:0:1::1")]) == 0
    clock.now = 86_400
    assert admitted(limits.admit_check, [guesser]) == 1


def test_what_is_remembered_of_visitors_is_bounded(limits):
    for n in range(10_500):
        each = Visitor(str(n), str(n))
        limits.admit_check(each)
        limits.admit_answer(each, str(n), [Source("default", "a record")])
    kept = [limits._paused._until, limits._confirmed._until]
    kept += [part._buckets for rate in limits._checks for part in vars(rate).values()]
    assert {len(entries) for entries in kept} == {10_000}


@pytest.mark.slow
def test_named_proxies_also_decide_who_is_guessing_at_tokens(provenance):
    record(provenance)
    with (
        service_thread(provenance, trusted_proxies=["127.0.0.9"]) as url,
        httpx.Client(base_url=url) as client,
    ):
        forged = ({"x-forwarded-for": f"192.0.2.{n}"} for n in range(200))
        assert any(client.get("/v1/records", headers=it).status_code == 429 for it in forged)
