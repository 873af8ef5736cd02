"""Edits that a text meets between the model and the auditor."""

import random
import re
import textwrap
from collections.abc import Callable
from functools import partial

Edit = Callable[[str, random.Random], str]


def replace_words(text: str, rng: random.Random, share: float) -> str:
    """Put another word of the text in the place of a share of its words."""
    words = sorted(set(text.split()))

    def other(word: str, space: str) -> str:
        return rng.choice([choice for choice in words if choice != word] or ["x"]) + space

    return _edit_words(text, rng, share, other)


def delete_words(text: str, rng: random.Random, share: float) -> str:
    """Remove a share of the words."""
    return _edit_words(text, rng, share, lambda word, space: "")


def crop(text: str, rng: random.Random) -> str:
    """Keep half of the words, from a random place."""
    words = re.findall(r"\S+\s*", text)
    start = rng.randint(0, len(words) // 2)
    return "".join(words[start : start + len(words) // 2]).strip()


def quote_in_mail(text: str, rng: random.Random) -> str:
    """Wrap, quote and save with Windows line ends."""
    lines = (
        line for paragraph in text.split("\n") for line in textwrap.wrap(paragraph, 68) or [""]
    )
    return "".join(f"> {line}\r\n" for line in lines)


EDITS: dict[str, Edit] = {
    **{f"{n}% of words replaced": partial(replace_words, share=n / 100) for n in (10, 20, 30)},
    "10% of words deleted": partial(delete_words, share=0.1),
    "cropped to half": crop,
    "quoted in a mail": quote_in_mail,
}


def _edit_words(
    text: str, rng: random.Random, share: float, edit: Callable[[str, str], str]
) -> str:
    pieces: list[tuple[str, str]] = re.findall(r"(\S+)(\s*)", text)
    chosen = set(rng.sample(range(len(pieces)), round(share * len(pieces))))
    edited = (edit(*piece) if at in chosen else "".join(piece) for at, piece in enumerate(pieces))
    return text[: len(text) - len(text.lstrip())] + "".join(edited)
