"""Verify a set of files: each by itself, CSV reports with signatures, results with originals."""

from __future__ import annotations

import codecs
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bimark_provenance.documents.limits import MAX_EXPANDED_BYTES
from bimark_provenance.errors import InputError, SignatureError, UnknownKeyError
from bimark_provenance.keys.signing import PublicKeys, Verified
from bimark_provenance.registry.ledger import Checkpoint
from bimark_provenance.registry.ledger.consistency import CONSISTENCY_PROOF
from bimark_provenance.reports.compliance.model import REPORT, Duty
from bimark_provenance.reports.trailer import find_trailer, sidecar
from bimark_provenance.reports.verification.file_check import FileCheck, VerifiedFile
from bimark_provenance.reports.verification.originals import audited_hashes, with_originals
from bimark_provenance.reports.verification.signatures import (
    CHANGED,
    Form,
    UnsignedError,
    check_signature,
)
from bimark_provenance.reports.verification.submitted import (
    RESAVED,
    SubmittedFile,
    unpack_report_archive,
)

Paths = Iterable[str | os.PathLike[str]]
_Checks = dict[SubmittedFile, FileCheck]
_Signatures = dict[SubmittedFile, Verified]

_UNKNOWN_KEY = (
    "It names a signing key that is not among the public keys. Another deployment made it, it is "
    "forged, or the public keys are from before a rotation."
)
_RESAVED = f"It differs from the file that was signed, but only in {RESAVED}."
_LACKS_REPORT = "It is the signature of a report, without the report. Give both files together."
_LACKS_FILE = "It is only the signature from an exhibit or a label, without the rest of that file."
_LACKS_SIGNATURE = (
    "A CSV report is signed by a second file, whose name ends in .jws. Give both files together, "
    "or the zip archive that they came in."
)
_OTHER_REPORT = "It was changed after it was signed, or the signature is that of another report."
_FAILED_STATUSES = ("altered", "unknown_key")
_CSV_HEADERS = (b"record_id,created_at_utc,", ",".join(Duty.model_fields).encode())


def verify_signed(
    path: str | os.PathLike[str], keys: PublicKeys, *, checkpoint: str | None = None
) -> VerifiedFile:
    """Return what a file was signed to say, or raise ``SignatureError``.

    A result can be about one row of a file, so read ``covers`` before you clear the file.

    Args:
        path: A report, an exhibit, a signed result, a proof or a checkpoint.
        keys: The signer's public keys.
        checkpoint: One that you kept. The file must then be a consistency proof from it.
    """
    checks = verify_files([path], keys)
    if checks[0].status == "incomplete" and Path(path).name.endswith(".csv.jws"):
        SubmittedFile.of_path(Path(path).with_suffix(""))  # This names the file that is missing.
    worst_first = sorted(checks, key=lambda check: check.status not in _FAILED_STATUSES)
    for check in worst_first:
        if check.status == "unknown_key":
            raise UnknownKeyError(check.message)
        if check.status not in ("genuine", "revoked"):  # The caller is given ``revoked_at``.
            raise SignatureError(check.message)
    if len(checks) > 1 or (verified := checks[0].verified) is None:
        raise InputError("It holds several signed files. Check them with verify_files.")
    if checkpoint is not None:
        check_start(verified, keys, checkpoint)
    return verified


def verify_files(paths: Paths, keys: PublicKeys, *, originals: Paths = ()) -> list[FileCheck]:
    """Say of each file whether it is genuine, and if not, why not.

    Args:
        paths: Signed files, and any files that results are about, in any order. The other half of
            a CSV report is found if it lies beside the one that is given.
        keys: The signer's public keys.
        originals: Files that some result must be about.
    """
    if isinstance(paths, str | os.PathLike) or isinstance(originals, str | os.PathLike):
        raise InputError("Give a list of paths, even for one file.")
    given = list(dict.fromkeys(map(Path, paths)))
    claimed = list(dict.fromkeys(map(Path, originals)))
    files = [SubmittedFile.of_path(path) for path in given]
    companions = [
        _companion_path(path, file, keys) for path, file in zip(given, files, strict=True)
    ]
    found = [path for path in companions if path and path not in (*given, *claimed)]
    files += [SubmittedFile.of_path(path) for path in found]
    files += [SubmittedFile.of_path(path, as_original=True) for path in claimed]
    return check_files(files, keys)


def check_files(files: list[SubmittedFile], keys: PublicKeys) -> list[FileCheck]:
    """As :func:`verify_files`. Each file has a check, or is named in another file's."""
    if not files:
        raise InputError("Choose the signed file.")
    detached: _Signatures = {}

    def check_one(file: SubmittedFile) -> FileCheck:
        try:
            verified, form = check_signature(file, keys)
        except UnsignedError as error:
            return FileCheck(file.name, "unsigned", str(error))
        except UnknownKeyError:
            return FileCheck(file.name, "unknown_key", _UNKNOWN_KEY)
        except SignatureError as error:
            return FileCheck(file.name, "altered", str(error))
        if form == "detached" and verified.statement["type"] == REPORT:
            detached[file] = verified
        return _signed_check(file, verified, form)

    # 1. Each file by itself.
    checks = {file: check_one(file) for file in files}
    # 2. The members of a report's zip archive, unless a result is about the archive.
    audited, room = audited_hashes(checks.values()), MAX_EXPANDED_BYTES
    for file in files:
        if checks[file].status != "unsigned" or (audited and file.sha256 in audited):
            continue
        try:
            members = unpack_report_archive(file, room)
        except InputError as error:
            checks[file] = FileCheck(file.name, "unreadable", str(error))
            continue
        if members:
            del checks[file]
            checks |= {member: check_one(member) for member in members}
            room -= sum(member.size for member in members)
    # 3. Each CSV report with its signature.
    by_name = {file.name: file for file in checks}
    _pair_by_hash(checks, detached)
    _pair_by_name(checks, detached, by_name)
    _explain_unpaired(checks, detached)
    # 4. Each result with the files that it is about.
    return with_originals(checks)


def check_start(verified: Verified, keys: PublicKeys, checkpoint: str) -> None:
    """Raise ``SignatureError`` unless a consistency proof starts from this checkpoint."""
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


def _signed_check(file: SubmittedFile, verified: Verified, form: Form) -> FileCheck:
    if form == "detached":
        lacks = _LACKS_REPORT if verified.statement["type"] == REPORT else _LACKS_FILE
        return FileCheck(file.name, "incomplete", lacks)
    check = FileCheck.genuine(file.name, VerifiedFile(*verified))
    if form == "resaved":
        check = replace(check, status="resaved", message=_RESAVED)
    if verified.revoked_at:  # Whoever took a key can sign anything with it, under any date.
        revoked = (
            f"key {verified.key_id} was revoked at {verified.revoked_at}. "
            "Ask for it to be issued again."
        )
        if form == "resaved":
            return FileCheck(file.name, "resaved", f"{_RESAVED} Also, {revoked}")
        return replace(check, status="revoked", message=f"Its signature holds, but {revoked}")
    return check


def _unsigned(checks: _Checks) -> list[SubmittedFile]:
    return [file for file, check in checks.items() if check.status == "unsigned"]


def _pair_by_hash(checks: _Checks, detached: _Signatures) -> None:
    """Give each report the signatures that sign its bytes. Browsers rename downloads."""
    hashes = {it: verified.statement["sha256"] for it, verified in detached.items()}
    for file in _unsigned(checks) if detached else ():
        exact = [it for it in detached if hashes[it] == file.sha256]
        if found := exact or [it for it in detached if hashes[it] in file.earlier_hashes]:
            check = _signed_check(file, detached[found[0]], "intact" if exact else "resaved")
            checks[file] = replace(check, signatures=tuple(it.name for it in found))
            for used in found:
                checks.pop(used, None)


def _pair_by_name(
    checks: _Checks, detached: _Signatures, by_name: Mapping[str, SubmittedFile]
) -> None:
    """Fail a report that does not fit the signature that is named after it."""
    for file in _unsigned(checks):
        if (signature := by_name.get(f"{file.name}.jws")) is None:
            continue
        failed = signature in checks and checks[signature].status in _FAILED_STATUSES
        if signature in detached:
            checks.pop(signature, None)
            checks[file] = FileCheck(file.name, "altered", CHANGED, signatures=(signature.name,))
        elif failed and _is_csv_report(file):
            check = checks.pop(signature)
            checks[file] = replace(check, name=file.name, signatures=(signature.name,))


def _explain_unpaired(checks: _Checks, detached: _Signatures) -> None:
    """Say of each remaining report that it lacks a signature, or fits none that is left."""
    spare = [it for it in detached if it in checks]
    names = tuple(it.name for it in spare)
    reports = list(filter(_is_csv_report, _unsigned(checks)))
    for file in reports:
        if spare:
            checks[file] = FileCheck(file.name, "mismatched", _OTHER_REPORT, signatures=names)
        else:
            checks[file] = FileCheck(file.name, "incomplete", _LACKS_SIGNATURE)
    for used in spare if reports else ():
        del checks[used]


def _is_csv_report(file: SubmittedFile) -> bool:
    """A spreadsheet can change the quotation marks and the delimiter when it saves one again."""
    with file.open() as stream:
        start = stream.read(1024).removeprefix(codecs.BOM_UTF8)
    return start.replace(b'"', b"").replace(b";", b",").startswith(_CSV_HEADERS)


def _companion_path(path: Path, file: SubmittedFile, keys: PublicKeys) -> Path | None:
    """The CSV report beside a signature, or the signature beside a CSV report."""
    if find_trailer(file.tail()):
        return None
    if (report := path.with_suffix("")) != path and report.is_file():
        with suppress(SignatureError):
            if check_signature(file, keys)[0].statement["type"] == REPORT:
                return report
    if not sidecar(path).is_file():
        return None
    with suppress(SignatureError):  # A signed result can have that name too.
        verified, _ = check_signature(SubmittedFile.of_path(sidecar(path)), keys)
        return sidecar(path) if verified.statement["type"] == REPORT else None
    return sidecar(path) if _is_csv_report(file) else None
