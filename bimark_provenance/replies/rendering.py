"""Call a tokenizer's chat template."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Any

from jinja2 import Environment, TemplateSyntaxError

from bimark_provenance.errors import InputError
from bimark_provenance.replies.parts import Schema

#: A message in the form that templates take: ``role``, ``content``, ``tool_calls`` and so on.
Turn = dict[str, Any]

# With these, apply_chat_template would return something other than the prompt.
_RESERVED = {
    "conversation",
    "messages",
    "tools",
    "chat_template",
    "add_generation_prompt",
    "tokenize",
    "continue_final_message",
    "padding",
    "truncation",
    "max_length",
    "tokenizer_kwargs",
    "return_tensors",
    "return_dict",
    "return_assistant_tokens_mask",
    "sanitize_control_tokens",
}


@dataclass(frozen=True)
class Rendering:
    """A tokenizer's template, or another one, with the caller's variables for it.

    Two are equal when they would render alike, so what is detected from one holds for the other.
    """

    tokenizer: Any
    override: str | None = None
    variables: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    _state: str = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if reserved := sorted(_RESERVED & self.variables.keys()):
            raise InputError(f"chat_template_kwargs cannot set {reserved[0]!r}.")
        if not (self.override or self.tokenizer.chat_template):
            raise InputError(
                "This model has no chat template. Pass chat_template=, or use BiMarkLLM."
            )
        declared = getattr(self.tokenizer, "response_template", None)
        state = [self.source, dict(self.variables), declared, len(self.tokenizer)]
        object.__setattr__(self, "_state", repr(state))

    @property
    def source(self) -> str:
        """The template's text, or that of all its named variants."""
        if variants := self._variants:
            return json.dumps(variants, ensure_ascii=False)
        return str(self.override or self.tokenizer.chat_template)

    @property
    def names(self) -> frozenset[str]:
        """The names in the template's code, among which are the variables that it reads."""
        return frozenset().union(*map(_names_in, self._variants.values() or [self.source]))

    @property
    def _variants(self) -> Mapping[str, str]:
        """The tokenizer's named templates, if it has several and they are in use."""
        template = self.tokenizer.chat_template
        in_use = isinstance(template, Mapping) and (not self.override or self.override in template)
        return template if in_use else {}

    def __call__(
        self,
        turns: Sequence[Turn],
        tools: Sequence[Schema] = (),
        *,
        add_generation_prompt: bool = True,
    ) -> str:
        """The conversation as text, by default with the start of the assistant's turn."""
        offered: Any = [{"type": "function", "function": tool} for tool in tools] or None
        try:
            if any(turn["content"] is None for turn in turns):
                return self._render_with_null_content(list(turns), offered, add_generation_prompt)
            text: str = self.tokenizer.apply_chat_template(
                list(turns),
                tools=offered,
                chat_template=self.override,
                add_generation_prompt=add_generation_prompt,
                tokenize=False,
                **self.variables,
            )
        except Exception as error:  # A template is a program, and can fail in any way.
            raise InputError(
                f"The model's chat template refused the conversation: {error}"
            ) from None
        return text

    def _render_with_null_content(self, turns: Any, tools: Any, add_generation_prompt: bool) -> str:
        """``apply_chat_template`` drops a content of None, which DeepSeek's templates test for."""
        from transformers.utils.chat_template_utils import render_jinja_template

        rendered = render_jinja_template(
            [turns],
            tools=tools,
            chat_template=self.tokenizer.get_chat_template(self.override, tools),
            add_generation_prompt=add_generation_prompt,
            **{**self.tokenizer.special_tokens_map, **self.variables},
        )
        return str(rendered[0][0])


@lru_cache(maxsize=16)
def _names_in(source: str) -> frozenset[str]:
    """It only splits the code into words, since parsing it would need transformers' own tags."""
    try:
        code = [(kind, text) for _, kind, text in Environment().lex(source) if kind != "whitespace"]
    except TemplateSyntaxError:  # Rendering reports it.
        return frozenset()
    pairs = pairwise(code)
    return frozenset(
        text for (_, before), (kind, text) in pairs if kind == "name" and before != "."
    )
