"""``bimark report``."""

from typing import Annotated, Literal, get_args

from typer import Option

from bimark_provenance.cli import options, terminal
from bimark_provenance.errors import InputError

Format = Literal["html", "csv", "json"]


def report(
    out: options.Out = None,
    format: Annotated[
        Format | None, Option(help="The format. By default, what --out ends in, or html.")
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
    check_ledger: Annotated[bool, Option(help="Check all records for tampering first.")] = True,
    allow_empty: Annotated[
        bool, Option("--allow-empty", help="Write the report even if its filters select nothing.")
    ] = False,
    tenant: options.Tenant = None,
    rows: Annotated[
        Literal["outputs", "duties"],
        Option(help="Whether a CSV has a row for each reply or each legal duty."),
    ] = "outputs",
) -> None:
    """Write a signed report on what was watermarked, what was not, and why."""
    suffix = out.suffix.lower().removeprefix(".") if out else ""
    chosen: Format = format or next((name for name in get_args(Format) if name == suffix), "html")
    provenance = options.open_provenance(tenant)
    provenance.check()
    where = options.record_filter(user, model, since, until, period, time_zone, provenance)
    if not allow_empty:
        try:
            provenance.check_filter(where)
        except InputError as error:
            raise InputError(f"{error} To sign an empty report, pass --allow-empty.") from None
    signed_report = provenance.report(
        where,
        time_zone=time_zone,
        show_users=show_users,
        allow_empty=allow_empty,
        evaluations=evaluations or (),
        check_ledger=check_ledger,
    )
    if out is None:
        with terminal.output(None) as file:
            envelope = signed_report.write(file, chosen, rows=rows)
        if chosen == "csv":
            terminal.say(f"Its signature, for a .jws file beside it: {envelope}", stderr=True)
        return
    with terminal.spinner("Writing the report"):
        signed_report.save(out, chosen, rows=rows)
    signature = f"with its signature in {out}.jws" if chosen == "csv" else "signed"
    terminal.say(f"Wrote {out}, {signature}.")
