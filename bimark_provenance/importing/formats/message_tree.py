"""Work out a reply's prompt from the messages that came before it."""

from __future__ import annotations

from collections import OrderedDict
from typing import Any, NamedTuple

_MAX_MESSAGES, _MAX_CHARACTERS = 50_000, 20_000_000
# A reply that revises an earlier one repeats it, and would otherwise make it look like boilerplate.
_EARLIER_REPLIES = 2


class _Message(NamedTuple):
    parent: Any
    reply: str
    given: str


class MessageTree:
    """The latest messages, by id. A regenerated reply has the same parent as the first."""

    def __init__(self) -> None:
        self._messages = OrderedDict[Any, _Message]()
        self._characters = 0

    def add(self, message_id: Any, parent: Any, *, reply: str = "", given: str = "") -> None:
        """``given`` is what the model did not write, such as a user's words or a tool's result."""
        if message_id is None or message_id in self._messages:
            return
        self._messages[message_id] = _Message(parent, reply, given)
        self._characters += len(reply) + len(given)
        while len(self._messages) > _MAX_MESSAGES or self._characters > _MAX_CHARACTERS:
            _, oldest = self._messages.popitem(last=False)
            self._characters -= len(oldest.reply) + len(oldest.given)

    def prompt(self, parent: Any, given: str = "") -> str:
        """All that the model was given up to a message, with its latest replies."""
        texts, seen, replies = [given], set(), 0
        while parent in self._messages and parent not in seen:
            seen.add(parent)
            parent, reply, given = self._messages[parent]
            replies += bool(reply)
            texts += [reply if replies <= _EARLIER_REPLIES else "", given]
        return "\n\n".join(filter(None, reversed(texts)))
