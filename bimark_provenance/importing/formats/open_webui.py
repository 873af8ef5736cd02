"""Open WebUI's export of chats, whether one user's or an administrator's of them all."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator
from typing import Any

from bimark_provenance.importing.formats.entry import Entry
from bimark_provenance.importing.formats.message_tree import MessageTree
from bimark_provenance.importing.formats.outputs import all_text
from bimark_provenance.importing.result import Reason
from bimark_provenance.importing.rows import Row, from_json
from bimark_provenance.recording import CANCELLED, ERROR

# It shows reasoning and the results of tools by writing these into a reply's content.
_DETAILS = re.compile(r'<details\s+type="(\w+)"[^<>]*>(?:(?!<details\s+type=).)*?</details>', re.S)
# Sharing a chat stores a copy of it, under a user of this name.
_SHARED = re.compile(r"shared-[0-9a-f-]{36}")


def fits(row: Row) -> bool:
    """Whether a row is one of its chats."""
    return (row.has("chat", "title", "updated_at") and not row.has("text")) or _has_history(row)


def entries(row: Row) -> Iterator[Entry | None]:
    """A row is a chat. Its ``history`` has every branch, and its ``messages`` only one."""
    if _SHARED.fullmatch(str(row.get("user_id"))):
        yield None
        return
    chat = from_json(row.get("chat")) or dict(row.fields)
    by_id = (chat.get("history") or {}).get("messages") or {
        message.get("id", at): {"parentId": at - 1} | message
        for at, message in enumerate(chat["messages"])
    }
    tree = MessageTree()
    parts = {own_id: _parts(message) for own_id, message in by_id.items()}
    for own_id, (reply, given) in parts.items():
        tree.add(own_id, by_id[own_id].get("parentId"), reply=reply, given=given)
    system = all_text((chat.get("params") or {}).get("system") or chat.get("system"))
    for number, (own_id, message) in enumerate(by_id.items(), start=1):
        (reply, given), parent = parts[own_id], message.get("parentId")
        if message.get("role") != "assistant" or not reply.strip():
            yield None
            continue
        usage, time = message.get("usage") or {}, message.get("timestamp")
        unfinished = CANCELLED if message.get("done") is False else None
        yield Entry(
            user=message.get("user_id")
            or by_id.get(parent, {}).get("user_id")
            or row.get("user_id"),
            time=time,
            model=message.get("selectedModelId") or message.get("model"),
            text=reply,
            prompt=tree.prompt(parent, f"{system}\n\n{given}".strip()),
            finish_reason=ERROR if message.get("error") else unfinished,
            prompt_tokens=usage.get("prompt_tokens"),
            completion_tokens=usage.get("completion_tokens"),
            message=number,
            source={"id": own_id, "conversation": row.get("id")},
            problem=Reason.COPIED if _is_copied(row, chat, time) else None,
        )


def _has_history(row: Row) -> bool:
    return any(isinstance(row.get(it), dict) for it in ("chat.history", "history.messages"))


def _is_copied(row: Row, chat: dict[str, Any], time: Any) -> bool:
    """Anyone can clone a shared chat, and the clone has its replies under their name."""
    return bool(chat.get("originalChatId")) and float(time or 0) < float(row.get("created_at") or 0)


def _parts(message: dict[str, Any]) -> tuple[str, str]:
    """What the model wrote in a message, and what it was given."""
    given = [
        ((it.get("file") or {}).get("data") or it).get("content")
        for it in message.get("files") or ()
    ]
    given += [it.get("document") for it in message.get("sources") or message.get("citations") or ()]
    if message.get("role") != "assistant":
        return "", all_text([message.get("content") or "", *filter(None, given)])
    # After a user has edited a reply, this holds what it said before.
    content = message.get("originalContent") or message.get("content") or ""
    output = message.get("output") or ()
    if not content:
        answers = (item.get("content") or () for item in output if item.get("type") == "message")
        content = "\n".join("".join(part.get("text") or "" for part in it) for it in answers)
    given += [item.get("output") for item in output]
    given += [html.unescape(it[0]) for it in _DETAILS.finditer(content) if it[1] == "tool_calls"]
    return _DETAILS.sub("", content), all_text([*filter(None, given)])
