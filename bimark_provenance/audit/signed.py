"""Signed audit results: a JWS whose payload is the result, with each record's inclusion proof."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from bimark_provenance.audit.result import AuditResult, Verdict
from bimark_provenance.base.canonical import timestamp
from bimark_provenance.errors import SignatureError
from bimark_provenance.keys import Keyring
from bimark_provenance.keys.signing import PublicKeys, sign
from bimark_provenance.registry.records.proofs import inclusion_proofs, verify_proof
from bimark_provenance.registry.registry import Registry
from bimark_provenance.version import VERSION

AUDIT_RESULT = "bimark.audit-result.v1"
DETECTION = "bimark.detection.v1"

_ANSWERS: dict[Verdict, str] = {
    "attributed": "ours",
    "unregistered": "ours",
    "passage_match": "ours",
    "inconclusive": "inconclusive",
    "no_evidence": "no_evidence",
}
_ONLY_A_LEAD = "Our AI system once wrote some of the same words."
_ANSWER_MEANINGS = {
    "ours": "This text contains output from our AI system.",
    "inconclusive": "There is too little evidence to say. A longer, unedited text may help.",
    "no_evidence": "Nothing ties this text to our AI system. That does not mean a person wrote it.",
}


def detector_id(keyring: Keyring) -> str:
    """Names this deployment. It stays the same through key rotation."""
    return f"urn:bimark:{keyring.keys[0].id}"


def detector(keyring: Keyring) -> dict[str, str]:
    """The ``detector`` member of a signed answer."""
    return {"id": detector_id(keyring), "software": f"bimark-provenance {VERSION}"}


def detection(result: AuditResult) -> dict[str, Any]:
    """Only whether the text is ours. Identities, spans and scores would all help a forger."""
    if result.matches and all(match.only_similar for match in result.matches):
        result = replace(result, verdict="inconclusive", matches=[])
    answer = _ANSWERS[result.verdict]
    meaning = _ANSWER_MEANINGS[answer]
    if result.verdict == "passage_match" and result.matches:
        meaning = f"{_ONLY_A_LEAD} {result.matches[0].explanation}"
    elif answer == "inconclusive" and result.partly_read:
        meaning = result.meaning
    return {
        "answer": answer,
        "meaning": meaning,
        "technique": result.technique,
        "standing": result.standing,
    } | ({"labels": [label.to_dict() for label in result.labels]} if result.labels else {})


def sign_result(
    registry: Registry, result: AuditResult, detection_only: bool, file_sha256: str | None
) -> str:
    """A JWS of the result and its records' proofs, or of only its :func:`detection`."""
    keyring = registry.deployment.for_reading()
    file_sha256 = file_sha256 or result.file_sha256
    statement: dict[str, Any] = {
        "detector": detector(keyring),
        "issued_at": timestamp(result.audited_at),
        "content": {
            "text_sha256": result.text_sha256,
            "file_sha256": file_sha256,
            "part": _part(result, file_sha256),
        },
    }
    if detection_only:
        answer = detection(result)
        if result.reading and (file_sha256 or result.partly_read):
            answer["reading"] = result.reading.to_dict()
        return sign(keyring.active, statement | {"type": DETECTION, "result": answer})
    statement |= {
        "type": AUDIT_RESULT,
        "tenant": registry.tenant,
        # A signed result is handed around, and no erasure could reach a reply's words in it.
        "result": result.to_dict(recorded_wording=False),
        "proofs": inclusion_proofs(registry, [match.record.id for match in result.matches]),
    }
    return sign(keyring.active, statement)


def _part(result: AuditResult, file_sha256: str | None) -> str | None:
    """How much of the file was audited, unless it was all of it."""
    if file_sha256 != result.file_sha256:  # The caller named a file that the audit never saw.
        return "an extract"
    return result.reading.part if result.reading else None


def verify_proofs(keys: PublicKeys, signed: dict[str, Any]) -> None:
    """Check that every record which a signed audit result names is the one in the ledger."""
    for match in signed["result"]["matches"]:
        record = match["record"]
        proof = signed["proofs"].get(record["id"], {})
        verify_proof(keys, proof)
        proven = proof["start"] | {"user_id": proof["user"] and proof["user"]["id"]}
        if any(
            record[name] != proven[name] for name in ("id", "user_id", "model_id", "created_at")
        ):
            raise SignatureError(f"Record {record['id']} differs from its inclusion proof.")
