"""Read JSON that another server sent, which may have any shape."""

from __future__ import annotations

import json
from typing import Any

Json = dict[str, Any]

#: What reading JSON of an unexpected shape raises.
SHAPE_ERRORS = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)


def json_object(data: bytes) -> Json | None:
    """The JSON object in ``data``, or None if it holds anything else."""
    try:
        value = json.loads(data.decode(errors="replace").removeprefix("\ufeff"))
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None
