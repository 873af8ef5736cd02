"""Match signed results with the files that they are about, whichever way round they were given."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from bimark_provenance.reports.file_check import Coverage, FileCheck, Original, Relation
from bimark_provenance.reports.verification.submitted import RESAVED, SubmittedFile


def audited_hashes(checks: Iterable[FileCheck]) -> set[str | None]:
    """The hashes of the files that these results are about."""
    results = (check.verified for check in checks if check.coverage.covers)
    return {it.statement["content"].get("file_sha256") for it in results if it}


def with_originals(checks: Mapping[SubmittedFile, FileCheck]) -> list[FileCheck]:
    """The checks, less those of the unsigned files that a result now names."""
    results = {
        file: check.verified.statement
        for file, check in checks.items()
        if check.verified and check.coverage.covers
    }
    matches = {
        file: {it: how for it in checks if it is not file and (how := _relation(signed, it))}
        for file, signed in results.items()
    }
    named = {it for found in matches.values() for it in found}
    strays = [it for it in checks if it not in named]
    # What was given as an original, and is one, may hold anything, even a broken signature.
    settled = {it for it in named if it.claimed and checks[it].verified is None}
    done = dict(checks)
    for file, found in matches.items():
        check = checks[file]
        if check.coverage.covers == "unknown" and _shows_the_whole(results[file], found):
            check = replace(check, coverage=Coverage("file"))
        # A file that was called an original must be one. Another may just have come along.
        claims = [it for it in strays if it.claimed and not file.claimed]
        unsigned = [it for it in strays if checks[it].status == "unsigned"]
        others = [] if found else list(dict.fromkeys([*claims, *unsigned]))
        named.update(others)
        originals = [_original(check.coverage, it.name, *how) for it, how in found.items()]
        originals += [_original(check.coverage, it.name, "different", False) for it in others]
        done[file] = replace(check, originals=tuple(originals))
    settled |= {it for it in named if checks[it].status in ("unsigned", "incomplete")}
    return [check for file, check in done.items() if file not in settled]


def _relation(statement: dict[str, Any], file: SubmittedFile) -> tuple[Relation, bool] | None:
    content, reading = statement["content"], statement.get("result", {}).get("reading") or {}
    wanted: dict[Relation, str | None] = {
        "file": content.get("file_sha256"),
        "text": content["text_sha256"],
        "own_text": reading.get("own_text_sha256"),
    }
    for relation, sha256 in wanted.items():
        if sha256 == file.sha256:
            return relation, False
    for relation, sha256 in wanted.items():
        if sha256 in file.earlier_hashes:
            return relation, True
    return None


def _shows_the_whole(
    statement: dict[str, Any], found: Mapping[SubmittedFile, tuple[Relation, bool]]
) -> bool:
    """Whether the audited file is here, and all of its text is what was audited."""
    text_sha256 = statement["content"]["text_sha256"]
    return any(how[0] == "file" and text_sha256 in it.earlier_hashes for it, how in found.items())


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
