"""What a template cannot teach.

Models stray from their own template's rendering, as gpt-oss does in every call, and some templates
never render a call or reasoning at all. These forms are tried after the template's own.
"""

from bimark_provenance.replies.parsing.literals import JSON, PYTHON, Notation
from bimark_provenance.replies.parsing.syntax import CallReader, Objects, Syntax, Tagged

#: The tags around reasoning.
THOUGHTS = (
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


def _repeated(opening: str, naming: str, arguments: Notation | Tagged, closing: str) -> Syntax:
    return Syntax(opening, naming, arguments, closing, again="\n" + opening)


def _deepseek(kind: str, naming: str, fence: str) -> Syntax:
    block, start, end = _DEEPSEEK
    return Syntax(block + start + kind, naming, JSON, fence + end, start + kind, _DEEPSEEK_ENDING)


HERMES = _repeated(f'{_TAG}\n{{"name": "', '", "arguments": ', JSON, f"}}\n{_END}")

SYNTAXES = (
    HERMES,
    _repeated(  # Qwen 3.5 and Qwen3-Coder
        f"{_TAG}\n<function=",
        ">\n",
        Tagged("<parameter=", ">\n", ">\n", "\n</parameter>\n"),
        f"</function>\n{_END}",
    ),
    _repeated(_TAG, "", Tagged("<arg_key>", _GLM, _GLM, "</arg_value>"), _END),
    Syntax("[TOOL_CALLS]", "[ARGS]", again="[TOOL_CALLS]"),  # Mistral
    _repeated("<|tool_call>call:", "", Notation(quote='<|"|>'), "<tool_call|>"),  # Gemma 4
    Syntax("<|tool_call_start|>[", "", PYTHON, "", ", ", "]<|tool_call_end|>"),  # LFM2
    _deepseek("", _DEEPSEEK_SEPARATOR, ""),
    _deepseek(f"function{_DEEPSEEK_SEPARATOR}", "\n```json\n", "\n```"),
    Syntax(
        f"<|tool_calls_section_begin|>{_KIMI}",
        ":0<|tool_call_argument_begin|>",
        JSON,
        "<|tool_call_end|>",
        _KIMI,
        "<|tool_calls_section_end|>",
    ),
    *(  # gpt-oss puts the recipient before or after the channel, with or without a type.
        Syntax(opening, f"{channel}{kind}<|message|>")
        for opening, channel in (
            ("<|channel|>commentary to=functions.", ""),
            ("<|channel|>analysis to=functions.", ""),
            (" to=functions.", "<|channel|>commentary"),
        )
        for kind in (" <|constrain|>json", " json", " code", "")
    ),
    Syntax(
        '<|tool_call|>[{"name": "', '", "arguments": ', JSON, "}", ', {"name": "', "]"
    ),  # Granite 3
    Syntax("<|python_start|>[", "", PYTHON, "", ", ", "]<|python_end|>"),  # Llama 4
    Syntax("[", "", PYTHON, "", ", ", "]"),  # Llama 3.2 and 4
    Syntax("<function=", ">", JSON, "</function>"),  # Llama 3.1
)

#: These are read whatever the template is, even if they name a tool that is not bound.
ALWAYS = (Objects(_TAG, _END), Objects("[TOOL_CALLS]"), Objects("<|python_tag|>"))

READERS: tuple[CallReader, ...] = (
    *ALWAYS,
    *SYNTAXES,
    Objects("<|python_start|>", "<|python_end|>"),
    Objects(""),
)
