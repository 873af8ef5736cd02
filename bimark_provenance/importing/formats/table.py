"""A table with one reply in each row."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

from bimark_provenance.errors import InputError
from bimark_provenance.importing.formats.entry import Entry
from bimark_provenance.importing.formats.outputs import all_text, parse_outputs
from bimark_provenance.importing.rows import Row, column_key

FIELDS = ("user", "time", "model", "text", "prompt")

# For each field, the column keys that may stand for it. Those of an earlier line win.
_COLUMN_KEYS = {
    "user": ("user", "userid enduser enduserid", "username login", "email useremail"),
    "time": ("time", "timestamp datetime createdat created starttime sentat ts", "date"),
    "model": ("model", "modelid modelname llm"),
    "text": (
        "text reply response answer completion output replytext responsetext assistant",
        "content message",
    ),
    "prompt": ("prompt", "question request query input messages usermessage", "message"),
}
_SPEAKERS = ("role", "speaker", "sender")
_ASSISTANT = {"assistant", "ai", "bot", "model", "gpt"}
_UNIT = re.compile(r"\s*[(\[].*[)\]]\s*$")
_ONLY_A_CLOCK = re.compile(r"\s*\d\d?(?::\d\d|\.\d\d\.\d\d\s*$)(?!.*\d[./-]\d\d?[./-]\d)")


class TableReader:
    """``chosen`` has the columns that the caller named. ``speaker`` is :func:`speaker_column`."""

    def __init__(
        self, first_rows: Sequence[Row], chosen: Mapping[str, str], speaker: str | None
    ) -> None:
        self._chosen, self._speaker = chosen, speaker
        self._columns: dict[tuple[str, ...], dict[str, str]] = {}
        self.columns: dict[str, str] = {}
        for row in reversed(first_rows):
            self.columns |= self._columns_of(row)
        self._last_user_message: tuple[object, str] = None, ""

    def entries(self, row: Row) -> Iterator[Entry | None]:
        columns = self._columns_of(row)
        user, time, model, text, prompt = (
            row.get(columns[field]) if field in columns else None for field in FIELDS
        )
        if self._speaker and column_key(str(row.get(self._speaker) or "ai")) not in _ASSISTANT:
            self._last_user_message = user, all_text(text)
            yield None
            return
        if prompt is None and self._last_user_message[0] == user:
            prompt = self._last_user_message[1]
        if isinstance(time, str) and _ONLY_A_CLOCK.match(time):
            time = f"{row.get('date', 'day') or ''} {time}"
        texts = [it.text for it in parse_outputs(text)] if isinstance(text, dict | list) else [text]
        for own in texts or [None]:
            yield Entry(
                user=user,
                time=time,
                model=model,
                text="" if own is None else str(own),
                prompt=all_text(prompt),
                source={"id": row.get("id"), "conversation": row.get("conversation_id")},
            )

    def _columns_of(self, row: Row) -> dict[str, str]:
        """The objects of a JSON file need not all have the same names."""
        if (columns := self._columns.get(names := tuple(row.names))) is not None:
            return columns
        columns = {}
        for field in FIELDS:
            found = [
                it for it in _candidates(row, field, self._chosen) if it not in columns.values()
            ]
            if len(found) > 1:
                raise InputError(
                    f"The {field} could be in the column {found[0]!r} or {found[1]!r}. Choose "
                    f"with --column {field}=NAME, or rename one."
                )
            if found:
                columns[field] = found[0]
        if len(self._columns) < 1000:
            self._columns[names] = columns
        return columns


def speaker_column(rows: Iterable[Row]) -> str | None:
    """The column that tells the assistant's rows from others. A ``role`` may just be a job."""
    for row in rows:
        if not (names := [name for name in _SPEAKERS if row.has(name)]):
            return None
        if found := [name for name in names if column_key(str(row.get(name))[:50]) in _ASSISTANT]:
            return found[0]
    return None


def fits(row: Row, chosen: Mapping[str, str], fields: Sequence[str] = ("time", "text")) -> bool:
    """Whether a row has a column that could hold each of these fields."""
    return all(_candidates(row, field, chosen) for field in fields)


def _candidates(row: Row, field: str, chosen: Mapping[str, str]) -> list[str]:
    if field in chosen:
        name = chosen[field]
        same = [it for it in row.names if column_key(it) == column_key(name)]
        return same or ([name] if row.has(name.partition(".")[0]) else [])
    taken = {column_key(name) for name in chosen.values()}
    free = [name for name in row.names if len(name) < 200 and column_key(name) not in taken]
    for keys in _COLUMN_KEYS[field]:
        if found := [name for name in free if column_key(_UNIT.sub("", name)) in keys.split()]:
            return found
    return []
