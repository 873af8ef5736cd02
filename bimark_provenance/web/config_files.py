"""Read a server's configuration file, and word its mistakes."""

from __future__ import annotations

import tomllib
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from bimark_provenance.errors import InputError

Name = Annotated[str, Field(min_length=1, max_length=256, pattern=r"^[^\x00-\x1f\x7f]+$")]
Tenant = Annotated[Name, Field(max_length=128)]

_MAX_FILE_BYTES = 2**20


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables."""
    try:
        return tomllib.loads(read_small_file(path, "configuration file"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def read_small_file(path: Path, what: str) -> str:
    """A small UTF-8 file."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
        if len(data) > _MAX_FILE_BYTES:
            raise InputError(f"The {what} {path} is larger than {_MAX_FILE_BYTES // 2**20} MiB.")
        return data.decode("utf-8-sig").replace("\r\n", "\n")
    except UnicodeDecodeError:
        raise InputError(f"The {what} {path} is not UTF-8. Save it as that.") from None
    except OSError as error:
        raise InputError(f"The {what} {path} cannot be read: {error.strerror}.") from None


def error_text(error: Any, field: object, known: Iterable[str]) -> str:
    """One of pydantic's errors. It never quotes a value, which may be a key in the wrong place."""
    name = str(field)[:80]
    if error["type"] == "missing":
        return f"{name!r} is missing."
    if error["type"] == "extra_forbidden":
        close = get_close_matches(name, list(known), 1)
        return f"There is no setting {name!r}." + "".join(f" Is it {it!r}?" for it in close)
    return f"{name!r} is not valid: {error['msg'].removeprefix('Value error, ')}."
