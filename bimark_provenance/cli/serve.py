"""``bimark serve``, ``tokens`` and ``restored``."""

import logging
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option

from bimark_provenance.cli import options, terminal
from bimark_provenance.errors import InputError

tokens = typer.Typer(no_args_is_help=True, help="Tokens for `bimark serve` and `bimark gateway`.")


Role = Literal["detector", "auditor", "app", "monitor", "writer", "recorder"]


def _public(help: str, *names: str, min: int | None = None) -> Any:
    return Option(*names, help=help, min=min, rich_help_panel="The public page")


def serve(
    host: options.Host = "127.0.0.1",
    port: options.Port = 8750,
    max_mib: options.MaxMib = 25,
    rate: Annotated[int, Option(min=1, help="Requests a minute for each token.")] = 60,
    max_requests: Annotated[int, Option(min=1, help="Requests worked on at once.")] = 64,
    client_timeout: options.ClientTimeout = 15,
    evaluations: options.Evaluations = None,
    assist: options.Assist = None,
    engine: options.Engine = "transformers",
    by_meaning: options.ByMeaning = False,
    sign_in: Annotated[
        Path | None,
        Option(exists=True, dir_okay=False, help="A TOML file that sets up OpenID Connect."),
    ] = None,
    session_hours: Annotated[
        float, Option(min=0.001, max=24 * 365, help="How long a sign-in to the site lasts.")
    ] = 8,
    open_metrics: Annotated[
        bool, Option("--open-metrics", help="Serve /metrics without a token.")
    ] = False,
    trusted_proxy: Annotated[
        list[str] | None,
        Option(help="An address or network whose X-Forwarded-For is believed. Repeatable."),
    ] = None,
    public_tenant: Annotated[
        list[str] | None, _public("Let anyone ask whether a text is this tenant's. Repeatable.")
    ] = None,
    public_name: Annotated[
        str | None, _public("Your organisation, for the page and its signed answers.")
    ] = None,
    public_prefix: Annotated[
        str | None, _public("The path that the public routes lie under. By default, /public.")
    ] = None,
    public_origin: Annotated[
        list[str] | None, _public("A site whose scripts may call them. Repeatable.")
    ] = None,
    public_files: Annotated[
        bool, _public("Let visitors upload files, which this host parses.", "--public-files")
    ] = False,
    public_only: Annotated[
        bool, _public("Serve nothing else but health checks and metrics.", "--public-only")
    ] = False,
    public_rate: Annotated[
        int | None, _public("Checks a minute for each visitor. By default, 10.", min=1)
    ] = None,
    public_total_rate: Annotated[
        int | None, _public("Checks a minute for all visitors. By default, 120.", min=1)
    ] = None,
    public_excerpts: Annotated[
        int | None,
        _public("Different texts from one reply to confirm freely a day. By default, 10.", min=1),
    ] = None,
) -> None:
    """Run the detector's site and API, and record for writers."""
    with options.needing("serve"):
        from bimark_provenance.service import PublicPage, create_app
        from bimark_provenance.web import connections

        if sign_in is not None:
            import_module("bimark_provenance.service.site.oidc")

    settings: dict[str, Any] = {
        "name": public_name,
        "prefix": public_prefix,
        "origins": public_origin or None,
        "files": public_files or None,
        "only": public_only or None,
        "checks_per_minute": public_rate,
        "total_per_minute": public_total_rate,
        "excerpts_per_day": public_excerpts,
    }
    given = {name: value for name, value in settings.items() if value is not None}
    if given and not public_tenant:
        raise InputError("Name whom the public page answers for, as in --public-tenant default.")
    public = PublicPage(tenants=public_tenant, **given) if public_tenant else None
    provenance = options.opened()
    app = create_app(
        provenance,
        max_bytes=int(max_mib * 2**20),
        requests_per_minute=rate,
        max_requests=max_requests,
        evaluations=evaluations or (),
        assist=assist,
        engine=engine,
        by_meaning=by_meaning,
        sign_in_file=sign_in,
        session_hours=session_hours,
        open_metrics=open_metrics,
        public=public,
        trusted_proxies=trusted_proxy or (),
    )
    listener, url = connections.listen(host, port)
    terminal.say(f"Serving on {url}")
    if public:
        terminal.say(f"Anyone can check a text at {url}{public.prefix}/")
    if not public_only:
        terminal.say("Make a token with `bimark tokens create NAME --role auditor`.")
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("bimark_provenance.service").setLevel(logging.INFO)
    connections.server(app, client_timeout).run([listener])


def restored(
    keep: Annotated[
        list[str] | None,
        Option("--keep-token", help="The id of a token that you know was never revoked."),
    ] = None,
    yes: options.Yes = False,
) -> None:
    """Put a restored registry into service: log the restore, and revoke all tenants' tokens."""
    provenance = options.opened()
    provenance.check()
    terminal.confirm("Revoke the access tokens of every tenant? They must be issued again.", yes)
    if revoked := provenance.restored([token_id.strip() for token_id in keep or ()]):
        rows = ((token.id, token.tenant, token.name, token.role) for token in revoked)
        terminal.print_table(("Revoked token", "Tenant", "Name", "Role"), rows)
    terminal.say(f"Logged the restore, and revoked {len(revoked):,} token(s).")
    terminal.say("Now repeat any erasure and any legal hold from after the backup.")


@tokens.command()
def create(
    name: Annotated[str, Argument(help="Who it is for. The event log shows this.")],
    role: Annotated[
        Role,
        Option(
            help="A detector learns only whether text is ours; an auditor sees records; "
            "an app generates through the gateway; a monitor reads all tenants' metrics; "
            "a writer marks and records through the server; a recorder only records."
        ),
    ] = "detector",
    tenant: options.Tenant = None,
    expires: Annotated[
        str | None, Option(help="How long it works, such as 12h or 90d. By default, for good.")
    ] = None,
) -> None:
    """Issue a token. It is printed once, and only its hash is kept."""
    from bimark_provenance.base.periods import parse_lifetime

    provenance = options.opened(tenant)
    expires_at = None if expires is None else parse_lifetime(expires)
    # Like a first generation, and unlike an audit, this may start a registry.
    if role in ("app", "writer", "recorder"):
        provenance.initialize()
    print(provenance.create_token(name, role, expires_at=expires_at))


@tokens.command("list")
def list_tokens(as_json: options.Json = False, tenant: options.Tenant = None) -> None:
    """Show the tenant's tokens."""
    found = [vars(token) for token in options.opened(tenant).tokens()]
    if as_json:
        terminal.print_json(found)
    else:
        header = ("Token", "Tenant", "Name", "Role", "Created", "Revoked", "Expires")
        terminal.print_table(header, (list(token.values()) for token in found))


@tokens.command()
def revoke(
    token_id: Annotated[str, Argument(help="From `bimark tokens list`.")],
    tenant: options.Tenant = None,
) -> None:
    """Stop a token from working."""
    options.opened(tenant).revoke_token(token_id.strip())
    terminal.say("Revoked.")
