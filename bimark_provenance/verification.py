"""Check a signed file with only the public keys: a report, result, proof or checkpoint."""

from __future__ import annotations

import hashlib
import json
import os
import re
from pathlib import Path

from bimark_provenance.audit.signed import AUDIT_RESULT, verify_proofs
from bimark_provenance.documents.decoding import decode
from bimark_provenance.documents.limits import MAX_FILE_BYTES
from bimark_provenance.errors import InputError, SignatureError
from bimark_provenance.keys.signing import PublicKeys, Verified
from bimark_provenance.registry.consistency import CONSISTENCY_PROOF, verify_consistency
from bimark_provenance.registry.ledger import Checkpoint
from bimark_provenance.registry.proofs import PROOF, verify_proof
from bimark_provenance.reports.model import REPORT
from bimark_provenance.reports.trailer import find_trailer, sidecar

_TAIL_BYTES = 65536
_ENVELOPE = re.compile(r"[\w-]+\.[\w-]+\.[\w-]+", re.ASCII)
_PROOF_TYPE = re.compile("|".join(re.escape(f'"{kind}"') for kind in (PROOF, CONSISTENCY_PROOF)))


def verify_signed(
    path: str | os.PathLike[str], keys: PublicKeys, *, checkpoint: str | None = None
) -> Verified:
    """Return what a file was signed to say, or raise ``SignatureError``.

    Args:
        path: A report, a signed result, a proof or a checkpoint.
        keys: The signer's public keys.
        checkpoint: One that you kept. The file must then be a consistency proof from it.
    """
    verified = _verify_file(Path(path), keys)
    if checkpoint is not None:
        if verified.statement["type"] != CONSISTENCY_PROOF:
            raise InputError(
                "Only a consistency proof is checked against a checkpoint. "
                "`bimark prove --checkpoint` makes one."
            )
        try:
            kept = Checkpoint.open(keys, "".join(checkpoint.split()))
        except SignatureError as error:
            raise SignatureError(f"The checkpoint to compare it with is unsound. {error}") from None
        old = Checkpoint.open(keys, verified.statement["old_checkpoint"])
        if (kept.size, kept.root) != (old.size, old.root):
            raise SignatureError("It starts from another checkpoint than the one that was kept.")
    return verified


def _verify_file(path: Path, keys: PublicKeys) -> Verified:
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            file.seek(max(0, size - _TAIL_BYTES))
            trailer = find_trailer(file.read())
        if trailer is not None:
            return _report(keys, trailer[0], path, size - trailer[1])
        if sidecar(path).exists():
            return _report(keys, "".join(_text(sidecar(path)).split()), path, size)
        return _document(keys, path)
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.") from None


def _document(keys: PublicKeys, path: Path) -> Verified:
    text = _text(path)
    if _ENVELOPE.fullmatch(envelope := "".join(text.split())):  # Mail may have wrapped it.
        verified = keys.verify(envelope)
        if verified.statement["type"] == REPORT:  # Alone, it vouches for nothing.
            report = path.with_suffix("")
            return _report(keys, envelope, report, report.stat().st_size)
        if verified.statement["type"] == AUDIT_RESULT:
            verify_proofs(keys, verified.statement)
        return verified
    try:
        proof = json.loads(text)
        is_proof = proof["type"] in (PROOF, CONSISTENCY_PROOF)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        is_proof = False
        if isinstance(error, json.JSONDecodeError) and _PROOF_TYPE.search(text):
            raise SignatureError(f"This proof is not valid JSON: {error}.") from None
    if not is_proof:
        raise SignatureError(
            "It has no signature where one belongs. A report must be byte for byte as it was "
            f"written, and a CSV report needs {sidecar(path).name} beside it."
        )
    if proof["type"] == PROOF:
        newest = verify_proof(keys, proof)
    else:
        _, newest = verify_consistency(keys, proof)
    return keys.verify(newest.envelope)._replace(statement=proof)


def _report(keys: PublicKeys, envelope: str, path: Path, length: int) -> Verified:
    verified, digest = keys.verify(envelope, REPORT), hashlib.sha256()
    with path.open("rb") as file:
        while length > 0 and (chunk := file.read(min(length, 2**20))):
            digest.update(chunk)
            length -= len(chunk)
    if digest.hexdigest() != verified.statement["sha256"]:
        raise SignatureError("It was changed after it was signed.")
    return verified


def _text(path: Path) -> str:
    """A signed statement survives being saved again in another encoding."""
    try:
        return decode(path.read_bytes()).text if path.stat().st_size <= MAX_FILE_BYTES else ""
    except InputError:
        return ""
