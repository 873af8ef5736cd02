"""All that one template says about how its model reads and writes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

from bimark_provenance.replies.channels import Channels
from bimark_provenance.replies.detection.call_syntax import learn_syntax
from bimark_provenance.replies.detection.framing import Framing, learn_framing
from bimark_provenance.replies.detection.probing import (
    ANSWER,
    FIRST,
    KEYS,
    SECOND,
    TOOLS,
    VALUES,
    Probe,
)
from bimark_provenance.replies.history import IdStyle, TurnRequirements
from bimark_provenance.replies.parsing import known_formats
from bimark_provenance.replies.parsing.calls import Calls
from bimark_provenance.replies.parsing.reader import Reader
from bimark_provenance.replies.parsing.response_template import Declared
from bimark_provenance.replies.parsing.syntax import CallReader, Syntax
from bimark_provenance.replies.parsing.tags import TAG, first_tag, last_tag
from bimark_provenance.replies.parts import Call, Reply, Schema
from bimark_provenance.replies.rendering import Rendering

_ID_STYLES: tuple[IdStyle, ...] = ("given", "short", "named")
_FOREIGN_ID = "call_from-another-provider"
_TRIAL = tuple(
    Call(
        name,
        {KEYS[0]: f"{VALUES[0]}\n<b>", KEYS[1]: 12, "probe_c": [True]},
        f"{_FOREIGN_ID}{number}",
    )
    for number, name in enumerate((FIRST, SECOND))
)


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """One model's way of writing.

    Attributes:
        tokens: The tokenizer's added tokens, and whether each is special.
        framing: What stands around reasoning and answers.
        requirements: What the template needs of a conversation.
        syntax: How to write a call, which is a guess if the calls are not ``readable``.
        own: What reads the model's own calls.
        lists_tools: Whether the template shows the model its tools.
        writes_calls: Whether it renders the calls in a conversation.
        readable: Whether the model's calls are known to be read.
        ends: The tokens that end a turn.
    """

    tokens: Mapping[str, bool]
    framing: Framing
    requirements: TurnRequirements
    syntax: Syntax
    own: CallReader | None
    lists_tools: bool
    writes_calls: bool
    readable: bool
    ends: tuple[str, ...]

    @property
    def has_tools(self) -> bool:
        """Whether the model can be offered tools."""
        return self.lists_tools or (self.writes_calls and self.readable)

    def reader(self, channels: Channels, tools: Sequence[Schema]) -> Reader:
        """A reader for one reply."""
        parameters = {tool["name"]: tool.get("parameters") or {} for tool in tools}
        calls = Calls(parameters, self.own, self.tokens) if tools else None
        return Reader(channels, self.tokens, calls)


@lru_cache(maxsize=16)
def dialect_of(rendering: Rendering) -> Dialect:
    """Probe a template, once."""
    added = rendering.tokenizer.backend_tokenizer.get_added_tokens_decoder().values()
    tokens = {token.content: token.special for token in added}
    framing, probe = learn_framing(rendering, tokens), Probe(rendering, TOOLS)
    requirements = _habits(probe, framing)
    ends = {last_tag(framing.turn_end)}
    learnt = None
    if requirements is not None:
        learnt = learn_syntax(lambda calls: framing.inside(probe.turn("", calls, requirements)[1]))
        if framing.turn_end.strip():
            ends.add(last_tag(probe.turn("", _TRIAL[:1], requirements)[1]))
    hinted = _hinted(probe.prompt) or _hinted(tokens)
    declared = Declared.of(rendering.tokenizer)
    syntax = learnt or hinted or known_formats.HERMES
    inner = " ".join([syntax.fixed, framing.resume, framing.header, *(framing.thought or ())])
    stopping = tuple(sorted(end for end in ends if end in tokens and end not in inner))
    # Special tokens decode to nothing, but a reader has to drop the other tags of a turn's end.
    closing = {*TAG.findall(framing.turn_end), *ends} - {"", *stopping, *framing.frames}
    shown = sorted(tag for tag in closing if not tokens.get(tag) and tag not in inner)
    framing = replace(framing, frames=(*framing.frames, *shown))
    dialect = Dialect(
        tokens=tokens,
        framing=framing,
        requirements=requirements or TurnRequirements(framing.reasoning_key, inline=syntax),
        syntax=syntax,
        own=learnt or declared or hinted,
        lists_tools=FIRST in probe.prompt,
        writes_calls=requirements is not None,
        readable=bool(declared or hinted),
        ends=stopping,
    )
    if requirements is not None:
        # Trust only what reads the template's own calls back.
        trials = [dialect, replace(dialect, own=declared, syntax=hinted or known_formats.HERMES)]
        working = next((trial for trial in trials if _reads_back(trial, probe)), None)
        dialect = replace(working or trials[-1], readable=working is not None)
    return dialect


def _habits(probe: Probe, framing: Framing) -> TurnRequirements | None:
    """The plainest form in which the template renders a call, or None if there is none."""
    for ids, null_content, text_arguments in product(_ID_STYLES, (False, True), (False, True)):
        requirements = TurnRequirements(framing.reasoning_key, text_arguments, null_content, ids)
        written = probe.turn("", _TRIAL[:1], requirements)[1]
        # A template that expects JSON text prints a mapping as Python does.
        as_python = f"{{'{KEYS[0]}'" in written
        if FIRST in written and VALUES[0] in written and not as_python:
            return replace(
                requirements, one_call_a_turn=SECOND not in probe.turn("", _TRIAL, requirements)[1]
            )
    return None


def _hinted(evidence: str | Mapping[str, bool]) -> Syntax | None:
    """The syntax whose tag is in a prompt's instructions, or among a tokenizer's tokens."""
    tagged = (syntax for syntax in known_formats.SYNTAXES if first_tag(syntax.opening))
    return next((item for item in tagged if first_tag(item.opening) in evidence), None)


def _reads_back(dialect: Dialect, probe: Probe) -> bool:
    calls = _TRIAL[: 1 if dialect.requirements.one_call_a_turn else 2]
    for content in ("", ANSWER):
        given, written = probe.turn(content, calls, dialect.requirements)
        reader = dialect.reader(dialect.framing.channels(given), TOOLS)
        for token, special in dialect.tokens.items():  # As a decoder would.
            if token in dialect.ends or (special and token not in reader.special):
                written = written.replace(token, "")
        reply = Reply.of([*reader.feed(written), *reader.finish()])
        # Some templates leave out the calls of a turn that has text.
        if reply.calls != calls and (not content or FIRST in written):
            return False
    return True
