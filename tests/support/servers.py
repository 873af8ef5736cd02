"""Real model servers on loopback, as their makers ship them."""

import contextlib
import os
import random
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import httpx

from tests.support.processes import ROOT, eventually, free_port, program

#: The environment in which vLLM runs on a CPU, and reaches nothing outside.
ON_A_CPU = {
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "VLLM_NO_USAGE_STATS": "1",
    "DO_NOT_TRACK": "1",
    "HF_HUB_OFFLINE": "1",
    "VLLM_CPU_KVCACHE_SPACE": "1",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
}


@contextlib.contextmanager
def running(command, health, log, environment, **options):
    """Start a server, wait until ``health`` answers, and end it with all of its children."""
    with log.open("w") as file:
        server = subprocess.Popen(
            command, env=environment, stdout=file, stderr=file, start_new_session=True, **options
        )

    def ready():
        assert server.poll() is None, log.read_text()[-6000:]
        with contextlib.suppress(httpx.TransportError):
            return http.get(health).is_success

    try:
        with httpx.Client() as http:
            eventually(ready, seconds=600)
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def send_the_same_seeds(monkeypatch, name=""):
    """Servers are then sent the same seeds in each run, which differ by ``name``."""
    seeds = SimpleNamespace(randbelow=random.Random(name).randrange)
    monkeypatch.setattr("bimark_provenance.logprobs.apis.secrets", seeds)


def _program(name, installed_in):
    """The copy that ``.ci/run`` or ``make`` installed, or else the system's."""
    return shutil.which(name, path=ROOT / installed_in / "bin") or program(name)


class Ollama:
    """One with a folder of its own. ``models`` is what ``OLLAMA_MODELS`` names."""

    def __init__(self, folder, parallel):
        self._folder, self.models = Path(folder), Path(folder, "models")
        self.url, self.program = (
            f"http://127.0.0.1:{free_port()}",
            _program("ollama", ".venv/ollama"),
        )
        self.environment = os.environ | {
            "HOME": str(folder),
            "OLLAMA_HOST": self.url,
            "OLLAMA_MODELS": str(self.models),
            "OLLAMA_NO_CLOUD": "1",
            "OLLAMA_NUM_PARALLEL": str(parallel),
            "OLLAMA_CONTEXT_LENGTH": "512",
        }

    def create(self, name, gguf, *lines):
        """Make a model from a file, with more ``lines`` in its Modelfile."""
        (path := self._folder / "Modelfile").write_text("\n".join([f"FROM {gguf}", *lines]))
        command = [self.program, "create", name, "--file", path]
        subprocess.run(command, env=self.environment, check=True, capture_output=True)


@contextlib.contextmanager
def ollama(parallel=4):
    with tempfile.TemporaryDirectory() as folder:
        server = Ollama(folder, parallel)
        with running(
            [server.program, "serve"], server.url, Path(folder, "log"), server.environment
        ):
            yield server


@contextlib.contextmanager
def _serving(command, environment):
    port = free_port()
    command, url = (
        [*map(str, command), "--host", "127.0.0.1", "--port", str(port)],
        f"http://127.0.0.1:{port}",
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        running(command, f"{url}/health", Path(folder, "log"), os.environ | environment),
    ):
        yield f"{url}/v1"


@contextlib.contextmanager
def vault():
    """One in development mode, whose root token is ``root``. Yields its address."""
    address = f"127.0.0.1:{free_port()}"
    command = [_program("vault", ".venv/vault"), "server", "-dev", "-dev-no-store-token"]
    command += ["-dev-root-token-id=root", f"-dev-listen-address={address}"]
    with tempfile.TemporaryDirectory() as folder:
        log, health = Path(folder, "log"), f"http://{address}/v1/sys/health"
        with running(command, health, log, {"HOME": folder, "PATH": os.defpath}):
            yield f"http://{address}"


def llama_server(gguf, *options):
    """Yields its base URL. It calls the model ``m``."""
    command = [_program("llama-server", ".venv/llama.cpp"), "--model", gguf, "--alias", "m"]
    return _serving([*command, "--ctx-size", 4096, "--parallel", 4, *options], {})


def stock_vllm(folder, *options):
    """The same for vLLM, from the environment of ``make test-vllm`` and without our processor."""
    tools = ROOT / ".venv-vllm" / "bin"
    # `vllm serve` looks for a package named vllm, which the CPU build is not.
    command = [tools / "python", "-m", "vllm.entrypoints.openai.api_server", "--model", folder]
    command += ["--served-model-name", "m", "--dtype", "float32"]
    path = {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}
    return _serving(
        [*command, "--enforce-eager", "--max-model-len", 512, *options], ON_A_CPU | path
    )
