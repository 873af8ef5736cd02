"""What a signed statement says, as named facts for the terminal and the site."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from bimark_provenance.documents.places import first_few
from bimark_provenance.keys.signing import PublicKeys
from bimark_provenance.reports.formatting import format_time, odds
from bimark_provenance.reports.verification.file_check import FileCheck

Fact = tuple[str, Any]

_STANDINGS = {"attributed": "Attributed", None: "Matched"}
_UNREAD_LISTED = 20
_KINDS = {
    "exhibit": "exhibit",
    "audit-result": "signed result",
    "detection": "signed result",
    "public-answer": "answer of the public page",
    "report": "report",
    "checkpoint": "checkpoint",
    "inclusion-proof": "inclusion proof",
    "consistency-proof": "consistency proof",
}
_HEADINGS = {
    "resaved": "This is a copy that was saved again, not the signed file itself",
    "revoked": "This file was signed with a key that has since been revoked",
    "incomplete": "Another file is needed to verify this one",
    "unsigned": "This file has no signature to verify",
    "unreadable": "This file could not be opened",
    "mismatched": "This report and this signature do not match",
    "unknown_key": "This file was not signed here",
    "altered": "Do not rely on this file",
}
_VERDICTS = {"passage_match": "Only a lead", "unregistered": "Watermarked, but no record fits"}


def heading(check: FileCheck) -> str:
    """The first line of the answer for a file."""
    if check.status != "genuine" or check.verified is None:
        return _HEADINGS[check.status]
    name = check.verified.statement["type"].removeprefix("bimark.").rpartition(".")[0]
    genuine = f"This {_KINDS.get(name, 'signed statement')} is genuine"
    if check.about_another_file:
        return f"{genuine}, but is about another file"
    return f"{genuine}, but {limit}" if (limit := coverage_caveat(check)) else genuine


def coverage_caveat(check: FileCheck) -> str | None:
    """What a first line must add, so that a part's result does not pass for its file's."""
    covers, part, _ = check.coverage
    if covers == "unknown":
        return "may cover only a part of the file"
    return f"covers only {part} of the file" if part else None


def facts(check: FileCheck, keys: PublicKeys) -> list[Fact]:
    """What was signed, as titles and values. A file from an earlier release may lack any."""
    if check.verified is None or check.status == "revoked":
        return []
    statement, (covers, part, _) = check.verified.statement, check.coverage
    result, content = statement.get("result", {}), statement.get("content", {})
    scope, issued = statement.get("scope", {}), statement.get("issued_at")
    is_part = covers in ("part", "unknown")
    verdict = result.get("verdict", result.get("answer"))
    if verdict == "ours" and result.get("standing") not in (None, "attributed"):
        verdict = "passage_match"
    found: list[Fact] = [
        ("Issued", issued and datetime.fromisoformat(issued)),
        ("Detector", statement.get("detector", {}).get("id")),
        ("Ledger", statement.get("ledger", statement.get("size"))),
        ("Text SHA-256", content.get("text_sha256")),
        ("Taken from the file" if is_part else "File SHA-256", content.get("file_sha256")),
        ("Signature", statement.get("result_signature")),
        (
            f"Verdict on {part or 'that text'} only" if is_part else "Verdict",
            verdict and _VERDICTS.get(verdict, verdict.replace("_", " ").capitalize()),
        ),
        ("Meaning", result.get("meaning")),
        *_reading_facts(result.get("reading")),
    ]
    limits = result.get("filters", scope)
    for title, name in (("Only the model", "model_id"), ("Only the user", "user")):
        found.append((title, limits.get(name)))
    found += [("Only from", limits.get("since")), ("Only before", limits.get("until"))]
    if "old_checkpoint" in statement:
        for title, name in (("From", "old_checkpoint"), ("Grown to", "checkpoint")):
            signed = keys.verify(statement[name]).statement
            found.append((title, f"{signed['size']:,} entries at {signed['issued_at']}"))
    if "start" in statement:
        found.append(("In the ledger", _describe_proof(statement)))
    for match in result.get("matches", ()):
        found.append(("In the ledger", _describe_proof(statement["proofs"][match["record"]["id"]])))
        found += _match_facts(match)
    return [(title, value) for title, value in found if value is not None]


def _reading_facts(reading: dict[str, Any] | None) -> Iterator[Fact]:
    if reading:
        places = "; ".join(first_few(reading["read"], 8))
        yield "Read", f"{reading['words']:,} words" + (f" from {places}" if places else "")
        unread = [f"{entry['place']}. {entry['reason']}" for entry in reading["unread"]]
        yield from (("Not read", line) for line in first_few(unread, _UNREAD_LISTED))


def _match_facts(match: dict[str, Any]) -> Iterator[Fact]:
    bound, standing = match["false_match_bound"], match.get("standing")
    chance = "It has no bound." if bound is None else f"Chance of a false match: {odds(bound)}."
    yield "Standing", f"{_STANDINGS.get(standing, 'Only a lead')}. {chance}"
    yield "Where", "; ".join(match.get("places", ())) or None


def _describe_proof(proof: dict[str, Any]) -> str:
    start, user = proof["start"], proof["user"]
    who = "not disclosed" if user is None else user["id"] or "(anonymous)"
    line = f"{start['id']}, user {who}, {start['model_id']}, {start['created_at']}"
    if "imported_at" in start:
        return (
            f"{line}, as a log gave them. It was imported on {format_time(start['imported_at'])}."
        )
    return line
