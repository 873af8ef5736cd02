"""``bimark doctor``."""

import warnings

import typer

from bimark_provenance.cli import options, terminal


def doctor(as_json: options.Json = False) -> None:
    """Check the keyring, the database, sealing, probes and indexes. Exits 1 on a problem."""
    from bimark_provenance.keys.store import KeyringPermissionsWarning

    # That warning is one of the findings.
    with warnings.catch_warnings(action="ignore", category=KeyringPermissionsWarning):
        found = options.open_provenance().diagnose()
    ok = all(it.state != "problem" for it in found)
    if as_json:
        terminal.print_json({"ok": ok, "findings": [it._asdict() for it in found]})
    else:
        rows = ((it.part, it.state, f"{it.found} {it.remedy}".strip()) for it in found)
        terminal.print_table(("Part", "State", "Finding"), rows)
    if not ok:
        raise typer.Exit(terminal.FAILED_CHECK)
