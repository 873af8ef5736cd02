"""The command that starts a marking vLLM server."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from bimark_provenance.backends.loading.pretrained import PretrainedSource
from bimark_provenance.backends.vllm.admission import POLICY_VARIABLE
from bimark_provenance.backends.vllm.server_keys import KEYS_VARIABLE

PROCESSOR = "bimark_provenance.backends.vllm.processor:BiMarkProcessor"
GATE = "bimark_provenance.backends.vllm.gate.Gate"
_SERVER_MODULE = "vllm.entrypoints.openai.api_server"


def serve_command(
    model: str,
    keys: Path,
    *,
    allow_unticketed: bool = False,
    as_module: bool = False,
    extra: Sequence[str] = (),
) -> str:
    """One line for a POSIX shell."""
    source = PretrainedSource(model, {})
    environment = f"{KEYS_VARIABLE}={shlex.quote(str(keys))} "
    if allow_unticketed:
        environment += f"{POLICY_VARIABLE}=allow "
    program = ["python", "-m", _SERVER_MODULE, "--model"] if as_module else ["vllm", "serve"]
    serve = [*program, source.location(), "--served-model-name", source.model_id]
    marking = ["--logits-processors", PROCESSOR, "--middleware", GATE]
    # Either mode returns draws. Logits cost less, but other callers expect log-probabilities.
    draws = ["--logprobs-mode", "processed_logprobs" if allow_unticketed else "processed_logits"]
    # Grammars are written for llguidance. xgrammar takes them, but reads some differently.
    grammars = ["--structured-outputs-config.backend", "guidance"]
    return environment + shlex.join([*serve, *marking, *draws, *grammars, *extra])
