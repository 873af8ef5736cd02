"""Run one benchmark, resume it part by part, and write its result."""

import importlib
import json
import os
import time
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from benchmarks.harness import origin, results
from benchmarks.harness.cache import (
    PRODUCT,
    ROOT,
    cached,
    code_digest,
    digest,
    file_digest,
    source_files,
    write_json,
)
from benchmarks.harness.catalogue import BENCHMARKS
from benchmarks.harness.sizes import is_smoke
from benchmarks.harness.tables import Table


@dataclass(frozen=True)
class Options:
    cache: Path
    model: str | None = None
    articles: Path | None = None
    translations: Path | None = None
    wordnet: Path | None = None
    gemma: Path | None = None
    assist: Path | None = None
    writer: Path | None = None


def run(name, options, *, only=(), again=False, folder=results.FOLDER):
    """Measure the parts that are not finished, and return the path of the result.

    Args:
        name: The benchmark.
        options: What its parts are given.
        only: Show just these parts. There is then no result.
        again: Measure finished parts too. Their generated text is still reused.
        folder: Where a result goes if it may be published. Any other goes to the cache.
    """
    options = replace(options, model=options.model or BENCHMARKS[name].model)
    head, path = _head(name, options), folder / f"{name}.json"
    if not (only or again) and path.exists() and _is_current(json.loads(path.read_bytes()), head):
        print(f"{name} is finished.")
        return path

    module, parts = importlib.import_module(_module(name)), {}
    names = [part.__name__ for part in module.PARTS]
    if unknown := set(only) - set(names):
        raise SystemExit(f"{name} has no part {min(unknown)!r}. Its parts are {', '.join(names)}.")
    for part in module.PARTS:
        if only and part.__name__ not in only:
            continue
        print(f"\n## {name}: {part.__name__}", flush=True)
        inputs = [head["fingerprint"], head["dirty"], head["machine"], part.__name__]
        measure = partial(_measure, part, options)
        parts[part.__name__] = found = cached(options.cache / "parts", inputs, measure, again=again)
        for stored in found["tables"]:
            print(f"\n{Table.from_json(stored)}", flush=True)
    if only:
        return None

    result = head | {"settings": _settings(name), "parts": parts}
    result["dirty"] |= origin.checkout()["dirty"]
    if reason := results.why_unpublishable(result):
        path = options.cache / "unpublished" / path.name
        print(f"\nThis result will not be published, because {reason}. It is in {path}.")
    write_json(path, result, indent=1)
    return path


def _module(name):
    return f"benchmarks.{BENCHMARKS[name].folder}.{name}"


def _head(name, options):
    inputs = {
        option: _contents_digest(getattr(options, option)) for option in BENCHMARKS[name].inputs
    }
    code = code_digest(_module(name), PRODUCT)
    local = options.model and Path(options.model).exists() and _contents_digest(Path(options.model))
    return {
        "benchmark": name,
        **origin.checkout(),
        "smoke": is_smoke(),
        "model": options.model,
        "inputs": inputs,
        "machine": origin.machine(),
        "fingerprint": digest(name, code, inputs, options.model, local, is_smoke()),
    }


def _contents_digest(path):
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    return digest([file_digest(file) for file in files if file.is_file()])


def _is_current(result, head):
    return result["fingerprint"] == head["fingerprint"] and not results.why_unpublishable(result)


def _measure(part, options):
    began, load = time.monotonic(), os.getloadavg()[0]
    tables = [found.to_json() for found in part(options)]
    return {
        "finished_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "seconds": round(time.monotonic() - began, 1),
        "load_before": round(load, 2),
        "tables": tables,
    }


def _settings(name):
    """The public constants that are plain data, for each of our modules that a benchmark uses."""
    settings = {}
    for path in source_files(_module(name)):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if parts[0] == "benchmarks" and path.stem not in ("__init__", "cache", "sizes"):
            constants = vars(importlib.import_module(".".join(parts))).items()
            public = {key.lower(): value for key, value in constants if _is_setting(key, value)}
            settings |= {path.stem: public} if public else {}
    return settings


def _is_setting(name, value):
    try:
        return name.isupper() and not name.startswith("_") and len(json.dumps(value)) < 500
    except TypeError:
        return False
