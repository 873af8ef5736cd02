from contextlib import ExitStack
from dataclasses import asdict

import pytest

from bimark_provenance import wrap
from bimark_provenance.logprobs import call, probe, servers
from bimark_provenance.logprobs.sampler import Behaviour
from bimark_provenance.recording.server_check import ServedModel
from tests.support.hosted import Hosted, chat_model
from tests.support.servers import send_the_same_seeds


@pytest.fixture(autouse=True)
def seeded(monkeypatch):
    """The seeds that servers are sent are the same in each run, and no server is remembered."""
    send_the_same_seeds(monkeypatch)
    monkeypatch.setattr(probe, "_CONCURRENCY", 1)
    servers.forget_descriptions()
    call._warn_once.cache_clear()


@pytest.fixture
def serve():
    with ExitStack() as stack:
        yield lambda **attributes: stack.enter_context(Hosted(**attributes))


@pytest.fixture
def probed(provenance, serve):
    """Gives an honest server and a wrapped model, with what a probe finds already in the ledger."""

    def make(api="chat", registry=provenance, **fields):
        server, behaviour = serve(ollama=api == "ollama"), Behaviour(takes_seed=api != "responses")
        if api == "ollama":
            described = {"software": "Ollama 0.24.0", "defaults": servers.OLLAMA_DEFAULTS}
            behaviour = Behaviour(**described, order="temperature last", penalises=True)
        served = ServedModel(f"http://localhost:{server.server_port}", "m", api)
        registry.initialize()
        found = {served: {"failure": None, "behaviour": asdict(behaviour)}}
        registry._registry.deployment.servers.log_probe(found, "test")
        model = chat_model(server, api, **fields)
        return server, wrap(model, record_only=True, provenance=registry, user_id="alice")

    return make
