"""Tell a front end's own requests, such as for a chat's title, from its user's.

A user can imitate one, so it only labels a record. The record still names that user.
"""

from __future__ import annotations

import re
from collections.abc import Mapping

from bimark_provenance.base.json_objects import Json

TASK_HEADER = "x-bimark-task"

# How Open WebUI's default prompts begin. It never streams their replies.
_OPEN_WEBUI = re.compile(
    r"### Task:\n(?:"
    r"(?P<title>Generate a concise[^\n]{0,40} title )"
    r"|(?P<tags>Generate 1-3 broad tags )"
    r"|(?P<follow_ups>(?:Suggest|Predict) 3-5 )"
    r"|(?P<queries>Analyze the chat history [^\n]{0,60} search queries)"
    r"|(?P<image_prompt>Generate a detailed prompt for \w+ image )"
    r"|(?P<autocomplete>You are an autocompletion system)"
    r")"
)


def task_of(headers: Mapping[str, str], body: Json) -> str | None:
    """What a request is for, unless it is for a reply to a user."""
    if re.fullmatch(r"[\w -]{1,64}", named := headers.get(TASK_HEADER, ""), re.ASCII):
        return named
    messages = body.get("messages")
    if body.get("stream") or not isinstance(messages, list) or not 0 < len(messages) <= 2:
        return None
    text = messages[-1].get("content") if isinstance(messages[-1], dict) else None
    found = _OPEN_WEBUI.match(text) if isinstance(text, str) else None
    return found.lastgroup.replace("_", " ") if found and found.lastgroup else None
