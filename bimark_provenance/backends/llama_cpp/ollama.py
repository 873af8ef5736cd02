"""Run a model that Ollama has pulled, from Ollama's own files. No Ollama has to be running."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from bimark_provenance.backends.llama_cpp.library import bindings
from bimark_provenance.backends.llama_cpp.source import GgufSource, ModelInfo, Weights
from bimark_provenance.backends.loading.sources import loaded_once
from bimark_provenance.errors import BackendError
from bimark_provenance.logprobs.sampler import NEUTRAL_VALUES
from bimark_provenance.logprobs.servers import OLLAMA_DEFAULTS

PREFIX = "ollama:"

_PART = r"\w[\w.-]*"
_NAME = re.compile(rf"(?:(?:({_PART}(?::\d+)?)/)?({_PART})/)?({_PART})(?::({_PART}))?")
_DEFAULT_NAME = ("registry.ollama.ai", "library", "", "latest")
_DIGEST = re.compile("sha256:[0-9a-f]{64}")
_LAYER = "application/vnd.ollama.image."
_DEFAULT_FOLDERS = ("~/.ollama/models", "/usr/share/ollama/.ollama/models", "/var/lib/ollama")
_SAME_NAMES = ("temperature", "top_k", "top_p", "min_p", "presence_penalty", "frequency_penalty")
_SETTINGS = {
    **{name: name for name in (*_SAME_NAMES, "repeat_last_n")},
    "repeat_penalty": "repetition_penalty",
    "stop": "stop_strings",
}


class _OllamaModel(NamedTuple):
    """A model's file, and what its Modelfile adds: parameters, and turns that come first."""

    file: Path
    parameters: dict[str, Any]
    system: str
    turns: list[dict[str, str]]


class OllamaSource(GgufSource):
    """A model named as ``ollama:llama3.2``."""

    def files(self) -> list[Path]:
        bindings()
        return [self._manifest().file]

    def info(self) -> ModelInfo:
        """The model's shape, with the settings that Ollama would sample with."""
        given = OLLAMA_DEFAULTS | self._manifest().parameters
        settings = {ours: given[theirs] for theirs, ours in _SETTINGS.items() if theirs in given}
        if given.get("num_predict", 0) > 0:
            settings["max_new_tokens"] = given["num_predict"]
        with self._loading_errors():
            info = super().info()
        own_limit = None if self.options.get("n_ctx") else given.get("num_ctx")
        context = min(filter(None, (info.context, own_limit)), default=None)
        return info._replace(context=context, settings={}, overrides=settings)

    @loaded_once
    def tokenizer(self) -> Any:
        """The file's own, whose chat template also writes the Modelfile's first turns."""
        model = self._manifest()
        with self._loading_errors():
            tokenizer = super().tokenizer()
        if (template := tokenizer.chat_template) and (model.system or model.turns):
            prefix = _template_prefix(model)
            tokenizer.chat_template = (
                prefix + template
                if isinstance(template, str)
                else {name: prefix + text for name, text in template.items()}
            )
        return tokenizer

    def weights(self) -> Weights:
        self.info()
        with self._loading_errors():
            return super().weights()

    @loaded_once
    def _manifest(self) -> _OllamaModel:
        folder, manifest = _find_manifest(self.name.removeprefix(PREFIX))
        with self._loading_errors():
            return _read_manifest(folder, manifest)

    @contextmanager
    def _loading_errors(self) -> Iterator[None]:
        try:
            yield
        except BackendError as error:
            raise BackendError(
                f"{self.name} cannot be marked. {error} Its replies can still be recorded, with a "
                f"bound: wrap(ChatOllama(model={self.name.removeprefix(PREFIX)!r}), "
                "record_only=True)."
            ) from error


def _find_manifest(name: str) -> tuple[Path, Path]:
    """The folder of models that has this one, and its manifest there."""
    if (found := _NAME.fullmatch(name)) is None:
        raise BackendError(f"{name!r} is no name of an Ollama model, such as 'llama3.2:1b'.")
    wanted = [
        (part or usual).lower() for part, usual in zip(found.groups(), _DEFAULT_NAME, strict=True)
    ]
    chosen = os.environ.get("OLLAMA_MODELS")
    folders = [Path(folder).expanduser() for folder in ([chosen] if chosen else _DEFAULT_FOLDERS)]
    for folder in filter(os.path.isdir, folders):
        for manifest in folder.glob("manifests/*/*/*/*"):
            if [part.lower() for part in manifest.parts[-4:]] == wanted:
                return folder, manifest
    raise BackendError(
        f"Ollama has no model {name!r} that can be read in {' or '.join(map(str, folders))}. "
        f"Run `ollama pull {name}`, or point OLLAMA_MODELS at the folder of its models. For an "
        "Ollama on another machine, use wrap(ChatOllama(...), record_only=True)."
    )


def _read_manifest(folder: Path, manifest: Path) -> _OllamaModel:
    def text(kind: str) -> str:
        return blobs[kind].read_text("utf-8") if kind in blobs else ""

    store = folder / "blobs"
    try:
        blobs = {
            layer["mediaType"].removeprefix(_LAYER): store / layer["digest"].replace(":", "-")
            for layer in json.loads(manifest.read_bytes()).get("layers") or ()
            if _DIGEST.fullmatch(layer["digest"])
        }
        parameters = dict(json.loads(text("params") or "{}"))
        listed = json.loads(text("messages") or "[]")
        turns = [{"role": turn["role"], "content": turn["content"]} for turn in listed]
        system = text("system")
    except OSError as error:
        raise BackendError(f"{error.filename} cannot be read: {error.strerror}.") from error
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise BackendError(f"Its manifest {manifest} is damaged. Pull it again.") from error
    if "model" not in blobs:
        raise BackendError("It has no GGUF file here, as with a cloud model.")
    if "adapter" in blobs:
        raise BackendError("It has an adapter, which the llama.cpp engine cannot apply.")
    if others := [
        name for name, idle in NEUTRAL_VALUES.items() if parameters.get(name, idle) != idle
    ]:
        raise BackendError(
            f"It samples with {others[0]}, which the llama.cpp engine does not have."
        )
    return _OllamaModel(blobs["model"], parameters, system, turns)


def _template_prefix(model: _OllamaModel) -> str:
    """Jinja that adds the Modelfile's turns, and its system message unless the caller has one."""
    system = [{"role": "system", "content": model.system}] if model.system else []
    # Jinja reads JSON's strings as they are meant, apart from its pairs of surrogates.
    own, turns = (json.dumps(it, ensure_ascii=False) for it in (system, model.turns))
    return (
        "{%- if messages and messages[0]['role'] == 'system' -%}"
        f"{{%- set messages = messages[:1] + {turns} + messages[1:] -%}}"
        f"{{%- else -%}}{{%- set messages = {own} + {turns} + messages -%}}{{%- endif -%}}"
    )
