"""What the reader of each kind of log yields."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from bimark_provenance.importing.result import Reason
from bimark_provenance.importing.rows import Row


@dataclass(frozen=True, kw_only=True, repr=False)
class Entry:
    """A reply with its fields as the log has them, before any is checked.

    Attributes:
        message: Its number, if the row is a whole chat.
        source: The log's own ids for it.
        problem: Why it cannot be used, if the reader can tell.
        shortened: Whether the log left out part of the text.
    """

    user: Any = None
    time: Any = None
    model: Any = None
    text: str = ""
    prompt: str = ""
    finish_reason: Any = None
    prompt_tokens: Any = None
    completion_tokens: Any = None
    message: int | None = None
    source: dict[str, Any] = field(default_factory=dict)
    problem: Reason | None = None
    shortened: bool = False


#: Is given a file's rows in order, and yields None for each part that is no reply. It may raise
#: for a row of another shape.
EntryReader = Callable[[Row], Iterator[Entry | None]]
