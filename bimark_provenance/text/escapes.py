"""Read a prompt as its model does, through the escapes and tags that programs put around text."""

from __future__ import annotations

import re
from contextlib import suppress
from urllib.parse import unquote

from bimark_provenance.text import ruby
from bimark_provenance.text.mojibake import repaired

# JSON that holds JSON doubles each backslash, so any number of them starts one escape.
_ESCAPES = re.compile(
    r"(?:(?<!\\)\\++(?:u[0-9a-fA-F]{4}|U000[0-9a-fA-F]{5}|[nrtf]))+|(?:(?<!\\)\\++x[0-9a-fA-F]{2})+"
)
_BACKSLASHES = re.compile(r"\\+")
_ESCAPED_QUOTE = re.compile(r"(?<!\\)\\++(?=['\"/])")
_TAG = re.compile(r"</?[a-zA-Z][^<>]{0,2000}>")
_LINK_TARGET = re.compile(r"\]\([^()\s]{1,2000}\)")
_PERCENT = re.compile(r"%[0-9a-fA-F]{2}")


def prompt_variants(prompt: str) -> list[str]:
    """The prompt, then without JSON's, Python's and URLs' escapes, markup and mojibake in turn."""
    plain = _ESCAPED_QUOTE.sub("", _ESCAPES.sub(_unescaped, prompt)) if "\\" in prompt else prompt
    if _PERCENT.search(plain):
        plain = unquote(plain)
    shown = _LINK_TARGET.sub("]", _TAG.sub(" ", ruby.without_tags(plain)))
    # An audit makes these repairs, so a reply that does no more must count as the prompt's words.
    return list(dict.fromkeys([prompt, plain, shown, ruby.without_brackets(repaired(shown))]))


def _unescaped(run: re.Match[str]) -> str:
    text = _BACKSLASHES.sub(r"\\", run[0]).encode().decode("unicode_escape")
    if "x" in run[0]:
        with suppress(UnicodeDecodeError):  # Python shows UTF-8 bytes in the same way.
            return text.encode("latin-1").decode()
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")  # Joins the pairs.
