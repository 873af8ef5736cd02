"""Fallback formats for tool calls and reasoning.

Models stray from their own template's rendering, as gpt-oss does in every call, and some templates
never render a call or reasoning at all. These formats are tried after the template's own. Add one
here only if it cannot be detected from a template.
"""

from bimark_provenance.replies.parsing.literals import JSON, PYTHON, Notation
from bimark_provenance.replies.parsing.syntax import (
    CallFormat,
    CallSyntax,
    JsonCalls,
    TaggedArguments,
)

#: The tags around reasoning.
REASONING_TAGS = (
    ("<think>", "</think>"),
    ("[THINK]", "[/THINK]"),
    ("<|channel|>analysis<|message|>", "<|end|>"),
    ("<|channel>thought", "<channel|>"),
    ("<seed:think>", "</seed:think>"),
    ("<|START_THINKING|>", "<|END_THINKING|>"),
    ("◁think▷", "◁/think▷"),
)
#: Headers between the messages of one turn. Each counts for a model that has its first tag.
FRAMES = (
    "<|channel|>final<|message|>",
    "<|channel|>final <|constrain|>json<|message|>",
    "<|channel|>commentary<|message|>",
    "<|start|>assistant",
)

_TAG, _END = "<tool_call>", "</tool_call>"
_DEEPSEEK = "<｜tool▁calls▁begin｜>", "<｜tool▁call▁begin｜>", "<｜tool▁call▁end｜>"
_DEEPSEEK_SEPARATOR, _DEEPSEEK_ENDING = "<｜tool▁sep｜>", "<｜tool▁calls▁end｜>"
_GLM = "</arg_key><arg_value>"
_KIMI = "<|tool_call_begin|>functions."


def _repeated(
    opening: str, after_name: str, arguments: Notation | TaggedArguments, closing: str
) -> CallSyntax:
    return CallSyntax(opening, after_name, arguments, closing, next_opening="\n" + opening)


def _deepseek(kind: str, after_name: str, fence: str) -> CallSyntax:
    block, start, end = _DEEPSEEK
    return CallSyntax(
        block + start + kind, after_name, JSON, fence + end, start + kind, _DEEPSEEK_ENDING
    )


HERMES = _repeated(f'{_TAG}\n{{"name": "', '", "arguments": ', JSON, f"}}\n{_END}")

SYNTAXES = (
    HERMES,
    _repeated(  # Qwen 3.5 and Qwen3-Coder
        f"{_TAG}\n<function=",
        ">\n",
        TaggedArguments("<parameter=", ">\n", ">\n", "\n</parameter>\n"),
        f"</function>\n{_END}",
    ),
    _repeated(_TAG, "", TaggedArguments("<arg_key>", _GLM, _GLM, "</arg_value>"), _END),  # GLM
    CallSyntax("[TOOL_CALLS]", "[ARGS]", next_opening="[TOOL_CALLS]"),  # Mistral
    _repeated("<|tool_call>call:", "", Notation(quote='<|"|>'), "<tool_call|>"),  # Gemma 4
    CallSyntax("<|tool_call_start|>[", "", PYTHON, "", ", ", "]<|tool_call_end|>"),  # LFM2
    _deepseek("", _DEEPSEEK_SEPARATOR, ""),
    _deepseek(f"function{_DEEPSEEK_SEPARATOR}", "\n```json\n", "\n```"),
    CallSyntax(  # Kimi
        f"<|tool_calls_section_begin|>{_KIMI}",
        ":0<|tool_call_argument_begin|>",
        JSON,
        "<|tool_call_end|>",
        _KIMI,
        "<|tool_calls_section_end|>",
    ),
    *(  # gpt-oss puts the recipient before or after the channel, with or without a type.
        CallSyntax(opening, f"{channel}{kind}<|message|>")
        for opening, channel in (
            ("<|channel|>commentary to=functions.", ""),
            ("<|channel|>analysis to=functions.", ""),
            (" to=functions.", "<|channel|>commentary"),
        )
        for kind in (" <|constrain|>json", " json", " code", "")
    ),
    # Granite 3
    CallSyntax('<|tool_call|>[{"name": "', '", "arguments": ', JSON, "}", ', {"name": "', "]"),
    CallSyntax("<|python_start|>[", "", PYTHON, "", ", ", "]<|python_end|>"),  # Llama 4
    CallSyntax("[", "", PYTHON, "", ", ", "]"),  # Llama 3.2 and 4
    CallSyntax("<function=", ">", JSON, "</function>"),  # Llama 3.1
)

#: These are read whatever the template is, even if they name a tool that is not bound.
ALWAYS_TRUSTED = (JsonCalls(_TAG, _END), JsonCalls("[TOOL_CALLS]"), JsonCalls("<|python_tag|>"))

ALL_FORMATS: tuple[CallFormat, ...] = (
    *ALWAYS_TRUSTED,
    *SYNTAXES,
    JsonCalls("<|python_start|>", "<|python_end|>"),
    JsonCalls(""),
)
