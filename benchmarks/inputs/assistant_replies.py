"""The committed replies of a 1.7B assistant, and their model-written rewrites."""

import base64
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.harness.cache import read_rows
from bimark_provenance.passages.kept import KeptReply

DATA = Path(__file__).parents[1] / "data"


@dataclass(frozen=True)
class Reply:
    """``rewrites`` has a text for each kind, such as ``polished``."""

    id: str
    request: str
    text: str
    message: int
    tokenizer: str
    draws: list[int]
    steps: list
    rewrites: dict[str, str]


@cache
def replies(part):
    """Those of ``fit``, ``score``, ``outsiders`` or ``conversations``, in the order of requests."""
    path = DATA / f"{part}-rewrites.jsonl"
    rewrites = {row.pop("id"): row for row in read_rows(path)} if path.exists() else {}
    rows = sorted(
        read_rows(DATA / f"{part}-replies.jsonl"), key=lambda row: int(row["id"].split("-")[1])
    )
    return [
        Reply(
            **{name: row[name] for name in ("id", "request", "text", "message", "tokenizer")},
            draws=np.frombuffer(base64.b64decode(row["draws"]), "<u2").tolist(),
            steps=KeptReply.from_bytes(base64.b64decode(row["odds"])).steps,
            rewrites=rewrites.get(row["id"], {}),
        )
        for row in rows
    ]


def shuffle_sentences(text, rng):
    sentences = [part for part in re.split(r"(?<=[.!?])\s+|\n+", text) if part.strip()]
    return " ".join(rng.sample(sentences, len(sentences)))
