"""The result file of ``bimark eval``, which a report can attach."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, Field, ValidationError

from bimark_provenance.documents.decoding import decode
from bimark_provenance.documents.reader import read_bytes
from bimark_provenance.errors import InputError

_MAX_BYTES = 2**20


class Rate(BaseModel):
    """A measured share, with its 95% Wilson interval."""

    count: int = Field(ge=0)
    total: int = Field(gt=0)
    rate: float = Field(ge=0, le=1)
    low: float = Field(ge=0, le=1)
    high: float = Field(ge=0, le=1)

    def __str__(self) -> str:
        return f"{self.rate:.1%} ({self.low:.1%} to {self.high:.1%}, n = {self.total:,})"


class Mean(BaseModel):
    """A measured mean, with its 95% bootstrap interval."""

    mean: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.mean:.3g} ({self.low:.3g} to {self.high:.3g})"


class Comparison(BaseModel):
    """One measure of quality. An unbiased mark leaves the two sides equal."""

    marked: Mean
    unmarked: Mean


class Evaluation(BaseModel):
    """How well one model's text can be traced. Figures by length are for the watermark alone."""

    type: Literal["bimark.evaluation.v1"]
    created_at: str
    model_id: str
    profile: str
    sampling: dict[str, Any]
    alpha: float
    records: int = Field(description="The size of the registry that texts were sought in.")
    attribution: dict[int, Rate] = Field(description="The share attributed, by length in tokens.")
    tokens_needed: int | None = Field(description="The length from which at least 95% were.")
    robustness_tokens: int
    robustness: dict[str, Rate] = Field(description="The share attributed after each edit.")
    wrong_record: Rate = Field(description="Audits of marked text that named another record.")
    false_matches: Rate = Field(description="Audits of human text that found a mark.")
    quality: dict[str, Comparison]
    whole_replies: dict[str, Rate] = Field(
        {}, description="The share attributed by a full audit, as written and after each edit."
    )
    strangers: Rate | None = Field(
        None, description="Unmarked replies to the same prompts that a full audit attributed."
    )


def load_evaluation(path: str | os.PathLike[str]) -> Evaluation:
    """Read a result file."""
    try:
        return Evaluation.model_validate_json(decode(read_bytes(Path(path), _MAX_BYTES)).text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "the file"
        raise InputError(
            f"{path} is not a result of `bimark eval` ({place}: {first['msg']})."
        ) from None
