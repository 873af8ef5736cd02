"""What a gateway serves, as its configuration file or its command line says."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from bimark_provenance.errors import BackendError, InputError
from bimark_provenance.gateway.errors import log
from bimark_provenance.gateway.marked.model import MarkedModel
from bimark_provenance.gateway.relay.headers import NEVER_FORWARDED
from bimark_provenance.gateway.relay.upstream import Upstream
from bimark_provenance.gateway.routing import Source
from bimark_provenance.generation.caller import GreedyPolicy
from bimark_provenance.web.config_files import Name, Tenant, error_text, read_small_file, read_toml

_Variable = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]


def _list_as_mapping(given: Any) -> Any:
    if not isinstance(given, list) or not all(isinstance(name, str) for name in given):
        return given
    if repeated := [name for name in given if given.count(name) > 1]:
        raise ValueError(f"{repeated[0]!r} is listed twice")
    return {name: name for name in given}


_Models = Annotated[dict[Name, Name], BeforeValidator(_list_as_mapping), Field(min_length=1)]


class _Entry(BaseModel):
    """``docs/reference/gateway.md`` describes the fields."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    name: Name
    tenants: Annotated[list[Tenant], Field(min_length=1)] | None = None
    api_key_env: _Variable | None = None
    temperature: Annotated[float, Field(ge=0)] | None = None
    top_k: int | None = None
    top_p: Annotated[float, Field(ge=0, le=1)] | None = None
    max_tokens: Annotated[int, Field(ge=1)] | None = None
    max_mib: Annotated[float, Field(gt=0)]
    max_requests: Annotated[int, Field(ge=1)]
    timeout: Annotated[float, Field(gt=0)] = 600

    def _defaults(self) -> dict[str, Any]:
        names = {"temperature", "top_k", "top_p", "max_tokens"}
        return self.model_dump(include=names, exclude_none=True)

    def _key(self) -> str | None:
        if self.api_key_env is None:
            return None
        if not (key := os.environ.get(self.api_key_env, "").strip()):
            raise InputError("The variable that 'api_key_env' names is not set, or is empty.")
        return key

    def _source(self, backend: MarkedModel | Upstream, models: dict[str, str] | None) -> Source:
        return Source(
            name=self.name,
            backend=backend,
            max_bytes=int(self.max_mib * 2**20),
            max_tokens=self.max_tokens,
            max_replies=self.max_requests,
            models=models,
            tenants=frozenset(self.tenants or ()) or None,
        )


class UpstreamEntry(_Entry):
    """An ``[[upstream]]``."""

    url: str = Field(repr=False)
    models: _Models | None = None
    prefix: str = ""
    chat_only: bool = False
    pass_headers: list[Name] = []
    allow_routes: list[Name] = []
    max_mib: Annotated[float, Field(gt=0)] = 32
    max_requests: Annotated[int, Field(ge=1)] = 512

    def source(self) -> Source:
        """Build its source, without contacting the server."""
        if self.prefix and self.models:
            raise InputError("It has both 'prefix' and 'models'. Give the whole names in 'models'.")
        if own := NEVER_FORWARDED.intersection(map(str.lower, self.pass_headers)):
            raise InputError(f"The header {min(own)!r} is the gateway's own, and cannot be passed.")
        upstream = Upstream(
            self.url,
            self._key(),
            defaults=self._defaults(),
            timeout=self.timeout,
            chat_only=self.chat_only,
            pass_headers=self.pass_headers,
            allowed_routes=self.allow_routes,
        )
        return replace(self._source(upstream, self.models), prefix=self.prefix)


class MarkedEntry(_Entry):
    """A ``[[marked]]``."""

    model: Name
    engine: Literal["transformers", "llama.cpp"] = "transformers"
    model_kwargs: dict[str, Any] = Field({}, repr=False)
    base_url: str | None = Field(None, repr=False)
    chat_template: str | None = None
    on_greedy: GreedyPolicy = "warn"
    batch_size: Annotated[int, Field(ge=1)] = 32
    max_tokens: Annotated[int, Field(ge=1)] = 4096
    max_mib: Annotated[float, Field(gt=0)] = 4
    max_requests: Annotated[int, Field(ge=1)] = 128

    def source(self, model_id: str | None) -> Source:
        """Build its source, not loaded yet. Without a ``model_id``, records use the model's own."""
        from bimark_provenance.backends.choose import choose_backend, is_ollama_model
        from bimark_provenance.generation.batching import BatchingBackend
        from bimark_provenance.generation.runner import Runner

        template = None
        if self.chat_template:
            template = read_small_file(Path(self.chat_template), "chat template")
        backend = choose_backend(
            self.model,
            engine=self.engine,
            model_id=model_id,
            options=self.model_kwargs,
            base_url=self.base_url,
            api_key=self._key(),
            timeout=self.timeout,
        )
        # vLLM and llama.cpp batch by themselves, and take newcomers into a running batch.
        batches_itself = (
            self.base_url or self.engine != "transformers" or is_ollama_model(self.model)
        )
        batching = backend if batches_itself else BatchingBackend(backend, self.batch_size)
        probe = getattr(backend, "check", None)
        model = MarkedModel(
            Runner(batching, self.on_greedy), self._defaults(), self.timeout, template, probe
        )
        return self._source(model, {self.name: self.name})


_KINDS: dict[str, type[UpstreamEntry | MarkedEntry]] = {
    "upstream": UpstreamEntry,
    "marked": MarkedEntry,
}


def read_config(path: Path, shared: Mapping[str, Any] | None = None) -> list[Source]:
    """The sources in a TOML file, with no model loaded. An error names each entry at fault.

    ``shared`` has the settings of entries that do not give their own.
    """
    sources, mistakes = [], []
    for kind, entries in read_toml(path).items():
        is_list = isinstance(entries, list) and all(isinstance(it, dict) for it in entries)
        if kind not in _KINDS or not is_list:
            mistakes.append(f"{kind[:80]!r}: Start each entry with [[upstream]] or [[marked]].")
            continue
        inherited = {k: v for k, v in (shared or {}).items() if k in _KINDS[kind].model_fields}
        for number, fields in enumerate(entries, 1):
            name = fields.get("name")
            where = f"[[{kind}]] {repr(name[:80]) if isinstance(name, str) else f'number {number}'}"
            try:
                entry = _KINDS[kind].model_validate(inherited | fields)
                sources.append(_source_of(entry, path.parent))
            except ValidationError as error:
                mistakes += (f"{where}: {_describe_error(it, kind)}" for it in error.errors())
            except (InputError, BackendError) as error:
                mistakes.append(f"{where}: {error}")
    if mistakes or not sources:
        details = "\n".join(dict.fromkeys(mistakes)) or "It has no [[upstream]] and no [[marked]]."
        raise InputError(f"{path} cannot be used.\n{details}")
    return sources


def load_models(sources: list[Source]) -> None:
    """Load the marked models. Among several, one whose server is down is loaded on first use."""
    for source in sources:
        if isinstance(model := source.backend, MarkedModel):
            try:
                model.load()
            except BackendError as error:
                if len(sources) == 1:
                    raise
                if not model.is_remote:
                    raise BackendError(f"[[marked]] {source.name!r}: {error}") from error
                log.error("%r is not ready. %s", source.name, error)


def _source_of(entry: UpstreamEntry | MarkedEntry, folder: Path) -> Source:
    """Paths start from the file's own folder."""
    if isinstance(entry, UpstreamEntry):
        return entry.source()
    if entry.chat_template:
        entry.chat_template = str(folder / os.path.expanduser(entry.chat_template))
    if entry.model != "demo" and os.path.exists(local := folder / os.path.expanduser(entry.model)):
        entry.model = str(local)
    return entry.source(entry.name)


def _describe_error(error: Any, kind: str) -> str:
    if (field := error["loc"][0]) == "api_key_env":
        return "'api_key_env' must be the name of an environment variable, and not the key."
    return error_text(error, field, _KINDS[kind].model_fields)
