from contextlib import ExitStack

import pytest

from bimark_provenance import Provenance
from bimark_provenance.remote import client
from tests.support.services import service_thread


@pytest.fixture
def stack():
    with ExitStack() as opened:
        yield opened


@pytest.fixture
def central(stack, tmp_path):
    """The registry of the server. It is not in the home that a writer would use."""
    provenance = stack.enter_context(Provenance.open(tmp_path / "server"))
    provenance.initialize()
    return provenance


@pytest.fixture
def url(stack, central):
    return stack.enter_context(service_thread(central, requests_per_minute=5))


@pytest.fixture
def connect(stack, central, url):
    """Opens a writer with a new token."""

    def opened(name="app", role="writer", tenant="default", **options):
        token = central.for_tenant(tenant).create_token(name, role)
        return stack.enter_context(Provenance.open(server_url=url, token=token, **options))

    return opened


@pytest.fixture
def as_a_writer(central, url, home, monkeypatch):
    """Sets the two variables. Afterwards, nothing may have been put into the home."""
    monkeypatch.setenv("BIMARK_SERVER_URL", url)
    monkeypatch.setenv("BIMARK_TOKEN", central.create_token("shop", "writer"))
    yield
    assert not home.exists()


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(client, "PAUSES", (0, 0, 0))
