"""``bimark report``."""

from typing import Annotated, Literal, get_args

from typer import Option

from bimark_provenance.cli import options, terminal

Format = Literal["html", "csv", "json"]


def report(
    out: options.Out = None,
    format: Annotated[
        Format | None, Option(help="By default, from the file's name, or html.")
    ] = None,
    period: options.Period = None,
    since: options.Since = None,
    until: options.Until = None,
    time_zone: options.TimeZone = "UTC",
    model: options.ModelFilter = None,
    user: options.UserFilter = None,
    show_users: Annotated[
        bool, Option("--show-users", help="Show user ids, not pseudonyms.")
    ] = False,
    evaluations: options.Evaluations = None,
    check_ledger: Annotated[bool, Option(help="Verify the whole registry first.")] = True,
    tenant: options.Tenant = None,
) -> None:
    """Write a signed report on what was marked, what was not, and why."""
    where = options.record_filter(user, model, since, until, period, time_zone)
    suffix = out.suffix.lower().removeprefix(".") if out else ""
    chosen: Format = format or next((name for name in get_args(Format) if name == suffix), "html")
    made = options.opened(tenant).report(
        where,
        time_zone=time_zone,
        show_users=show_users,
        evaluations=evaluations or (),
        check_ledger=check_ledger,
    )
    if out is None:
        with terminal.output(None) as file:
            envelope = made.write(file, chosen)
        if chosen == "csv":
            terminal.say(f"Its signature, for a .jws file beside it: {envelope}", stderr=True)
        return
    with terminal.working("Writing the report"):
        made.save(out, chosen)
    signature = f"with its signature in {out}.jws" if chosen == "csv" else "signed"
    terminal.say(f"Wrote {out}, {signature}.")
