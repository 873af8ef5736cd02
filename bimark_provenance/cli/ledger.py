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
    from bimark_provenance.keys.signing import PublicKeys, Verified

_SMALL_FILE = 2**20


def verify(
    file: Annotated[
        Path | None,
        Argument(help="A report, exhibit, result, proof or checkpoint. Else the registry."),
    ] = None,
    public_key: Annotated[
        Path | None, Option(help="The output of `bimark keys public`. Nothing else is then needed.")
    ] = None,
    checkpoint: Annotated[
        list[Path] | None,
        Option(help="A checkpoint that the registry, or a consistency proof, must extend."),
    ] = None,
    original: Annotated[
        Path | None, Option(help="The file that an exhibit or a result must be about.")
    ] = None,
    as_json: options.Json = False,
    only_new: Annotated[
        bool, Option("--only-new", help="Check only what was written since the --checkpoint.")
    ] = False,
) -> None:
    """Check the registry, or a signed file. Exits 1 if a check fails."""
    from bimark_provenance.registry.ledger import CHECKPOINT
    from bimark_provenance.registry.ledger.consistency import CONSISTENCY_PROOF
    from bimark_provenance.reports.verification import check_original, verify_signed

    checkpoints = list(checkpoint or ())
    if public_key and file is None:
        raise InputError("--public-key checks one FILE. Checking the registry takes its keyring.")
    if original and file is None:
        raise InputError("--original is compared with an exhibit or a signed result. Name one.")
    try:
        if file is not None:
            keys = _public_keys(public_key)
            verified = verify_signed(file, keys)
            kind = verified.statement["type"]
            if original:
                check_original(verified, _original(original))
            if public_key or kind == CONSISTENCY_PROOF:
                for path in checkpoints:
                    verify_signed(file, keys, checkpoint=_envelope(path))
                _show_signed(verified, keys, as_json, original is not None)
                if kind == CONSISTENCY_PROOF and not checkpoints and not as_json:
                    terminal.say("Pass the --checkpoint that you kept, to be sure it starts there.")
                return
            if kind == CHECKPOINT:
                checkpoints.append(file)
            else:
                _show_signed(verified, keys, as_json, original is not None)
                if not checkpoints:
                    return
        ok = _verify_registry([_envelope(path) for path in checkpoints], as_json, only_new)
    except SignatureError as error:
        ok = False
        if as_json:
            terminal.print_json({"ok": False, "error": str(error)})
        else:
            terminal.say(f"FAILED: {file or 'a checkpoint'}: {error}", "bold red")
    if not ok:
        raise typer.Exit(terminal.FAILED_CHECK)


def seal(out: options.Out = None) -> None:
    """Seal the ledger now, and print its signed checkpoint to keep somewhere else."""
    envelope = options.opened().seal()
    if envelope is None:
        raise InputError("The ledger is empty. Run `bimark init` first.")
    with terminal.output(out) as file:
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
    provenance = options.opened(tenant)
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
    with terminal.output(out) as file:
        file.write(json.dumps(proof, indent=2).encode() + b"\n")


def events(as_json: options.Json = False, tenant: options.Tenant = None) -> None:
    """List who audited, read, erased, purged or changed keys, oldest first."""
    for event in options.opened(tenant).events():
        if as_json:
            terminal.print_json(event.to_dict(), one_line=True)
        else:
            details = json.dumps(event.details) if event.intact else "ALTERED"
            print(
                terminal.inert(
                    f"{event.to_dict()['created_at']}  {event.kind}  {event.actor}  {details}"
                )
            )


def _public_keys(path: Path | None) -> PublicKeys:
    from bimark_provenance.keys.signing import PublicKeys

    if path is not None:
        return PublicKeys.parse(_small_text(path))
    provenance = options.opened()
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


def _verify_registry(checkpoints: list[str], as_json: bool, only_new: bool) -> bool:
    from bimark_provenance.reports.findings import counted

    with terminal.progress() as bars:
        task = bars.add_task("Checking records", total=None)
        found = options.opened().verify(
            checkpoints, progress=lambda rows: bars.advance(task, rows), only_new=only_new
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


def _show_signed(verified: Verified, keys: PublicKeys, as_json: bool, original: bool) -> None:
    from bimark_provenance.reports.statements import facts
    from bimark_provenance.reports.verification import refuse_revoked

    refuse_revoked(verified)
    statement = verified.statement
    if as_json:
        terminal.print_json({"ok": True, "key_id": verified.key_id, "statement": statement})
        return
    about = ", and is about the original" if original else ""
    terminal.say(
        f"OK. This {statement['type']} was signed with key {verified.key_id}{about}.", "bold green"
    )
    terminal.print_table(None, facts(statement, keys))


def _original(path: Path) -> bytes:
    from bimark_provenance.documents.limits import MAX_BATCH_BYTES
    from bimark_provenance.documents.reader import read_bytes

    try:
        return read_bytes(path, MAX_BATCH_BYTES)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
