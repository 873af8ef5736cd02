"""``bimark tokens``, and ``bimark restored``, which revokes them all."""

from typing import Annotated, Literal

import typer
from typer import Argument, Option

from bimark_provenance.cli import options, terminal

tokens = typer.Typer(
    no_args_is_help=True, help="Access tokens for `bimark serve` and `bimark gateway`."
)


Role = Literal["detector", "auditor", "app", "monitor", "writer", "recorder"]


@tokens.command()
def create(
    name: Annotated[str, Argument(help="Who it is for. The event log shows this.")],
    role: Annotated[
        Role,
        Option(
            help="What it may do. A detector learns only whether a text is ours. An auditor also "
            "sees records. An app generates through the gateway. A monitor reads all tenants' "
            "metrics. A writer watermarks and records through the server. A recorder only records."
        ),
    ] = "detector",
    tenant: options.Tenant = None,
    expires: Annotated[
        str | None,
        Option(help="How long it works, such as 12h or 90d. By default it never expires."),
    ] = None,
) -> None:
    """Create a token. It is printed once, and only its hash is stored."""
    from bimark_provenance.base.periods import parse_lifetime

    provenance = options.open_provenance(tenant)
    expires_at = None if expires is None else parse_lifetime(expires)
    # Like a first generation, and unlike an audit, this may start a registry.
    if role in ("app", "writer", "recorder"):
        provenance.initialize()
    print(provenance.create_token(name, role, expires_at=expires_at))


@tokens.command("list")
def list_tokens(as_json: options.Json = False, tenant: options.Tenant = None) -> None:
    """Show the tenant's tokens."""
    found = [vars(token) for token in options.open_provenance(tenant).tokens()]
    if as_json:
        terminal.print_json(found)
    else:
        header = ("Token", "Tenant", "Name", "Role", "Created", "Revoked", "Expires")
        terminal.print_table(header, (list(token.values()) for token in found))


@tokens.command()
def revoke(
    token_id: Annotated[str, Argument(help="Its id, from `bimark tokens list`.")],
    tenant: options.Tenant = None,
) -> None:
    """Stop a token from working."""
    options.open_provenance(tenant).revoke_token(token_id.strip())
    terminal.say("Revoked.")


def restored(
    keep: Annotated[
        list[str] | None,
        Option("--keep-token", help="Keep the token with this id, if it was never revoked."),
    ] = None,
    yes: options.Yes = False,
) -> None:
    """Put a restored backup back into service.

    It logs the restore and revokes every tenant's tokens, since the backup does not know which
    of them were revoked after it was made.
    """
    provenance = options.open_provenance()
    provenance.check()
    terminal.confirm("Revoke the access tokens of every tenant? They must be issued again.", yes)
    if revoked := provenance.restored([token_id.strip() for token_id in keep or ()]):
        rows = ((token.id, token.tenant, token.name, token.role) for token in revoked)
        terminal.print_table(("Revoked token", "Tenant", "Name", "Role"), rows)
    terminal.say(f"Logged the restore, and revoked {len(revoked):,} token(s).")
    terminal.say("Now repeat any erasure and any legal hold from after the backup.")
