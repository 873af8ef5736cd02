"""What a signed statement says, as labelled facts for the terminal and the site."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from bimark_provenance.documents.places import listed
from bimark_provenance.keys.signing import PublicKeys
from bimark_provenance.reports.pages import odds

Fact = tuple[str, Any]

_STANDINGS = {"attributed": "Attributed", None: "Matched"}
_UNREAD_LISTED = 20
_KINDS = {
    "exhibit": "exhibit",
    "audit-result": "signed result",
    "detection": "signed result",
    "report": "report",
    "checkpoint": "checkpoint",
    "inclusion-proof": "inclusion proof",
    "consistency-proof": "consistency proof",
}


def kind_of(statement: dict[str, Any]) -> str:
    """What a statement is, in words."""
    name = statement["type"].removeprefix("bimark.").rpartition(".")[0]
    return _KINDS.get(name, "signed statement")


def facts(statement: dict[str, Any], keys: PublicKeys) -> list[Fact]:
    """Earlier releases signed fewer members, so any of them may be missing."""
    result, content = statement.get("result", {}), statement.get("content", {})
    scope = statement.get("scope", {})
    found: list[Fact] = [
        ("Issued", statement.get("issued_at")),
        ("Detector", statement.get("detector", {}).get("id")),
        ("Ledger", statement.get("ledger", statement.get("size"))),
        ("Text SHA-256", content.get("text_sha256")),
        ("File SHA-256", content.get("file_sha256")),
        ("Signature", statement.get("result_signature")),
        ("Verdict", result.get("verdict", result.get("answer"))),
        ("Meaning", result.get("meaning")),
        *_reading(result.get("reading")),
    ]
    limits = result.get("filters", scope)
    for label, name in (("Only the model", "model_id"), ("Only the user", "user")):
        found.append((label, limits.get(name)))
    found += [("Only from", limits.get("since")), ("Only before", limits.get("until"))]
    if "old_checkpoint" in statement:
        for label, name in (("From", "old_checkpoint"), ("Grown to", "checkpoint")):
            signed = keys.verify(statement[name]).statement
            found.append((label, f"{signed['size']:,} entries at {signed['issued_at']}"))
    if "start" in statement:
        found.append(("In the ledger", _proven(statement)))
    for match in result.get("matches", ()):
        found.append(("In the ledger", _proven(statement["proofs"][match["record"]["id"]])))
        found += _match(match)
    return [(label, value) for label, value in found if value is not None]


def _reading(reading: dict[str, Any] | None) -> Iterator[Fact]:
    if reading:
        places = "; ".join(listed(reading["read"], 8))
        yield "Read", f"{reading['words']:,} words" + (f" from {places}" if places else "")
        unread = [f"{entry['place']}. {entry['reason']}" for entry in reading["unread"]]
        yield from (("Not read", line) for line in listed(unread, _UNREAD_LISTED))


def _match(match: dict[str, Any]) -> Iterator[Fact]:
    bound, standing = match["false_match_bound"], match.get("standing")
    chance = "It has no bound." if bound is None else f"Chance of a false match: {odds(bound)}."
    yield "Standing", f"{_STANDINGS.get(standing, 'Only a lead')}. {chance}"
    yield "Where", "; ".join(match.get("places", ())) or None


def _proven(proof: dict[str, Any]) -> str:
    start, user = proof["start"], proof["user"]
    who = "not disclosed" if user is None else user["id"] or "(anonymous)"
    return f"{start['id']}, user {who}, {start['model_id']}, {start['created_at']}"
