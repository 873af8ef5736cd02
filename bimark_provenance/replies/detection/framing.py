"""Detect what a model writes around its reasoning and its answer."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import regex

from bimark_provenance.replies.detection.probing import (
    ANSWER,
    FIRST_TOOL,
    KEYS,
    THOUGHT,
    TOOLS,
    VALUES,
    Probe,
)
from bimark_provenance.replies.history import REASONING
from bimark_provenance.replies.parsing import known_formats
from bimark_provenance.replies.parsing.channels import Channels
from bimark_provenance.replies.parsing.response_template import declared_reasoning_tags
from bimark_provenance.replies.parsing.tags import (
    TAG,
    common_suffix,
    first_tag,
    last_tag,
    loose_pattern,
)
from bimark_provenance.replies.parts import Call
from bimark_provenance.replies.rendering import Rendering

_REASONING_KEYS = (REASONING, "thinking", "reasoning")
# One tag, or a word between two, as in <|close|>think<|sep|>.
_MARKER = regex.compile(rf"(?:{TAG.pattern})(?:\w+(?:{TAG.pattern}))?")
_CALL = Call(FIRST_TOOL, {KEYS[0]: VALUES[0]})


@dataclass(frozen=True)
class Framing:
    """A turn is ``[opener REASONING closer resume] header ANSWER turn_end``.

    Attributes:
        thought: The opener and the closer, if the model is known to reason.
        resume: What follows the closer, before either an answer or a call.
        header: What comes before an answer.
        turn_end: What ends a turn.
        frames: Every text that stands between the parts of a turn.
        reasoning_key: Where the template looks for a turn's reasoning.
    """

    thought: tuple[str, str] | None
    resume: str
    header: str
    turn_end: str
    frames: tuple[str, ...]
    reasoning_key: str | None

    def channels(self, prompt: str) -> Channels:
        """The markers, for the reply to this prompt."""
        own = [self.thought] if self.thought else []
        thoughts = tuple(dict.fromkeys([*own, *known_formats.REASONING_TAGS]))
        end = prompt.rstrip()
        awaited = next((closer for opener, closer in thoughts if end.endswith(opener)), "")
        closed = bool(self.thought and end.endswith(self.thought[1]))
        may_reason = bool(self.thought and not awaited and not closed)
        return Channels(thoughts, self.frames, awaited, closed, may_reason)

    def strip_markers(self, text: str) -> str:
        """A turn's text without the markers at its start, and without its end."""
        markers = [loose_pattern(marker) for marker in (*(self.thought or ()), *self.frames)]
        while found := next(filter(None, (marker.match(text) for marker in markers)), None):
            text = text[found.end() :]
        shared = common_suffix(text, self.turn_end)
        # The end must not take half of a closing such as <|close|>tools<|sep|>.
        if regex.search(r">\w+$", text.removesuffix(shared)):
            shared = shared.removeprefix(first_tag(shared))
        if TAG.search(shared) or not TAG.search(self.turn_end):
            return text.removesuffix(shared)
        return text.rstrip().removesuffix(last_tag(text))  # A turn with calls has its own end.


def detect_framing(rendering: Rendering, tokens: Collection[str]) -> Framing:
    """Detect a template's framing. ``tokens`` are its tokenizer's added ones."""
    plain, with_tools = Probe(rendering), Probe(rendering, TOOLS)
    header, answered, turn_end = plain.turn(ANSWER).written.partition(ANSWER)
    key, thought, after = _detect_reasoning(plain, with_tools)
    known = (
        pair
        for pair in known_formats.REASONING_TAGS
        if (tag := first_tag(pair[0]) or pair[0]) in tokens or tag in rendering.source
    )
    thought = thought or declared_reasoning_tags(rendering.tokenizer) or next(known, None)
    preamble, found, _ = with_tools.turn(ANSWER, [_CALL]).written.partition(ANSWER)
    headers = [header if answered else "", preamble if found and FIRST_TOOL not in preamble else ""]
    for marker in thought or ():  # Many templates write empty reasoning.
        headers = [header.rpartition(marker)[2] for header in headers]
    header, preamble = (header if TAG.search(header) else "" for header in headers)
    resume = after.strip().removesuffix(header.strip())
    frames = [header, preamble, resume, *(thought or ())[1:]]
    frames += [item for item in _MARKER.findall(turn_end) if not TAG.fullmatch(item)]
    frames += [
        frame
        for frame in known_formats.FRAMES
        if first_tag(frame) in tokens or first_tag(frame) in rendering.source
    ]
    # The longest first, in case one starts with another.
    distinct = {frame.strip() for frame in frames} - {""}
    ordered = tuple(sorted(distinct, key=lambda frame: (-len(frame), frame)))
    return Framing(thought, resume, header, turn_end, ordered, key)


def _detect_reasoning(
    plain: Probe, with_tools: Probe
) -> tuple[str | None, tuple[str, str] | None, str]:
    """Where the template takes reasoning, what it puts around it, and what follows that."""
    for key in _REASONING_KEYS:
        given, written = plain.turn(ANSWER, (), None, **{key: THOUGHT})
        opener, found, rest = written.partition(THOUGHT)
        between, answered, _ = rest.partition(ANSWER)
        if found and answered and between.strip():
            tagged = _MARKER.match(between.lstrip())
            closer = tagged[0] if tagged else between.strip()
            if not opener.strip() and given:
                opener = _opener_in_prompt(plain.prompt, given, closer)
            thought = (opener.strip(), closer) if opener.strip() else None
            return key, thought, between.partition(closer)[2]
    for key in _REASONING_KEYS:
        if THOUGHT in with_tools.turn("", [_CALL], None, **{key: THOUGHT}).written:
            return key, None, ""
    return None, None, ""


def _opener_in_prompt(prompt: str, given: str, closer: str) -> str:
    """How a prompt opens reasoning: with words that a turn leaves out, or with its last marker."""
    rest = prompt.rpartition(given)[2].strip()
    if rest and closer not in rest:
        return rest
    markers = list(_MARKER.finditer(given))
    return given[markers[-1].start() :] if markers else ""
