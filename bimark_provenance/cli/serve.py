"""``bimark serve``."""

import logging
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bimark_provenance.cli import options, terminal
from bimark_provenance.errors import InputError


def _public_option(help: str, *names: str, min: int | None = None) -> Any:
    return Option(*names, help=help, min=min, rich_help_panel="The public page")


def serve(
    host: options.Host = "127.0.0.1",
    port: options.Port = 8750,
    max_mib: options.MaxMib = 25,
    rate: Annotated[
        int, Option(min=1, help="How many requests each token may make a minute.")
    ] = 60,
    max_requests: Annotated[int, Option(min=1, help="How many requests to work on at once.")] = 64,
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
        float, Option(min=0.001, max=24 * 365, help="How many hours a sign-in to the site lasts.")
    ] = 8,
    open_metrics: Annotated[
        bool, Option("--open-metrics", help="Serve /metrics without a token.")
    ] = False,
    trusted_proxy: Annotated[
        list[str] | None,
        Option(help="Believe X-Forwarded-For from this address or network. Repeatable."),
    ] = None,
    public_tenant: Annotated[
        list[str] | None,
        _public_option("Let anyone ask whether a text is from this tenant. Repeatable."),
    ] = None,
    public_name: Annotated[
        str | None, _public_option("Your organisation, for the page and its signed answers.")
    ] = None,
    public_prefix: Annotated[
        str | None,
        _public_option("The path that the public routes lie under. By default, /public."),
    ] = None,
    public_origin: Annotated[
        list[str] | None,
        _public_option("A site whose scripts may call the public API. Repeatable."),
    ] = None,
    public_files: Annotated[
        bool, _public_option("Let visitors upload files, which this host parses.", "--public-files")
    ] = False,
    public_only: Annotated[
        bool, _public_option("Serve only this page, health checks and metrics.", "--public-only")
    ] = False,
    public_rate: Annotated[
        int | None, _public_option("Checks a minute for each visitor. By default, 10.", min=1)
    ] = None,
    public_total_rate: Annotated[
        int | None, _public_option("Checks a minute for all visitors. By default, 120.", min=1)
    ] = None,
    public_excerpts: Annotated[
        int | None,
        _public_option(
            "How many different excerpts of one reply are confirmed a day, before "
            "whoever sends another is paused. By default, 10.",
            min=1,
        ),
    ] = None,
) -> None:
    """Run the web site and API for checking texts.

    It also records the replies of writers, which are apps that have a token instead of the keyring.
    """
    with options.requires_extra("serve"):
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
    provenance = options.open_provenance()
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
