"""Say so when a constructor is given an argument that it does not know."""

from __future__ import annotations

import difflib
import warnings
from typing import Any

from pydantic import AliasChoices, BaseModel


def without_unknown(model: type[BaseModel], values: dict[str, Any]) -> dict[str, Any]:
    """Warn of each by name. Its value is never shown, since it may be a key."""
    known = set(model.model_fields)
    for field in model.model_fields.values():
        if alias := field.validation_alias:
            known |= set(map(str, alias.choices if isinstance(alias, AliasChoices) else [alias]))
    for name in sorted(values.keys() - known):
        nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.5)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        message = f"{model.__name__} has no argument {name!r}, and ignores it.{hint}"
        warnings.warn(message, stacklevel=5)
    return {name: value for name, value in values.items() if name in known}
