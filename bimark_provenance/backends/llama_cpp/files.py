"""Find a model's GGUF files: by their path, in a folder, or in a hub repository."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from bimark_provenance.backends.llama_cpp.library import importing_extra
from bimark_provenance.backends.loading.shards import shard_names
from bimark_provenance.backends.loading.sources import hub_options, load_error
from bimark_provenance.errors import BackendError, BiMarkError

_HUB_ID = re.compile(r"(\w[\w.-]*/[\w.-]+)(?::(.+))?")
_HINT = "Give a .gguf file, a folder that holds one, or a hub id such as 'owner/name-GGUF:Q4_K_M'."
_MAX_LISTED = 8


def find_files(name: str, options: Mapping[str, Any]) -> list[Path]:
    """Every part of the model, in order. Those on a hub are downloaded."""
    path, wanted = Path(os.path.expanduser(name)), options.get("gguf_file")
    if path.is_dir():
        inside = [item.relative_to(path).as_posix() for item in path.glob("*")]
        path /= wanted or _choose_model(name, inside, None)
    if path.is_file():
        parts = [path.with_name(name) for name in shard_names(path.name)]
        if absent := [part.name for part in parts if not part.is_file()]:
            raise BackendError(f"The model is in {len(parts)} parts, and {absent[0]} is missing.")
        return parts
    found = _HUB_ID.fullmatch(path.as_posix())
    if found is None or found[1].lower().endswith(".gguf") or Path(name).is_dir():
        raise BackendError(f"There is no model at {path}. {_HINT}")
    try:
        return _download(found[1], wanted or found[2], hub_options(options))
    except BiMarkError:
        raise
    except Exception as error:
        raise load_error(f"model {name!r}", error, _HINT) from error


def _download(repository: str, wanted: str | None, hub: Mapping[str, Any]) -> list[Path]:
    with importing_extra():
        from huggingface_hub import hf_hub_download

    if not (wanted and wanted.lower().endswith(".gguf")):
        wanted = _choose_model(repository, _list_repository(repository, hub), wanted)
    return [Path(hf_hub_download(repository, name, **hub)) for name in shard_names(wanted)]


def _list_repository(repository: str, hub: Mapping[str, Any]) -> list[str]:
    """The repository's files, or when it is out of reach, those that were downloaded before."""
    from huggingface_hub import list_repo_files, snapshot_download

    def downloaded() -> list[str]:
        # A snapshot that lacks some of the files that it is asked for counts as incomplete.
        where = {**hub, "local_files_only": True, "allow_patterns": []}
        folder = Path(snapshot_download(repository, **where))
        return [item.relative_to(folder).as_posix() for item in folder.rglob("*")]

    if hub.get("local_files_only"):
        return downloaded()
    try:
        return list_repo_files(repository, revision=hub.get("revision"), token=hub.get("token"))
    except Exception as error:
        try:
            return downloaded()
        except OSError:
            raise error from None


def _choose_model(place: str, names: Iterable[str], quantisation: str | None) -> str:
    """The first part of the only model among these files. A vision projector is not a model."""
    files = [
        name for name in names if name.lower().endswith(".gguf") and "mmproj" not in name.lower()
    ]
    models = sorted({shard_names(file)[0] for file in files})
    if not models:
        raise BackendError(
            f"{place} holds no GGUF file, and llama.cpp runs nothing else. Name a GGUF copy of "
            "the model, or use the transformers engine."
        )
    ending = rf"(^|[-._]){re.escape(quantisation or '')}(-\d{{5}}-of-\d{{5}})?$"
    fitting = [
        model
        for model in models
        if not quantisation or re.search(ending, PurePosixPath(model).stem, re.IGNORECASE)
    ]
    if len(fitting) != 1:
        shown = fitting or models
        listed = ", ".join(shown[:_MAX_LISTED]) + (", and more" if len(shown) > _MAX_LISTED else "")
        separator = "/" if Path(place).expanduser().is_dir() else ":"
        problem = "several models" if fitting else f"no {quantisation} model"
        raise BackendError(
            f"{place} holds {problem}. Choose among {listed}, as in "
            f"'{place.rstrip('/')}{separator}{shown[0]}'."
        )
    return fitting[0]
