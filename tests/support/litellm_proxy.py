"""A real LiteLLM proxy on loopback, from the environment of ``make test-litellm``."""

import json
import os
from contextlib import contextmanager

from tests.support.processes import ROOT, free_port
from tests.support.servers import running

MASTER_KEY = "sk-test-0123456789abcdef0123456789abcdef"
# Otherwise it would fetch tables from its makers.
_OFFLINE = ("LITELLM_LOCAL_MODEL_COST_MAP", "LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS")


@contextmanager
def litellm_proxy(folder, models, settings=None, general=None, **environment):
    """Yields its root URL. ``models`` has the ``litellm_params`` of each name."""
    config = {
        "model_list": [{"model_name": name, "litellm_params": it} for name, it in models.items()],
        "litellm_settings": settings or {},
        "general_settings": {"master_key": MASTER_KEY} | (general or {}),
        "router_settings": {"num_retries": 0, "disable_cooldowns": True},
    }
    (path := folder / "config.yaml").write_text(json.dumps(config))
    command = [ROOT / ".venv-litellm/bin/litellm", "--config", path, "--host", "127.0.0.1"]
    command += ["--port", str(port := free_port())]
    environment = os.environ | dict.fromkeys(_OFFLINE, "True") | environment
    url = f"http://127.0.0.1:{port}"
    with running(command, f"{url}/health/liveliness", folder / "litellm.log", environment):
        yield url
