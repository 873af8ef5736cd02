"""Keep a control token that is spelled out in a message from being tokenized as that token.

The spelling is flagged after its first character, the template renders the messages, and the
prompt is then tokenized in pieces that end at the flags.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from functools import lru_cache
from itertools import accumulate
from typing import Any

_FLAG = "\ufdd0"  # A noncharacter, which Unicode sets aside for a program's own use.


def flag_spellings(value: Any, tokens: Collection[str]) -> Any:
    """A JSON value, with a flag inside each spelling of one of the tokens."""
    starts = _starts_of(tuple(tokens))

    def flag(value: Any) -> Any:
        if isinstance(value, str):
            # A flag that was typed would be removed too, and could hide a spelling until then.
            return starts.sub(rf"\g<0>{_FLAG}", value.replace(_FLAG, ""))
        if isinstance(value, Mapping):
            return {flag(key): flag(item) for key, item in value.items()}
        return [flag(item) for item in value] if isinstance(value, list | tuple) else value

    return flag(value)


@lru_cache(maxsize=8)
def _starts_of(tokens: tuple[str, ...]) -> re.Pattern[str]:
    """Some tokenizers have thousands of such tokens, and every turn is searched for them."""
    spelled = "|".join(re.escape(token) for token in tokens if len(token) > 1) or "(?!)"
    return re.compile(f"(?={spelled}).", re.DOTALL)


def remove_flags(rendered: str) -> tuple[str, list[int]]:
    """The text without its flags, and where they were."""
    pieces = rendered.split(_FLAG)
    return "".join(pieces), list(accumulate(map(len, pieces[:-1])))
