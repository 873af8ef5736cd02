"""Everything that is detected from one chat template, gathered and checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

from bimark_provenance.replies.detection.call_syntax import detect_syntax
from bimark_provenance.replies.detection.framing import Framing, detect_framing
from bimark_provenance.replies.detection.probing import (
    ANSWER,
    FIRST_TOOL,
    KEYS,
    SECOND_TOOL,
    TOOLS,
    VALUES,
    Probe,
)
from bimark_provenance.replies.history import IdStyle, TurnRequirements
from bimark_provenance.replies.parsing import known_formats
from bimark_provenance.replies.parsing.calls import CallParser
from bimark_provenance.replies.parsing.channels import Channels
from bimark_provenance.replies.parsing.reader import Reader
from bimark_provenance.replies.parsing.response_template import ResponseTemplateCalls
from bimark_provenance.replies.parsing.syntax import CallFormat, CallSyntax
from bimark_provenance.replies.parsing.tags import TAG, first_tag, last_tag
from bimark_provenance.replies.parts import Call, Reply, Schema
from bimark_provenance.replies.rendering import Rendering

_ID_STYLES: tuple[IdStyle, ...] = ("given", "short", "named")
_FOREIGN_ID = "call_from-another-provider"
_TRIAL_CALLS = tuple(
    Call(
        name,
        {KEYS[0]: f"{VALUES[0]}\n<b>", KEYS[1]: 12, "probe_c": [True]},
        f"{_FOREIGN_ID}{number}",
    )
    for number, name in enumerate((FIRST_TOOL, SECOND_TOOL))
)


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """The format in which one model reads a conversation and writes a reply.

    Attributes:
        tokens: The tokenizer's added tokens, and whether each is special.
        framing: What stands around reasoning and answers.
        requirements: What the template needs of a conversation.
        syntax: How to write a call, which is a guess if the calls are not ``readable``.
        call_format: What parses the model's own calls.
        lists_tools: Whether the template shows the model its tools.
        writes_calls: Whether it renders the calls in a conversation.
        readable: Whether the model's calls are known to parse.
        ends: The tokens that end a turn.
    """

    tokens: Mapping[str, bool]
    framing: Framing
    requirements: TurnRequirements
    syntax: CallSyntax
    call_format: CallFormat | None
    lists_tools: bool
    writes_calls: bool
    readable: bool
    ends: tuple[str, ...]

    @property
    def has_tools(self) -> bool:
        """Whether the model can be offered tools."""
        return self.lists_tools or (self.writes_calls and self.readable)

    @property
    def can_reason(self) -> bool:
        """Whether the model is known to write reasoning."""
        return self.framing.thought is not None

    def reader(self, channels: Channels, tools: Sequence[Schema]) -> Reader:
        """A reader for one reply."""
        parameters = {tool["name"]: tool.get("parameters") or {} for tool in tools}
        calls = CallParser(parameters, self.call_format, self.tokens) if tools else None
        return Reader(channels, self.tokens, calls)


@lru_cache(maxsize=16)
def dialect_of(rendering: Rendering) -> Dialect:
    """Detect a template's dialect. The result is cached."""
    added = rendering.tokenizer.backend_tokenizer.get_added_tokens_decoder().values()
    tokens = {token.content: token.special for token in added}

    # 1. What the template needs of a turn, and what it writes around an answer.
    framing, probe = detect_framing(rendering, tokens), Probe(rendering, TOOLS)
    requirements = _detect_requirements(probe, framing)

    # 2. The syntax of calls: from rendered ones, or else from a known tag, or else a guess.
    end_tags = {last_tag(framing.turn_end)}
    detected = None
    if requirements is not None:
        detected = detect_syntax(
            lambda calls: framing.strip_markers(probe.turn("", calls, requirements).written)
        )
        if framing.turn_end.strip():  # A turn with calls may have an end of its own.
            end_tags.add(last_tag(probe.turn("", _TRIAL_CALLS[:1], requirements).written))
    hinted = _syntax_hinted_by(probe.prompt) or _syntax_hinted_by(tokens)
    fallback = hinted or known_formats.HERMES
    declared = ResponseTemplateCalls.of(rendering.tokenizer)
    syntax = detected or fallback

    # 3. The tokens that end a reply, which must not also occur inside one.
    inner = " ".join([syntax.fixed_text, framing.resume, framing.header, *(framing.thought or ())])
    stopping = tuple(sorted(tag for tag in end_tags if tag in tokens and tag not in inner))
    # Special tokens decode to nothing, but a reader has to drop the other tags of a turn's end.
    closing = {*TAG.findall(framing.turn_end), *end_tags} - {"", *stopping, *framing.frames}
    to_drop = sorted(tag for tag in closing if not tokens.get(tag) and tag not in inner)
    framing = replace(framing, frames=(*framing.frames, *to_drop))
    dialect = Dialect(
        tokens=tokens,
        framing=framing,
        requirements=requirements or TurnRequirements(framing.reasoning_key, inline=syntax),
        syntax=syntax,
        call_format=detected or declared or hinted,
        lists_tools=FIRST_TOOL in probe.prompt,
        writes_calls=requirements is not None,
        readable=bool(declared or hinted),
        ends=stopping,
    )
    if requirements is None:
        return dialect

    # 4. Trust only a format that parses the template's own calls.
    second_choice = replace(dialect, call_format=declared, syntax=fallback)
    for candidate in (dialect, second_choice):
        if _parses_back(candidate, probe):
            return replace(candidate, readable=True)
    return replace(second_choice, readable=False)


def _detect_requirements(probe: Probe, framing: Framing) -> TurnRequirements | None:
    """The fewest requirements under which the template renders a call, or None if it never does."""
    for ids, null_content, text_arguments in product(_ID_STYLES, (False, True), (False, True)):
        requirements = TurnRequirements(framing.reasoning_key, text_arguments, null_content, ids)
        written = probe.turn("", _TRIAL_CALLS[:1], requirements).written
        # A template that expects JSON text prints a mapping as Python does.
        as_python = f"{{'{KEYS[0]}'" in written
        if FIRST_TOOL in written and VALUES[0] in written and not as_python:
            both = probe.turn("", _TRIAL_CALLS, requirements).written
            return replace(requirements, one_call_per_turn=SECOND_TOOL not in both)
    return None


def _syntax_hinted_by(evidence: str | Mapping[str, bool]) -> CallSyntax | None:
    """The syntax whose tag is in a prompt's instructions, or among a tokenizer's tokens."""
    tagged = (syntax for syntax in known_formats.SYNTAXES if first_tag(syntax.opening))
    return next((item for item in tagged if first_tag(item.opening) in evidence), None)


def _parses_back(dialect: Dialect, probe: Probe) -> bool:
    calls = _TRIAL_CALLS[: 1 if dialect.requirements.one_call_per_turn else 2]
    for content in ("", ANSWER):
        given, written = probe.turn(content, calls, dialect.requirements)
        reader = dialect.reader(dialect.framing.channels(given), TOOLS)
        for token, special in dialect.tokens.items():  # As a decoder would.
            if token in dialect.ends or (special and token not in reader.special):
                written = written.replace(token, "")
        reply = Reply.of([*reader.feed(written), *reader.finish()])
        # Some templates leave out the calls of a turn that has text.
        if reply.calls != calls and (not content or FIRST_TOOL in written):
            return False
    return True
