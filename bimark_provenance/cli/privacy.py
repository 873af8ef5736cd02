"""``bimark keep``, ``export``, ``erase``, ``purge`` and ``holds``."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from typer import Argument, Option

from bimark_provenance.cli import options, terminal
from bimark_provenance.cli.records import write_records
from bimark_provenance.errors import InputError, OtherTenantsWarning

if TYPE_CHECKING:
    from bimark_provenance.provenance import Provenance

User = Annotated[str, Option("--user", help="The user id, exactly as it was recorded.")]
AllTenants = Annotated[bool, Option("--all-tenants", help="Cover every tenant.")]

holds = typer.Typer(no_args_is_help=True, help="Legal holds, which stop purging and erasure.")


def keep(
    what: Annotated[
        Literal["wording", "draws", "nothing"] | None,
        Argument(help="Leave it out to see the setting."),
    ] = None,
) -> None:
    """Show or change what the registry keeps of each new reply, for all tenants."""
    from bimark_provenance.registry.keeping import KEEP_MEANINGS

    provenance = options.open_provenance()
    if what is not None:
        provenance.set_keep(what)
    terminal.say(f"{(kept := provenance.keeps())}: {KEEP_MEANINGS[kept]}")
    if what is not None:
        terminal.say("The change is logged. Existing records stay as they are.")
    for name in ("BIMARK_KEEP", "BIMARK_FINGERPRINTS"):
        if os.environ.get(name):
            terminal.say(f"{name} is set here, and overrides this wherever it is set.", "yellow")


def export(
    user: User,
    out: options.Out = None,
    tenant: options.Tenant = None,
    all_tenants: AllTenants = False,
    format: Annotated[
        Literal["json", "html"] | None,
        Option(help="html is a page for the person. By default json, unless --out ends in .html."),
    ] = None,
    time_zone: options.TimeZone = "UTC",
) -> None:
    """Write all of a person's records, with the stored replies and the audits that listed them."""
    from bimark_provenance.registry.privacy.tenants import by_tenant

    provenance = options.open_provenance(tenant)
    named_html = out is not None and out.suffix.lower() in (".html", ".htm")
    format = format or ("html" if named_html else "json")
    with (
        _covered_tenants(provenance, user, all_tenants) as counts,
        terminal.output(out, format, ("json", "html")) as file,
    ):
        for name in counts or [provenance.tenant]:
            options.log_access(provenance.for_tenant(name), "export", user)
        if format == "html":
            file.write(provenance.export_page(user, all_tenants=all_tenants, time_zone=time_zone))
            count = sum(counts.values())
        else:
            count = write_records(file, provenance.export(user, all_tenants=all_tenants))
    where = f" That is {by_tenant(counts)}." if all_tenants and counts else ""
    terminal.say(f"Exported {count:,} record(s).{where}", stderr=True)


def erase(
    user: User,
    yes: options.Yes = False,
    tenant: options.Tenant = None,
    all_tenants: AllTenants = False,
) -> None:
    """Unlink a person from their records, and destroy their stored replies, for good."""
    from bimark_provenance.registry.privacy.tenants import by_tenant

    provenance = options.open_provenance(tenant)
    provenance.check()
    with _covered_tenants(provenance, user, all_tenants) as counts:
        where = by_tenant(counts) if all_tenants else f"tenant {provenance.tenant!r}"
        terminal.confirm(f"Erase {user!r} from {where}? This cannot be undone.", yes or not where)
        with terminal.spinner("Erasing"):
            count = provenance.erase(user, all_tenants=all_tenants)
    if count:
        tenants = f" in {', '.join(map(repr, counts))}" if all_tenants else ""
        terminal.say(
            f"Erased the user from {count:,} record(s){tenants}. "
            "Backups hold them until they expire."
        )
    else:
        none = "No tenant has" if all_tenants else f"Tenant {provenance.tenant!r} has no"
        terminal.say(f"{none} records of {user!r}. Ids must match exactly.")


def purge(
    older_than: Annotated[str | None, Option(help="An age, such as 90d or '18 months'.")] = None,
    before: Annotated[str | None, Option(help="Or a date. That day itself is kept.")] = None,
    time_zone: options.TimeZone = "UTC",
    dry_run: Annotated[bool, Option("--dry-run", help="Only count.")] = False,
    yes: options.Yes = False,
    tenant: options.Tenant = None,
) -> None:
    """Delete old records, except those under a legal hold. Their text is then untraceable."""
    from bimark_provenance.base.periods import parse_age, parse_period
    from bimark_provenance.reports.formatting import format_time

    cut_off = parse_age(older_than) if older_than else parse_period(before, zone=time_zone)[0]
    if cut_off is None or (older_than and before):
        raise InputError("Give either --older-than or --before.")
    provenance = options.open_provenance(tenant)
    which = f"record(s) from before {format_time(cut_off)}"
    if not (dry_run or yes):
        due = provenance.purge(cut_off, dry_run=True).purged
        terminal.confirm(f"Delete {due:,} {which}? This cannot be undone.", yes=not due)
    with terminal.spinner("Counting" if dry_run else "Purging"):
        result = provenance.purge(cut_off, dry_run=dry_run)
    verb = "Would purge" if dry_run else "Purged"
    terminal.say(f"{verb} {result.purged:,} {which}. Legal holds keep {result.held:,}.")
    if result.damaged:
        terminal.say(
            f"{result.damaged:,} fail their integrity check and are kept. Run `bimark verify`.",
            "red",
        )


@holds.command()
def place(
    reason: Annotated[str, Argument(help="Such as a case number.")],
    user: options.UserFilter = None,
    since: options.Since = None,
    until: options.Until = None,
    period: options.Period = None,
    time_zone: options.TimeZone = "UTC",
    tenant: options.Tenant = None,
    all_tenants: AllTenants = False,
) -> None:
    """Hold one user's records or everyone's, for a period or always, and print each hold's id."""
    where = options.record_filter(user, None, since, until, period, time_zone)
    provenance = options.open_provenance(tenant)
    start, end = where.since, where.until
    with _covered_tenants(provenance, user, all_tenants):
        if all_tenants:
            placed = provenance.place_hold(
                reason, user_id=user, since=start, until=end, all_tenants=True
            )
        else:
            placed = [provenance.place_hold(reason, user_id=user, since=start, until=end)]
    for hold in placed:
        print(hold.id, flush=True)
        terminal.say(
            f"It covers {hold.records:,} record(s) of tenant {hold.tenant!r}.", stderr=True
        )


@holds.command("list")
def list_holds(
    as_json: options.Json = False, tenant: options.Tenant = None, all_tenants: AllTenants = False
) -> None:
    """Show the holds in force, and how many records each covers."""
    found = [vars(hold) for hold in options.open_provenance(tenant).holds(all_tenants=all_tenants)]
    if as_json:
        terminal.print_json(found)
    else:
        header = ("Hold", "Reason", "User", "From", "Before", "Tenant", "Records")
        terminal.print_table(header, (list(hold.values()) for hold in found))


@holds.command()
def release(
    hold_id: Annotated[str, Argument(help="From `bimark holds list`.")],
    yes: options.Yes = False,
    tenant: options.Tenant = None,
) -> None:
    """End a hold."""
    terminal.confirm(f"Release hold {hold_id}? Its records can then be purged and erased.", yes)
    options.open_provenance(tenant).release_hold(hold_id)
    terminal.say("Released.")


@contextmanager
def _covered_tenants(
    provenance: Provenance, user: str | None, all_tenants: bool
) -> Iterator[dict[str, int]]:
    """Say which tenants are left out, and yield the user's record count in each of the rest."""
    from bimark_provenance.registry.privacy.tenants import left_out

    counts = {} if user is None else provenance.tenants_of(user)
    if not all_tenants:
        if note := left_out(counts, provenance.tenant):
            terminal.say(f"{note} Add --all-tenants to cover them.", "yellow", stderr=True)
        counts = {name: count for name, count in counts.items() if name == provenance.tenant}
    with warnings.catch_warnings(action="ignore", category=OtherTenantsWarning):
        yield counts
