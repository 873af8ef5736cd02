"""``bimark verify``, ``seal``, ``prove`` and ``events``."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from bimark_provenance.cli import options, terminal
from bimark_provenance.errors import InputError, KeyringError, SignatureError

if TYPE_CHECKING:
    from bimark_provenance.keys.signing import PublicKeys
    from bimark_provenance.reports.verification.file_check import FileCheck

_SMALL_FILE = 2**20
#: These statuses are no sign that anything is wrong with a file.
_HARMLESS = ("resaved", "incomplete", "unsigned", "unreadable")


def verify(
    files: Annotated[
        list[Path] | None,
        Argument(help="Reports, exhibits, results, proofs or checkpoints. Else the registry."),
    ] = None,
    public_key: Annotated[
        Path | None, Option(help="The output of `bimark keys public`. Nothing else is then needed.")
    ] = None,
    checkpoint: Annotated[
        list[Path] | None,
        Option(help="A checkpoint that the registry, or a consistency proof, must extend."),
    ] = None,
    original: Annotated[
        list[Path] | None, Option(help="A file that an exhibit or a result must be about.")
    ] = None,
    as_json: options.Json = False,
    only_new: Annotated[
        bool, Option("--only-new", help="Check only what was written since the --checkpoint.")
    ] = False,
) -> None:
    """Check the registry, or signed files. Exits 1 if a check fails."""
    checkpoints = list(checkpoint or ())
    if public_key and not files:
        raise InputError("--public-key checks a FILE. Checking the registry takes its keyring.")
    if original and not files:
        raise InputError("--original is compared with an exhibit or a signed result. Name one.")
    if checkpoints and len(files or ()) > 1:
        raise InputError("--checkpoint is compared with the registry, or with one FILE.")
    try:
        if files:
            ok = _verify_files(files, original or [], public_key, checkpoints, as_json, only_new)
        else:
            ok = _verify_registry(checkpoints, as_json, only_new)
    except SignatureError as error:
        ok = False
        if as_json:
            terminal.print_json({"ok": False, "error": str(error)})
        else:
            terminal.say(f"FAILED: {files[0] if files else 'a checkpoint'}: {error}", "bold red")
    if not ok:
        raise typer.Exit(terminal.FAILED_CHECK)


def seal(out: options.Out = None) -> None:
    """Seal the ledger now, and print its signed checkpoint to keep somewhere else."""
    envelope = options.open_provenance().seal()
    if envelope is None:
        raise InputError("The ledger is empty. Run `bimark init` first.")
    with terminal.output(out, "jws") as file:
        file.write(f"{envelope}\n".encode())


def prove(
    record_id: Annotated[str | None, Argument(help="The record.")] = None,
    out: options.Out = None,
    tenant: options.Tenant = None,
    checkpoint: Annotated[
        Path | None, Option(help="Instead, prove that the ledger has only grown since this one.")
    ] = None,
) -> None:
    """Print a record's inclusion proof, which names its user, or a consistency proof."""
    provenance = options.open_provenance(tenant)
    if record_id is not None and checkpoint is None:
        proof = provenance.prove(record_id)
        options.log_access(provenance, "proof", records=[proof["start"]["id"]])
    elif checkpoint is not None and record_id is None:
        try:
            proof = provenance.prove_consistency(_envelope(checkpoint))
        except SignatureError as error:
            terminal.say(f"FAILED: {checkpoint}: {error}", "bold red", stderr=True)
            raise typer.Exit(terminal.FAILED_CHECK) from None
    else:
        raise InputError("Give either a record's id or a --checkpoint.")
    with terminal.output(out, "json") as file:
        file.write(json.dumps(proof, indent=2).encode() + b"\n")


def events(as_json: options.Json = False, tenant: options.Tenant = None) -> None:
    """List who audited, read, erased, purged or changed keys, oldest first."""
    for event in options.open_provenance(tenant).events():
        if as_json:
            terminal.print_json(event.to_dict(), one_line=True)
        else:
            details = json.dumps(event.details) if event.intact else "ALTERED"
            when = event.to_dict()["created_at"]
            print(terminal.escape_controls(f"{when}  {event.kind}  {event.actor}  {details}"))


def _public_keys(path: Path | None) -> PublicKeys:
    from bimark_provenance.keys.signing import PublicKeys

    if path is not None:
        return PublicKeys.parse(_small_text(path))
    provenance = options.open_provenance()
    if not provenance.keyring_store.exists():
        raise KeyringError("There is no keyring here. Give the signer's keys with --public-key.")
    return provenance.public_keys()


def _envelope(path: Path) -> str:
    return "".join(_small_text(path).split())  # Mail may have wrapped it.


def _small_text(path: Path) -> str:
    from bimark_provenance.documents.decoding import decode
    from bimark_provenance.documents.reader import read_bytes

    try:
        return decode(read_bytes(path, _SMALL_FILE)).text
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _verify_registry(checkpoints: list[Path], as_json: bool, only_new: bool) -> bool:
    from bimark_provenance.reports.formatting import counted

    envelopes = [_envelope(path) for path in checkpoints]
    with terminal.progress() as bars:
        task = bars.add_task("Checking records", total=None)
        found = options.open_provenance().verify(
            envelopes, progress=lambda rows: bars.advance(task, rows), only_new=only_new
        )
    if as_json:
        terminal.print_json({"ok": found.ok} | asdict(found))
        return found.ok
    for problem in found.problems:
        whose = f" (tenant {', '.join(problem.tenants)})" if problem.tenants else ""
        terminal.say(f"{problem.kind}: {problem.subject}: {problem.detail}{whose}", "red")
    covered = (
        f"Checked {counted(found.records, 'record')} and {counted(found.events, 'event')} against "
        f"{found.sealed:,} sealed and {found.unsealed:,} queued ledger entries."
    )
    verdict = "OK." if found.ok else f"FAILED: {counted(found.problem_count, 'problem')}."
    terminal.say(f"{verdict} {covered}", "bold green" if found.ok else "bold red")
    if found.trusted:
        terminal.say(f"The first {found.trusted:,} entries and their records were not read again.")
    if found.ok and not checkpoints:
        terminal.say("To rule out a rollback too, pass a --checkpoint that was kept elsewhere.")
    return found.ok


def _verify_files(
    files: list[Path],
    originals: list[Path],
    public_key: Path | None,
    checkpoints: list[Path],
    as_json: bool,
    only_new: bool,
) -> bool:
    """Check the files, and then the registry against any checkpoint that they do not settle."""
    from bimark_provenance.registry.ledger import CHECKPOINT
    from bimark_provenance.registry.ledger.consistency import CONSISTENCY_PROOF
    from bimark_provenance.reports.verification import check_start

    keys = _public_keys(public_key)
    checks = _check_files(files, originals, keys)
    ok = all(check.ok for check in checks)
    signed = checks[0].verified if ok and len(checks) == 1 else None
    kind = signed.statement["type"] if signed else None

    for_registry = list(checkpoints)
    if signed and kind and (public_key or kind == CONSISTENCY_PROOF):
        for path in checkpoints:
            check_start(signed, keys, _envelope(path))
        for_registry = []
    if kind == CHECKPOINT and not public_key:
        for_registry.append(files[0])
    else:
        _show_checks(checks, keys, as_json, len(files) > 1)
    if kind == CONSISTENCY_PROOF and not checkpoints and not as_json:
        terminal.say("Pass the --checkpoint that you kept, to be sure it starts there.")
    return _verify_registry(for_registry, as_json, only_new) if ok and for_registry else ok


def _check_files(files: list[Path], originals: list[Path], keys: PublicKeys) -> list[FileCheck]:
    from bimark_provenance.reports.verification import verify_files

    checks = verify_files(files, keys, originals=originals)
    others = [check for check in checks if Path(check.name) not in originals]
    uncompared = len(others) < len(checks) and not any(check.originals for check in checks)
    if uncompared and others and all(check.ok for check in others):
        raise InputError("Only an exhibit or a signed result has an original to compare it with.")
    return checks


def _show_checks(checks: list[FileCheck], keys: PublicKeys, as_json: bool, several: bool) -> None:
    if as_json:
        failed = next((check for check in checks if not check.ok), None)
        answer: dict[str, object] = {} if several else (failed or checks[0]).to_dict()
        answer["ok"] = failed is None
        if failed is not None:
            reasons = [it.message for it in failed.originals if it.relation == "different"]
            answer["error"] = reasons[0] if failed.status == "genuine" else failed.message
        if several or len(checks) > 1:
            answer["files"] = [check.to_dict() for check in checks]
        terminal.print_json(answer)
        return
    for check in checks:
        _show_check(check, keys, named=several or len(checks) > 1)


def _show_check(check: FileCheck, keys: PublicKeys, named: bool) -> None:
    from bimark_provenance.reports.formatting import escape_invisible
    from bimark_provenance.reports.verification.display import coverage_caveat, facts, heading

    name = escape_invisible(check.name)
    if check.ok and check.verified:
        limit, is_compared = coverage_caveat(check), bool(check.originals)
        about = f", but {limit}" if limit else ", and is about the original" if is_compared else ""
        if not limit and any(original.resaved for original in check.originals):
            about += " as it was before it was saved again"
        signed = f"This {check.verified.statement['type']} was signed with key"
        line = f"OK. {f'{name}: ' * named}{signed} {check.verified.key_id}{about}."
        terminal.say(line, "bold yellow" if limit else "bold green")
    elif check.status in _HARMLESS:
        terminal.say(f"NOT VERIFIED: {name}: {check.message}", "bold yellow")
    else:
        why = f"{heading(check)}." if check.status == "genuine" else check.message
        terminal.say(f"FAILED: {name}: {why}", "bold red")
    lines = [check.coverage.caution, *(original.message for original in check.originals)]
    lines += [f"Its signature is in {it}." for it in check.signatures if named]
    for line in filter(None, lines):
        terminal.say(escape_invisible(line))
    if check.ok:
        terminal.print_table(None, facts(check, keys))
