"""One row of a log, whose fields are found however their names are spelled."""

from __future__ import annotations

import json
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from bimark_provenance.importing.result import Reason

#: It accepts the raw line breaks that careless programs leave in strings.
JSON = json.JSONDecoder(strict=False)


@lru_cache(maxsize=4096)
def column_key(name: str) -> str:
    """``User ID``, ``user_id`` and ``userId`` have the same key."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


class Row:
    """A row's fields, by their names in the file."""

    def __init__(self, fields: Iterable[tuple[str, Any]]) -> None:
        self.fields = list(fields)
        self._by_key = {column_key(name): value for name, value in reversed(self.fields)}

    @property
    def names(self) -> list[str]:
        """In the file's order, and with any repeats."""
        return [name for name, _ in self.fields]

    def has(self, *names: str) -> bool:
        """Whether it has each of these fields, even if empty."""
        return all(column_key(name) in self._by_key for name in names)

    def get(self, *names: str) -> Any:
        """The first of these fields that is not empty. A dot leads into a field that is JSON."""
        for name in names:
            value = self._by_key.get(column_key(name))
            if value is None and "." in name:
                outer, inner = name.split(".", 1)
                within = from_json(self.get(outer))
                value = Row(within.items()).get(inner) if isinstance(within, dict) else None
            if value is not None and value != "":
                return value
        return None


#: A row's number, with the row or why it cannot be read.
NumberedRow = tuple[int, Row | Reason]


def from_json(value: Any) -> Any:
    """Exports put JSON into cells, and into strings of other JSON. Other text stays as it is."""
    while isinstance(value, str) and value.lstrip()[:1] in ('"', "{", "["):
        try:
            value = JSON.decode(value)
        except (ValueError, RecursionError):
            break
    return value


def is_true(value: Any) -> bool:
    """A flag, from JSON or from a cell."""
    return str(value).strip().lower() in ("true", "1", "t", "yes")
