"""Put a conversation from any provider into the form that one template needs."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from bimark_provenance.replies.parsing.syntax import CallSyntax
from bimark_provenance.replies.parts import CALL_ID_LENGTH, Call
from bimark_provenance.replies.rendering import Turn

#: Where a turn has its reasoning, before it is moved to where the template looks.
REASONING = "reasoning_content"

IdStyle = Literal["given", "short", "named"]


@dataclass(frozen=True)
class TurnRequirements:
    """What a template needs of the turns that it is given.

    Attributes:
        reasoning_key: Where it looks for reasoning, if it renders any.
        text_arguments: Whether it takes a call's arguments as JSON text.
        null_content: Whether it renders calls only in a turn whose content is None.
        ids: Whether it takes any id, only nine letters and digits, or one with the tool's name.
        one_call_per_turn: Whether it refuses or drops a turn's further calls.
        inline: The syntax in which to write calls into the content, if it renders none.
    """

    reasoning_key: str | None = None
    text_arguments: bool = False
    null_content: bool = False
    ids: IdStyle = "given"
    one_call_per_turn: bool = False
    inline: CallSyntax | None = None

    def adapt(self, turns: Sequence[Turn]) -> list[Turn]:
        """The turns for the template. The given ones are not changed."""
        adapted = []
        known: dict[str | None, tuple[str, str]] = {}
        for given in _one_call_per_turn(turns) if self.one_call_per_turn else turns:
            turn = dict(given)
            if (reasoning := turn.pop(REASONING, None)) and self.reasoning_key:
                turn[self.reasoning_key] = reasoning
            if calls := turn.pop("tool_calls", None):
                for call in calls:
                    name = call["function"]["name"]
                    known[call["id"]] = self._id(call["id"], name, len(known)), name
                turn |= self._with_calls(turn["content"], calls, known)
            if turn["role"] == "tool":
                own = turn.get("tool_call_id")
                call_id, name = known.get(own) or (self._id(own, "tool", len(known)), "tool")
                turn |= {"tool_call_id": call_id, "name": turn.get("name") or name}
            adapted.append(turn)
        return adapted

    def _with_calls(
        self, content: str, calls: list[Turn], known: dict[str | None, tuple[str, str]]
    ) -> Turn:
        if self.inline is not None:
            whole = [
                Call(call["function"]["name"], call["function"]["arguments"]) for call in calls
            ]
            return {"content": content + self.inline.write(whole)}
        written = []
        for call in calls:
            function = dict(call["function"])
            if self.text_arguments:
                function["arguments"] = json.dumps(function["arguments"], ensure_ascii=False)
            written.append({"id": known[call["id"]][0], "type": "function", "function": function})
        return {"content": None if self.null_content else content, "tool_calls": written}

    def _id(self, given: str | None, name: str, number: int) -> str:
        if self.ids == "named":
            return f"functions.{name}:{number}"
        fits = given and len(given) == CALL_ID_LENGTH and given.isascii() and given.isalnum()
        if given and (fits or self.ids == "given"):
            return given
        return hashlib.sha256(repr(given or number).encode()).hexdigest()[:CALL_ID_LENGTH]


def _one_call_per_turn(turns: Sequence[Turn]) -> list[Turn]:
    """Give each call a turn of its own, with its result after it."""
    split: list[Turn] = []
    later: dict[str | None, Turn] = {}
    for turn in turns:
        if turn["role"] != "tool":
            split += later.values()
            later = {}
        elif turn.get("tool_call_id") in later:
            split.append(later.pop(turn["tool_call_id"]))
        calls: list[Turn] = turn.get("tool_calls") or []
        if len(calls) <= 1:
            split.append(turn)
            continue
        for call in calls:
            first = turn if call is calls[0] else {"role": turn["role"], "content": ""}
            later[call["id"]] = first | {"tool_calls": [call]}
    return [*split, *later.values()]
