"""Find the signature that one file holds, and check it."""

from __future__ import annotations

import hashlib
import json
import re
from contextlib import suppress
from typing import Literal

from bimark_provenance.audit.signed import AUDIT_RESULT, verify_proofs
from bimark_provenance.errors import SignatureError
from bimark_provenance.keys.signing import PublicKeys, Verified
from bimark_provenance.registry.ledger.consistency import CONSISTENCY_PROOF, verify_consistency
from bimark_provenance.registry.records.proofs import PROOF, verify_proof
from bimark_provenance.reports.compliance.model import REPORT
from bimark_provenance.reports.results.exhibit import EXHIBIT, embedded_result
from bimark_provenance.reports.trailer import TAIL_BYTES, find_trailer
from bimark_provenance.reports.verification.submitted import SubmittedFile, earlier_forms

#: ``detached`` is the signature of another file, and alone vouches for nothing.
Form = Literal["intact", "resaved", "detached"]

CHANGED = "It was changed after it was signed."

# Base64 of a JSON object begins with "eyJ". Three short sentences must not pass for a signature.
_ENVELOPE = re.compile(r"eyJ[\w-]++\.|[^.]{20,200}\.eyJ[\w-]++\.[\w-]{86}\Z", re.ASCII)
_QUOTED_ENVELOPE = re.compile(r"(?<![\w-])eyJ[\w-]++\.[\w-]++\.[\w-]++", re.ASCII)
_SIGNATURE_ANYWHERE = re.compile(
    r'<!--\s*bimark-(?:signature|result)\s+([\w.-]+)|"signature":\s*"(eyJ[\w.-]*)'
)
_PROOF_TYPE = re.compile("|".join(re.escape(f'"{kind}"') for kind in (PROOF, CONSISTENCY_PROOF)))
_PROOF_MEMBERS = {
    PROOF: {"type", "start", "finish", "user", "position", "path", "checkpoint"},
    CONSISTENCY_PROOF: {"type", "old_checkpoint", "checkpoint", "path"},
}


class UnsignedError(SignatureError):
    """A file has no signature to check, which is no sign of a forgery."""


def check_signature(file: SubmittedFile, keys: PublicKeys) -> tuple[Verified, Form]:
    """What a file was signed to say, or ``SignatureError``."""
    if trailer := find_trailer(file.tail()):
        with suppress(_ChangedError):
            return _verify_page(keys, file, *trailer), "intact"
    text = file.text()
    if _ENVELOPE.match(envelope := "".join(text.split())):  # Mail may have wrapped it.
        verified = keys.verify(envelope)
        if verified.statement["type"] == AUDIT_RESULT:
            verify_proofs(keys, verified.statement)
        return verified, "detached" if "sha256" in verified.statement else "intact"
    if trailer or _has_page_signature(keys, text):
        return _verify_resaved_page(keys, file), "resaved"
    if proof := _verify_proof_text(keys, text):
        return proof, "intact"
    message = (
        "It lacks the signature of an exhibit, result, report or proof, so nothing in it is "
        "confirmed. If it looks like one of those, ask for the file as it was issued."
    )
    if quoted := _QUOTED_ENVELOPE.search(text):
        with suppress(SignatureError):
            if "result" in keys.verify(quoted[0]).statement:
                message += " It quotes a signed result, which begins with eyJ. Save that by itself."
    raise UnsignedError(message)


class _ChangedError(SignatureError):
    """The bytes before a trailer are not the ones that it signs."""


def _verify_page(
    keys: PublicKeys, file: SubmittedFile, envelope: str, trailer_bytes: int
) -> Verified:
    """A report or an exhibit, whose signature covers all that comes before it."""
    is_exhibit = keys.verify(envelope).statement["type"] == EXHIBIT
    verified, digest = keys.verify(envelope, EXHIBIT if is_exhibit else REPORT), hashlib.sha256()
    left, kept = file.size - trailer_bytes, []
    with file.open() as stream:
        while left > 0 and (chunk := stream.read(min(left, 2**20))):
            digest.update(chunk)
            left -= len(chunk)
            kept += [chunk] if is_exhibit else []
    if digest.hexdigest() != verified.statement["sha256"]:
        raise _ChangedError(CHANGED)
    if not is_exhibit:
        return verified
    inner = embedded_result(b"".join(kept))
    result = keys.verify(inner, AUDIT_RESULT)
    verify_proofs(keys, result.statement)
    signature = {"result_signature": inner.rpartition(".")[2]}
    return verified._replace(statement=result.statement | verified.statement | signature)


def _has_page_signature(keys: PublicKeys, text: str) -> bool:
    """Whether a text has a page's signature, although not as its last bytes."""
    if (found := _SIGNATURE_ANYWHERE.search(text)) is None:
        return False
    with suppress(SignatureError):
        return found[1] is not None or keys.verify(found[2]).statement["type"] == REPORT
    return f'"{REPORT}"' in text  # Other programs' JSON has signatures too.


def _verify_resaved_page(keys: PublicKeys, file: SubmittedFile) -> Verified:
    for form in earlier_forms(file.read()):
        if trailer := find_trailer(form[-TAIL_BYTES:] + b"\n"):
            with suppress(_ChangedError):
                return _verify_page(keys, SubmittedFile.of_bytes(file.name, form + b"\n"), *trailer)
    raise SignatureError(CHANGED)


def _verify_proof_text(keys: PublicKeys, text: str) -> Verified | None:
    if not _PROOF_TYPE.search(text):
        return None
    try:
        proof = json.loads(text)
        members = _PROOF_MEMBERS[proof["type"]]
    except json.JSONDecodeError as error:
        raise UnsignedError(f"This proof is not valid JSON: {error}.") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        return None
    is_inclusion = proof["type"] == PROOF
    newest = verify_proof(keys, proof) if is_inclusion else verify_consistency(keys, proof)[1]
    if proof.keys() - members:  # No signature covers them, and they could pose as a verdict.
        raise SignatureError("Something was added to this proof after it was made.")
    return keys.verify(newest.envelope)._replace(statement=proof)
