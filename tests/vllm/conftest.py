import pytest

from bimark_provenance import Provenance
from tests.vllm.server import vllm_server


@pytest.fixture(scope="session")
def deployment(tmp_path_factory, postgres):
    """The environment of an application process, with a server for it."""
    home = tmp_path_factory.mktemp("vllm") / "home"
    environment = {"BIMARK_HOME": str(home), "BIMARK_DATABASE_URL": postgres.new_database()}
    # Few slots and little cache, so that requests queue, reuse slots and get preempted.
    small = ["--max-model-len", "512", "--max-num-seqs", "24", "--block-size", "32"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BIMARK_DATABASE_URL", environment["BIMARK_DATABASE_URL"])
        Provenance.open(home).initialize()
        with vllm_server(home, *small, "--num-gpu-blocks-override", "80") as url:
            patch.undo()
            yield url, environment


@pytest.fixture
def url(deployment, home, monkeypatch):
    for name, value in deployment[1].items():
        monkeypatch.setenv(name, value)
    return deployment[0]


@pytest.fixture
def provenance(url):
    with Provenance.open() as opened:
        yield opened
