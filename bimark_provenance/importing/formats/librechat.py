"""LibreChat's export of a conversation, as JSON or CSV, and its database's ``messages``."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from bimark_provenance.importing.formats.entry import Entry
from bimark_provenance.importing.formats.message_tree import MessageTree
from bimark_provenance.importing.formats.outputs import all_text
from bimark_provenance.importing.rows import Row, from_json, is_true
from bimark_provenance.recording import CANCELLED


def fits(row: Row) -> bool:
    """Whether a row is one of its conversations or messages."""
    is_export = row.has("messagesTree") or row.has("messages", "endpoint")
    return row.has("isCreatedByUser") or (is_export and row.has("conversationId"))


class LibreChatReader:
    """A row is a conversation or one message. Only the database's messages name their user."""

    def __init__(self) -> None:
        self._tree = MessageTree()

    def entries(self, row: Row) -> Iterator[Entry | None]:
        if row.has("isCreatedByUser"):
            yield self._entry(row, row, None)
            return
        if not fits(row):
            raise TypeError
        pending, number = list(reversed(row.get("messagesTree", "messages") or ())), 0
        while pending:
            message, number = pending.pop(), number + 1
            pending += reversed(message.get("children") or ())
            yield self._entry(Row(message.items()), row, number)

    def _entry(self, message: Row, conversation: Row, number: int | None) -> Entry | None:
        own_id, parent = message.get("messageId"), message.get("parentMessageId")
        text, given = _parts(message)
        if is_true(message.get("isCreatedByUser")):
            self._tree.add(own_id, parent, given=f"{text}\n\n{given}")
            return None
        if is_true(message.get("error")):  # Its text is LibreChat's own account of the failure.
            text = ""
        self._tree.add(own_id, parent, reply=text, given=given)
        if not text.strip() and (message.has("content") or is_true(message.get("error"))):
            return None
        system = all_text(conversation.get("options.promptPrefix"))
        unfinished = is_true(message.get("unfinished"))
        return Entry(
            user=message.get("user") or conversation.get("user"),
            time=message.get("createdAt"),
            model=message.get("model")
            or conversation.get("options.model")
            or message.get("sender"),
            text=text,
            prompt=self._tree.prompt(parent, f"{system}\n\n{given}".strip()),
            finish_reason=CANCELLED if unfinished else message.get("finish_reason"),
            completion_tokens=message.get("tokenCount"),
            message=number,
            source={"id": own_id, "conversation": conversation.get("conversationId")},
        )


def _parts(message: Row) -> tuple[str, str]:
    """A message's text, and what came with it. An agent's reply has only ``content``."""
    parts: list[Any] = [part for part in from_json(message.get("content")) or () if part]
    texts = (part.get("text") or "" for part in parts if part.get("type") == "text")
    text = "\n\n".join(it if isinstance(it, str) else it.get("value") or "" for it in texts)
    given = [(part.get("tool_call") or {}).get("output") for part in parts]
    given += [file.get("text") for file in from_json(message.get("files")) or ()]
    given += from_json(message.get("quotes")) or ()
    return text or str(message.get("text") or ""), all_text([*filter(None, given)])
