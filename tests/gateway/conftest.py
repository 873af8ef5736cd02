import threading
from contextlib import ExitStack

import pytest

from bimark_provenance.backends.choose import choose_backend
from bimark_provenance.gateway.marked.model import MarkedModel
from bimark_provenance.gateway.relay.upstream import Upstream
from bimark_provenance.generation.batching import BatchingBackend
from bimark_provenance.generation.runner import Runner
from tests.support.gateways import serving, source
from tests.support.models import scripted
from tests.support.upstream import KEY, ScriptedServer


class Gate:
    """A logits processor that lets a model take some steps, then holds it until it is opened."""

    def __init__(self, steps):
        self.steps, self.rows, self.open = steps, [], threading.Event()

    def __call__(self, input_ids, scores):
        self.rows.append(len(input_ids))
        if len(self.rows) > self.steps:
            assert self.open.wait(60)
        return scores


@pytest.fixture
def stack():
    with ExitStack() as opened:
        yield opened


@pytest.fixture
def gate(stack):
    """Its gates open before the gateways stop, so a failed test does not leave a model held."""
    made = []
    yield lambda steps: made.append(Gate(steps)) or made[-1]
    for own in made:
        own.open.set()


@pytest.fixture
def serve(stack, tiny):
    """Start a gateway for the tiny model, which writes until its limit."""

    def start(*processors, backend=None, settings=None, on_greedy="warn", batch_size=32, **options):
        backend = backend or choose_backend(**tiny)
        settings = {"max_tokens": 80, "logits_processor": list(processors)} | (settings or {})
        model = MarkedModel(Runner(BatchingBackend(backend, batch_size), on_greedy), settings, 60)
        return stack.enter_context(serving(model, **options))

    return start


@pytest.fixture
def say(serve):
    """Start a gateway whose model says the given replies. Its ``prompts`` are what it was asked."""

    def start(*replies, **options):
        llm = scripted(*replies, model_id="tiny", **options)
        served = serve(backend=llm._backend, settings=llm.pipeline_kwargs | {"max_tokens": 400})
        served.prompts = llm.pipeline_kwargs["logits_processor"][0].prompts
        return served

    return start


@pytest.fixture
def upstream(stack):
    return stack.enter_context(ScriptedServer())


@pytest.fixture
def relay(stack, upstream):
    """A gateway for every model of ``upstream``."""
    return stack.enter_context(serving([source(Upstream(upstream.url, KEY), max_tokens=None)]))
