import httpx
import pytest

from bimark_provenance import Provenance
from bimark_provenance.gateway.relay.upstream import Upstream
from tests.support.gateways import serving
from tests.support.services import service_thread
from tests.support.upstream import ScriptedServer


@pytest.mark.slow
def test_both_servers_answer_the_same_checks_without_a_token(provenance, home, monkeypatch):
    monkeypatch.setattr("bimark_provenance.gateway.readiness._FRESH_SECONDS", -1)
    with (
        ScriptedServer() as upstream,
        serving(Upstream(upstream.url)) as gateway,
        service_thread(Provenance.open(), open_metrics=True) as service,
    ):

        def get(path):
            return [httpx.get(root + path) for root in (gateway.root, service)]

        for path, status in (("/live", "ok"), ("/health", "ok"), ("/ready", "ready")):
            assert [it.json() for it in get(path)] == [{"status": status}] * 2
        (home / "registry.db").rename(home / "gone.db")
        assert [it.status_code for it in get("/live") + get("/ready")] == [200, 200, 503, 503]
        counted = 'bimark_requests_total{route="/ready",status="503"} 1.0'
        assert all(counted in it.text for it in get("/metrics"))
