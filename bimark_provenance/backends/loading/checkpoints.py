"""Load the weights of one checkpoint, and refuse it unless they are all there."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from bimark_provenance.backends.loading.shards import join_shards, shard_names
from bimark_provenance.backends.loading.sources import cache_folder
from bimark_provenance.errors import BackendError

_MAX_LISTED = 3
# These say where in one repository to look, so they do not apply to an adapter's base model.
_REPOSITORY_OPTIONS = ("revision", "subfolder", "gguf_file")


def find_file(location: str, hub: Mapping[str, Any], name: str) -> Path | None:
    """A file of a folder or of a hub repository, if it is there."""
    from transformers.utils.hub import cached_file

    where = {
        key: value for key, value in hub.items() if key not in ("gguf_file", "trust_remote_code")
    }
    try:
        found = cached_file(location, name, **where)
    except OSError:
        return None
    return Path(found) if found else None


def adapter_base(location: str, hub: Mapping[str, Any]) -> tuple[str, dict[str, Any]] | None:
    """Where the base model is, if the checkpoint is an adapter such as a LoRA."""
    if "gguf_file" in hub or not (path := find_file(location, hub, "adapter_config.json")):
        return None
    if find_file(location, hub, "config.json") and Path(location).is_dir():
        return None  # The folder holds its base model too.
    adapter = json.loads(path.read_bytes())
    if not (base := adapter.get("base_model_name_or_path")):
        raise BackendError(f"The adapter in {location} does not name its base model.")
    if not Path(base).exists() and (Path(location) / base).exists():
        base = str(Path(location) / base)
    options = {key: value for key, value in hub.items() if key not in _REPOSITORY_OPTIONS}
    return base, options | ({"revision": adapter["revision"]} if adapter.get("revision") else {})


def load_weights(location: str, hub: Mapping[str, Any], options: Mapping[str, Any]) -> Any:
    """The model, with its adapter if it is one. ``options`` go to ``from_pretrained``."""
    options = {key: value for key, value in options.items() if key not in _REPOSITORY_OPTIONS}
    if (base := adapter_base(location, hub)) is not None:
        # transformers would load both at once, but report only on the adapter's weights.
        model = load_weights(*base, options)
        where = {key: value for key, value in hub.items() if key != "trust_remote_code"}
        report = model.load_adapter(location, adapter_kwargs=where)
        _refuse_missing(location, report.missing_keys)
        return model
    names = shard_names(hub.get("gguf_file") or "")
    if len(names) == 1:
        return _load(location, hub, options, names[0] or location)
    shards = [find_file(location, hub, name) for name in names]
    if absent := [name for name, path in zip(names, shards, strict=True) if path is None]:
        raise BackendError(f"The model is in {len(names)} parts, and {absent[0]} is missing.")
    # transformers reads one file. The system's temporary folder may be in memory.
    cache_folder().mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache_folder(), ignore_cleanup_errors=True) as folder:
        join_shards([path for path in shards if path], Path(folder) / "whole.gguf")
        return _load(folder, {"gguf_file": "whole.gguf"}, options, names[0])


def _load(location: str, hub: Mapping[str, Any], options: Mapping[str, Any], name: str) -> Any:
    from transformers import AutoConfig

    config = AutoConfig.from_pretrained(location, **hub)
    model, report = _auto_class(config).from_pretrained(
        location, **{**options, **hub, "output_loading_info": True}
    )
    mismatched = [item[0] for item in report["mismatched_keys"]]
    _refuse_missing(name, [*report["missing_keys"], *mismatched])
    return model


def _auto_class(config: Any) -> Any:
    """A multimodal checkpoint loads whole, and is given only text."""
    import transformers

    choices = [
        ("AutoModelForSeq2SeqLM", "MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING")
        if config.is_encoder_decoder
        else ("AutoModelForCausalLM", "MODEL_FOR_CAUSAL_LM_MAPPING"),
        ("AutoModelForImageTextToText", "MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING"),
    ]
    remote = getattr(config, "auto_map", None) or {}
    fitting = (
        auto
        for auto, mapping in choices
        if auto in remote or type(config) in getattr(transformers, mapping)
    )
    return getattr(transformers, next(fitting, choices[0][0]))


def _refuse_missing(name: str, missing: Collection[str]) -> None:
    if missing:
        listed = ", ".join(sorted(missing)[:_MAX_LISTED])
        raise BackendError(
            f"{name} lacks {len(missing)} of the model's weights, such as {listed}, so it would "
            "run with random ones. Check that the checkpoint is whole, and is made for generation."
        )
