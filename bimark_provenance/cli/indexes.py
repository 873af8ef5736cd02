"""``bimark index``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

from typer import Option

from bimark_provenance.cli import options, terminal

if TYPE_CHECKING:
    import rich.progress

    from bimark_provenance.registry.indexes.updating import Progress


def index(
    by_meaning: options.ByMeaning = False,
    rebuild: Annotated[bool, Option("--rebuild", help="Empty both indexes first.")] = False,
    tenant: options.Tenant = None,
) -> None:
    """Index new replies now, so that no audit has to wait for that."""
    provenance = options.open_provenance(tenant)
    with terminal.progress() as bars:
        added = provenance.update_indexes(
            by_meaning=by_meaning, rebuild=rebuild, progress=index_bars(bars)
        )
    for name, count in added.items():
        terminal.say(f"Added {count:,} record(s) to the index of {name}.")


def index_bars(bars: rich.progress.Progress) -> Progress:
    """Show a bar for each index that is being brought up to date."""
    tasks: dict[str, rich.progress.TaskID] = {}

    def show(name: str, done: int, total: int) -> None:
        if name not in tasks:
            tasks[name] = bars.add_task(f"Indexing {name}")
        bars.update(tasks[name], completed=done, total=total, visible=done < total)

    return show
