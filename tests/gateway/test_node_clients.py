"""The real OpenAI SDK for Node, and the Vercel AI SDK."""

import json
import os
import subprocess

import pytest

from bimark_provenance.gateway.relay.upstream import Upstream
from tests.support.gateways import serving
from tests.support.processes import ROOT, program

MODULES = ROOT / ".venv/node/node_modules"
TEXTS = ["One.", "Two.", "Three.", "Four.", "Five."]


@pytest.mark.slow
@pytest.mark.parametrize("relayed", [False, True])
def test_node_programs_get_replies_and_are_told_which_default_to_change(
    stack, say, provenance, relayed
):
    if not MODULES.exists() and not os.environ.get("CI"):
        pytest.skip("`make node-clients` installs the clients.")
    gateway = say(*TEXTS)
    if relayed:
        gateway = stack.enter_context(serving(Upstream(gateway.url, gateway.token)))
    script = ROOT / "tests/support/node_clients.js"
    command = [program("node"), script, gateway.url, gateway.token, "tiny"]
    got = json.loads(subprocess.check_output(command, env=os.environ | {"NODE_PATH": str(MODULES)}))
    assert (got["texts"], "store: false" in got["byDefault"]) == (TEXTS, True)
    assert provenance.record(got["recordId"]).user_id == "node"
