import os
import subprocess
from types import SimpleNamespace

import httpx
import pytest

from bimark_provenance import Provenance
from tests.support.history import fill
from tests.support.processes import BIMARK


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """A real `bimark serve`, with its home, log and temporary folder all under ``folder``."""
    folder = tmp_path_factory.mktemp("service")
    (folder / "tmp").mkdir()
    provenance = Provenance.open(folder / "home")
    text = fill(provenance)
    environment = os.environ | {"BIMARK_HOME": str(provenance.home), "TMPDIR": str(folder / "tmp")}
    with (folder / "log").open("w") as log:
        command = [*BIMARK, "serve", "--port", "0", "--max-mib", "3", "--rate", "40"]
        server = subprocess.Popen(
            command, env=environment, stdout=subprocess.PIPE, stderr=log, text=True
        )
    url = server.stdout.readline().split()[-1]

    def client(role="auditor", tenant="default"):
        token = provenance.for_tenant(tenant).create_token(f"the {role}", role)
        return httpx.Client(base_url=url, headers={"authorization": f"Bearer {token}"}, timeout=60)

    yield SimpleNamespace(url=url, provenance=provenance, text=text, folder=folder, client=client)
    server.terminate()
    server.wait()
    provenance.close()
