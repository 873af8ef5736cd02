"""Keep finished work under a digest of all that went into it, so that none is reused when stale."""

import ast
import hashlib
import json
from functools import cache
from pathlib import Path

from bimark_provenance.base.files import replacing

ROOT = Path(__file__).resolve().parents[2]
PRODUCT = "bimark_provenance"


def digest(*inputs):
    return hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()[:24]


def file_digest(path):
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]


def read_rows(path):
    return [json.loads(line) for line in path.read_text(encoding="utf-8").split("\n") if line]


def write_json(path, value, **layout):
    """An interrupted write leaves no file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(f"{json.dumps(value, ensure_ascii=False, **layout)}\n".encode())


def cached(folder, inputs, make, *, again=False):
    """What ``make`` returns, which is only called if these inputs have not been seen."""
    path = folder / f"{digest(inputs)}.json"
    if again or not path.exists():
        write_json(path, make())
    return json.loads(path.read_bytes())


@cache
def code_digest(*modules, root=ROOT):
    files = source_files(*modules, root=root)
    return digest({path.relative_to(root).as_posix(): file_digest(path) for path in files})


def source_files(*modules, root=ROOT):
    """The modules' files, and those of everything in the repository that they import."""
    found, waiting = set(), [path for name in modules for path in _files(name, root)]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += [file for name in _imports(path) for file in _files(name, root)]
    return sorted(found)


def _files(module, root):
    path = root.joinpath(*module.split("."))
    if module == PRODUCT:  # Its names are imported on first use, so any file may be behind one.
        return list(path.rglob("*.py"))
    return [file for file in (path.with_suffix(".py"), path / "__init__.py") if file.is_file()]


def _imports(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
