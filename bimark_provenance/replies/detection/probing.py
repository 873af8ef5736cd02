"""Have a template render made-up turns, to see what its model would write for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from bimark_provenance.errors import InputError
from bimark_provenance.replies.history import TurnRequirements
from bimark_provenance.replies.parsing.tags import common_prefix
from bimark_provenance.replies.parts import Call, Schema
from bimark_provenance.replies.rendering import Rendering, Turn

ANSWER, THOUGHT = "ProbeAnswer", "ProbeThought"
FIRST_TOOL, SECOND_TOOL = "probe_first", "probe_second"
KEYS, VALUES = ("probe_a", "probe_b"), ("ProbeOne", "ProbeTwo")

_QUESTION = "ProbeQuestion"
_ASKED: Turn = {"role": "user", "content": _QUESTION}

TOOLS: tuple[Schema, ...] = tuple(
    {
        "name": name,
        "description": "A probe.",
        "parameters": {
            "type": "object",
            "properties": {
                key: {"type": kind, "description": "A probe."}
                for key, kind in zip(KEYS, ("string", "integer"), strict=True)
            },
            "required": list(KEYS),
        },
    }
    for name in (FIRST_TOOL, SECOND_TOOL)
)


class RenderedTurn(NamedTuple):
    """An assistant's turn: its start, which the prompt holds, and what a model writes after it."""

    given: str
    written: str


class Probe:
    """Renders turns with or without tools. What the template refuses comes back empty.

    Attributes:
        prompt: The text that the model would be given.
    """

    def __init__(self, rendering: Rendering, tools: Sequence[Schema] = ()) -> None:
        self._rendering, self._tools = rendering, tools
        self.prompt = self._render([_ASKED], add_generation_prompt=True)

    def turn(
        self,
        content: str,
        calls: Sequence[Call] = (),
        requirements: TurnRequirements | None = None,
        **fields: Any,
    ) -> RenderedTurn:
        """Render an assistant's turn."""
        tool_calls = [
            {"id": call.id, "function": {"name": call.name, "arguments": call.arguments}}
            for call in calls
        ]
        turn = {"role": "assistant", "content": content, "tool_calls": tool_calls}
        unsplit = replace(requirements or TurnRequirements(), one_call_per_turn=False)
        [adapted] = unsplit.adapt([turn])
        rendered = self._render([_ASKED, adapted | fields], add_generation_prompt=False)
        whole = rendered.rpartition(_QUESTION)[2]
        given = common_prefix(whole, self.prompt.rpartition(_QUESTION)[2])
        return RenderedTurn(given, whole[len(given) :])

    def _render(self, turns: list[Turn], add_generation_prompt: bool) -> str:
        try:
            return self._rendering(turns, self._tools, add_generation_prompt=add_generation_prompt)
        except InputError:
            return ""
