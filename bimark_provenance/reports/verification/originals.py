"""Match signed results with the files that they are about, whichever way round they were given."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from bimark_provenance.reports.verification.file_check import (
    Coverage,
    FileCheck,
    Original,
    Relation,
)
from bimark_provenance.reports.verification.submitted import RESAVED, SubmittedFile


class _Match(NamedTuple):
    """How a file fits a result, and whether it has been saved again since."""

    relation: Relation
    resaved: bool = False


def audited_hashes(checks: Iterable[FileCheck]) -> set[str | None]:
    """The hashes of the files that these results are about."""
    results = (check.verified for check in checks if check.coverage.covers)
    return {it.statement["content"].get("file_sha256") for it in results if it}


def with_originals(checks: Mapping[SubmittedFile, FileCheck]) -> list[FileCheck]:
    """The checks, with each result's ``originals``. An unsigned original has no check left."""
    results = {
        file: check.verified.statement
        for file, check in checks.items()
        if check.verified and check.coverage.covers
    }
    matches = {
        file: {it: match for it in checks if it is not file and (match := _match(statement, it))}
        for file, statement in results.items()
    }
    matched = {it for found in matches.values() for it in found}
    unmatched = [it for it in checks if it not in matched]
    updated, compared = dict(checks), set[SubmittedFile]()
    for file, found in matches.items():
        check = checks[file]
        if check.coverage.covers == "unknown" and _covers_whole_file(results[file], found):
            check = replace(check, coverage=Coverage("file"))
        if not found:
            # A file that was called an original must be one. Another may just have come along.
            claimed = [it for it in unmatched if it.as_original and not file.as_original]
            unsigned = [it for it in unmatched if checks[it].status == "unsigned"]
            found = dict.fromkeys([*claimed, *unsigned], _Match("different"))
        compared.update(found)
        originals = (_original(check.coverage, it.name, *match) for it, match in found.items())
        updated[file] = replace(check, originals=tuple(originals))
    dropped = {it for it in compared if checks[it].status in ("unsigned", "incomplete")}
    # What was given as an original, and is one, may hold anything, even a broken signature.
    dropped |= {it for it in matched if it.as_original and checks[it].verified is None}
    return [check for file, check in updated.items() if file not in dropped]


def _match(statement: dict[str, Any], file: SubmittedFile) -> _Match | None:
    content, reading = statement["content"], statement.get("result", {}).get("reading") or {}
    wanted: dict[Relation, str | None] = {
        "file": content.get("file_sha256"),
        "text": content["text_sha256"],
        "own_text": reading.get("own_text_sha256"),
    }
    for relation, sha256 in wanted.items():
        if sha256 == file.sha256:
            return _Match(relation)
    for relation, sha256 in wanted.items():
        if sha256 in file.earlier_hashes:
            return _Match(relation, resaved=True)
    return None


def _covers_whole_file(statement: dict[str, Any], found: Mapping[SubmittedFile, _Match]) -> bool:
    """Whether the audited file is here, and all of its text is what was audited."""
    text_sha256 = statement["content"]["text_sha256"]
    audited = (file for file, match in found.items() if match.relation == "file")
    return any(text_sha256 in file.earlier_hashes for file in audited)


def _original(coverage: Coverage, name: str, relation: Relation, resaved: bool) -> Original:
    is_whole = coverage.covers in ("file", "text")
    if relation == "different":
        message = (
            f"It is about another file than {name}, or that file has changed since it was checked. "
            f"It says nothing about {name}."
        )
    elif relation == "own_text":
        message = (
            f"{name} is the text of {coverage.part}. That was checked together with the rest of "
            "the row, so a match may lie there."
        )
    elif relation == "file" and not is_whole:
        message = f"The text that was checked was taken from {name}."
    elif relation == "file" or coverage.covers == "text":
        message = f"It is about {name}."
    else:
        message = f"{name} is not the file itself, but is the text that was checked."
    if resaved:
        message += f" {name} is not the same byte for byte, but differs only in {RESAVED}."
    return Original(name, relation, resaved, message)
