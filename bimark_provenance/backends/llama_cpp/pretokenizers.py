"""The patterns that split a text into words before BPE. A GGUF file gives only their name."""

from __future__ import annotations

from typing import NamedTuple


class Pretokenizer(NamedTuple):
    """Patterns that apply in turn. With ``whole_words``, a word in the vocabulary is not merged."""

    patterns: tuple[str, ...]
    whole_words: bool = False


_SPACES = r"\s*[\r\n]+|\s+(?!\S)|\s+"
_SUFFIX = r"(?:'[sS]|'[tT]|'[rR][eE]|'[vV][eE]|'[mM]|'[lL][lL]|'[dD])"
_LEAD = r"[^\r\n\p{L}\p{N}]?"
_SYMBOLS = r" ?[^\s\p{L}\p{N}]+"
_GPT2 = rf"'s|'t|'re|'ve|'m|'ll|'d| ?\p{{L}}+| ?\p{{N}}+|{_SYMBOLS}|\s+(?!\S)|\s+"
_DIGIT, _DIGITS = r"\p{N}", r"\p{N}{1,3}"
# llama.cpp tells the case of ASCII letters only, and takes any other letter for both.
_UPPER, _LOWER = r"[\p{L}\p{M}&&[^a-z]]", r"[\p{L}\p{M}&&[^A-Z]]"


def _by_letters(digits: str) -> str:
    return rf"{_SUFFIX}|{_LEAD}\p{{L}}+|{digits}|{_SYMBOLS}[\r\n]*|{_SPACES}"


def _by_case(digits: str, suffix: str = "") -> str:
    words = f"{_LEAD}{_UPPER}*{_LOWER}+{suffix}|{_LEAD}{_UPPER}+{_LOWER}*{suffix}"
    return rf"{words}|{digits}|{_SYMBOLS}[\r\n/]*|{_SPACES}"


_WITH_MARKS = (
    rf"{_SUFFIX}|{_LEAD}[\p{{L}}\p{{M}}]+|{_DIGIT}| ?[^\s\p{{L}}\p{{M}}\p{{N}}]+[\r\n]*|{_SPACES}"
)
_DEEPSEEK = (
    _DIGITS,
    r"[\u4e00-\u9fa5\u3040-\u30ff]+",
    r"[!-/:-@\[-`{-~][A-Za-z]+|[^\r\n\p{L}\p{P}\p{S}]?[\p{L}\p{M}]+| ?[\p{P}\p{S}]+[\r\n]*|"
    + _SPACES,
)
_DEEPSEEK_CODER = (
    r"[\r\n]",
    r"\s?\p{L}+",
    r"\s?\p{P}+",
    r"[\u0800-\u9fa5\uac00-\ud7ff]+",
    _DIGIT,
)
_DEEPSEEK_LLM = (
    r"[\r\n]",
    r"\s?[\p{Lu}\p{Ll}\p{Lt}]+",
    r"\s?[!-/:-~！-／：-～‘-‟\u3000-。]+",
    r"\s+$",
    r"[\u0800-\u9fa5\uac00-\ud7ff]+",
    r"\p{N}+",
)
_FAMILIES = {
    "default": Pretokenizer((r"[\p{P}$+<=>^~|]+", _GPT2, r"\p{N}+", "[0-9]{3}")),
    "falcon": Pretokenizer((r"[\p{P}$+<=>^~|`]+", _GPT2, "[0-9]{3}")),
    "gpt-2 phi-2 mpt olmo jais exaone4 gigachat trillion": Pretokenizer((_GPT2,)),
    "smollm starcoder refact command-r codeshell exaone minerva-7b": Pretokenizer((_DIGIT, _GPT2)),
    "llama3 llama-v3 llama-bpe falcon3 falcon-h1 lfm2 glm4 glm5": Pretokenizer(
        (_by_letters(_DIGITS),), whole_words=True
    ),
    "dbrx smaug-bpe chatglm-bpe": Pretokenizer((_by_letters(_DIGITS),)),
    "qwen2 deepseek-r1-qwen stablelm2 hunyuan megrez grok-2": Pretokenizer((_by_letters(_DIGIT),)),
    "qwen35": Pretokenizer((_WITH_MARKS,)),
    "tekken pixtral": Pretokenizer((_by_case(_DIGIT),), whole_words=True),
    "gpt-4o llama4 minimax-m2": Pretokenizer((_by_case(_DIGITS, f"{_SUFFIX}?"),)),
    "deepseek-v3 hunyuan-dense": Pretokenizer(_DEEPSEEK),
    "deepseek-llm": Pretokenizer(_DEEPSEEK_LLM),
    "deepseek-coder": Pretokenizer(_DEEPSEEK_CODER),
}


def pretokenizers_for(name: str) -> list[Pretokenizer]:
    """Every known pretokenizer, the named one first. A new name mostly stands for an old one."""
    ordered = sorted(_FAMILIES, key=lambda names: name not in names.split())
    return [_FAMILIES[names] for names in ordered]
