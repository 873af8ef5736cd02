"""The prompts to generate from, and the human text to look for false matches in."""

import warnings
from pathlib import Path

from bimark_provenance.documents import read_file, read_items
from bimark_provenance.documents.batch import is_batch
from bimark_provenance.errors import InputError
from bimark_provenance.evaluation.work_prompts import WORK_PROMPTS

_TASKS = (
    "Write a short essay about {}.",
    "Write a story about {}.",
    "Write an email to a colleague about {}.",
    "Explain {} to a beginner.",
    "Write a blog post about {}.",
)
_TOPICS = (
    "lighthouses",
    "moving house",
    "beekeeping",
    "the first day at a new job",
    "glaciers",
    "baking bread",
    "a missed train",
    "public libraries",
    "sleep",
    "recycling",
    "chess",
    "a family reunion",
    "deserts",
    "learning a language",
    "bicycles",
    "a power cut",
    "coral reefs",
    "budgeting",
    "old maps",
    "gardening",
)
#: Consecutive prompts differ in task, so that a short run still has every kind.
DEFAULT_PROMPTS = [task.format(topic) for topic in _TOPICS for task in _TASKS]
#: Both sets are model-written.
PROMPT_SETS = {"writing": DEFAULT_PROMPTS, "work": WORK_PROMPTS}


def read_prompts(path: Path, column: str) -> list[str]:
    """One prompt per line, or per row of a CSV or JSON Lines file, or per file in a folder."""
    if is_batch(path):
        return read_texts(path, column)
    try:
        return [line.strip() for line in read_file(path).text.splitlines() if line.strip()]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_texts(path: Path, column: str) -> list[str]:
    """Every text under a path. A measurement must not skip any, so a bad one is an error."""
    try:
        items = list(read_items(path, column=column))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for item in items:
        if item.error:
            raise InputError(f"{item.location}: {item.error}")
        for unread in item.document.unread if item.document else ():
            warnings.warn(f"{item.location}: {unread}", stacklevel=2)
    if not items:
        raise InputError(f"{path} holds no text.")
    return [item.document.text for item in items if item.document]


def python_manual() -> list[str]:
    """Prose by people that every Python installation has: the language reference, by paragraph."""
    from pydoc_data.topics import topics

    paragraphs = (" ".join(part.split()) for text in topics.values() for part in text.split("\n\n"))
    return list(dict.fromkeys(p for p in paragraphs if len(p) > 200 and p[0].isupper()))


def passages(texts: list[str], words: int, most: int) -> list[str]:
    """Cut texts into passages of one length."""
    pool = " ".join(texts).split()
    starts = range(0, max(1, len(pool) - words + 1), words)[:most]
    return [" ".join(pool[start : start + words]) for start in starts]
