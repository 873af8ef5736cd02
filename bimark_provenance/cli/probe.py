"""``bimark probe``."""

from __future__ import annotations

import os
from typing import Annotated, Literal

import typer
from typer import Option

from bimark_provenance.cli import options, terminal


def probe(
    upstream: Annotated[
        str, Option(help=f"The server's base URL. Any key is in {options.UPSTREAM_KEY}.")
    ],
    model: Annotated[str, Option(help="What the server calls the model.")],
    api: Annotated[
        Literal["chat", "responses", "ollama"] | None,
        Option(help="Probe only this API. By default, each that gives logprobs."),
    ] = None,
    body: Annotated[
        str, Option(help='More for each request, as JSON such as {"reasoning_effort": "none"}.')
    ] = "{}",
) -> None:
    """Test Ollama or a hosted model. Its replies can have a bound only once this has passed."""
    extra = options.json_object("--body", body, '{"reasoning_effort": "none"}')
    key = os.environ.get(options.UPSTREAM_KEY, "").strip()
    with options.open_provenance() as provenance, terminal.progress() as bars:
        task = bars.add_task("Probing", total=None)

        def show(done: int, total: int) -> None:
            bars.update(task, completed=done, total=total)

        result = provenance.probe(
            upstream,
            model,
            api_key=key,
            api=api,
            body=extra,
            announce=terminal.say,
            progress=None if bars.disable else show,
        )
        keep = provenance.keeps()
    for line in result.explanation.splitlines():
        terminal.say(line)
    if not result:
        terminal.say(f"FAILED. Replies of {model!r} are recorded, and can only be leads.", "red")
    elif keep != "wording":
        terminal.say("It passed, but a bound also needs `bimark keep wording`.", "yellow")
    else:
        terminal.say(f"OK. New replies of {model!r} can have a bound.", "green")
        return
    raise typer.Exit(terminal.FAILED_CHECK)
