"""``bimark keys``."""

import json
from pathlib import Path
from typing import Annotated

import typer

from bimark_provenance.base.file_names import warn_if_misnamed
from bimark_provenance.cli import options, terminal
from bimark_provenance.errors import InputError

keys = typer.Typer(no_args_is_help=True, help="List, rotate, revoke, protect and back up keys.")

_AFTERWARDS = "Back up the keyring, and pass it on to other hosts and to any vLLM server."


@keys.command("list")
def list_keys(as_json: options.Json = False) -> None:
    """Show each key's id and history, never its secret."""
    history = options.open_provenance().keys()
    if as_json:
        terminal.print_json([vars(key) for key in history])
    else:
        terminal.print_table(
            ("Key", "State", "Created", "Revoked"), (list(vars(k).values()) for k in history)
        )


@keys.command()
def rotate(yes: options.Yes = False) -> None:
    """Add a key for new text. Older text stays attributable, so this does not ask."""
    terminal.say(f"Key {options.open_provenance().rotate_key()} is now active. {_AFTERWARDS}")


@keys.command()
def revoke(
    key_id: Annotated[str, typer.Argument(help="From `bimark keys list`.")],
    yes: options.Yes = False,
) -> None:
    """Flag a key as compromised. Its matches are still shown, with a warning."""
    terminal.confirm(
        f"Revoke key {key_id} for good? Access tokens issued under it stop working.", yes
    )
    active = options.open_provenance().revoke_key(key_id.strip())
    terminal.say(f"Key {key_id} is revoked, and {active} is active. {_AFTERWARDS}")


@keys.command()
def public(out: options.Out = None) -> None:
    """Print the public keys, which check signed files anywhere."""
    jwks = options.open_provenance().public_keys().jwks
    with terminal.output(out, "json") as file:
        file.write(json.dumps(jwks, indent=2).encode() + b"\n")


@keys.command()
def protect(
    remove: Annotated[bool, typer.Option("--remove", help="Store it unencrypted.")] = False,
    key_service: Annotated[
        str | None,
        typer.Option(metavar="URI", help="Such as vault://transit/bimark or aws-kms://KEY-ARN."),
    ] = None,
) -> None:
    """Encrypt the keyring under a key service's key, or a new passphrase, which it asks for."""
    if remove and key_service is not None:
        raise InputError("Give either --remove or --key-service.")
    store = options.open_provenance().keyring_store
    store.load()
    if key_service is not None:
        store.wrap(key_service.strip())
        terminal.say(f"The keyring is wrapped by {store.protection}, and opens only with that key.")
        return
    passphrase = (
        None
        if remove
        else typer.prompt("New passphrase", hide_input=True, confirmation_prompt=True)
    )
    store.protect(passphrase)
    terminal.say("The keyring is unencrypted." if remove else "Set BIMARK_PASSPHRASE from now on.")


@keys.command()
def backup(out: Annotated[Path, typer.Argument(help="A new file.", dir_okay=False)]) -> None:
    """Copy the keyring, with its protection. Restore it by copying it back."""
    if out.exists():
        raise InputError(
            f"{out} exists. An older backup may hold other keys, so choose a new name."
        )
    warn_if_misnamed(out, "json")
    options.open_provenance().keyring_store.backup(out)
    terminal.say(f"Wrote {out}. Keep it apart from the database's backups.")
