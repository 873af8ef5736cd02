"""Options that several commands share."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from bimark_provenance.cli import terminal
from bimark_provenance.errors import BiMarkError, InputError, RegistryError

if TYPE_CHECKING:
    from bimark_provenance.provenance import Provenance
    from bimark_provenance.registry.records.reader import RecordFilter

UPSTREAM_KEY = "BIMARK_UPSTREAM_API_KEY"

Tenant = Annotated[
    str | None, Option(help="Whose records to use. By default BIMARK_TENANT, or 'default'.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Yes = Annotated[bool, Option("--yes", "-y", help="Do not ask for confirmation.")]
Out = Annotated[
    Path | None, Option(help="Write to this file instead of standard output.", dir_okay=False)
]
Alpha = Annotated[float, Option(help="The largest chance of a false match to accept.")]

UserFilter = Annotated[str | None, Option("--user", help="Only this user id.")]
ModelFilter = Annotated[str | None, Option("--model", help="Only this model id.")]
Since = Annotated[
    str | None,
    Option("--since", "--from", help="Only from this time, such as 2026-03-01 or '30 days ago'."),
]
Until = Annotated[
    str | None,
    Option(
        "--until",
        "--to",
        help="Only up to this time. A day or a month is included whole. A time of day is not, "
        "unless the word 'included' follows it.",
    ),
]
Period = Annotated[
    str | None, Option(help="Only this period, such as 'March 2026', 'Q1 2026' or 'last month'.")
]
TimeZone = Annotated[
    str, Option("--time-zone", "--tz", help="The time zone of dates, such as Berlin or +02:00.")
]

Model = Annotated[
    str, Option(help="A Hugging Face id, a folder, a .gguf file, 'ollama:NAME', or 'demo'.")
]
Assist = Annotated[
    str | None,
    Option(
        metavar="MODEL", help="A local model that helps to trace rewrites and faint watermarks."
    ),
]
ByMeaning = Annotated[
    bool, Option("--by-meaning", help="Also use the index of meanings, to find translations.")
]
Engine = Annotated[
    Literal["transformers", "llama.cpp"],
    Option(help="What runs a local model. llama.cpp runs GGUF files, in less time and memory."),
]
Temperature = Annotated[
    float | None, Option(help="The sampling temperature. By default, the model's own.")
]
TopK = Annotated[
    int | None, Option(help="Sample from this many likeliest tokens. 0 keeps every token.")
]
TopP = Annotated[
    float | None, Option(help="Sample from the likeliest tokens that add up to this probability.")
]
MaxTokens = Annotated[int, Option(min=1, help="The longest reply, in tokens.")]
ProfileName = Annotated[
    str,
    Option(
        help="The kind of watermark: 'coded' or 'paper', with an optional length as in 'paper:16'."
    ),
]
BaseUrl = Annotated[str | None, Option(help="Generate on this vLLM server (key in VLLM_API_KEY).")]
Host = Annotated[
    str, Option(help="The address to listen on. Put a TLS proxy in front of any but loopback.")
]
Port = Annotated[int, Option(min=0, max=65535, help="The port to listen on. 0 picks a free one.")]
MaxMib = Annotated[float, Option(min=0.001, help="The largest request, in MiB.")]
ClientTimeout = Annotated[
    float, Option(min=0.1, help="Seconds that a client may keep the server waiting.")
]
Evaluations = Annotated[
    list[Path] | None, Option("--evaluation", help="Attach a result of `bimark eval`. Repeatable.")
]


def open_provenance(tenant: str | None = None, **settings: Any) -> Provenance:
    """The registry that the environment names."""
    from bimark_provenance.provenance import Provenance

    return Provenance.open(tenant=tenant, **settings)


def json_object(option: str, text: str, example: str) -> dict[str, Any]:
    """The value of an option that takes a JSON object."""
    with suppress(ValueError):
        if isinstance(given := json.loads(text), dict):
            return given
    raise InputError(f"{option} must be a JSON object, such as {example}.")


def record_filter(
    user: str | None,
    model: str | None,
    since: str | None,
    until: str | None,
    period: str | None,
    zone: str,
    provenance: Provenance | None = None,
) -> RecordFilter:
    """The filter for these options. With a registry, a stray space in an id is forgiven."""
    from bimark_provenance.base.periods import parse_period
    from bimark_provenance.registry.records.filters import with_typed_ids
    from bimark_provenance.registry.records.reader import RecordFilter

    start, end = parse_period(since, until, period, zone)
    if provenance is None:
        return RecordFilter(user_id=user, model_id=model, since=start, until=end)
    where = RecordFilter(since=start, until=end)
    return with_typed_ids(where, user, model, provenance.iter_records)


@contextmanager
def requires_extra(extra: str) -> Iterator[None]:
    """Turn a failed import into the way to fix it."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise BiMarkError(
            f"This command needs {error.name}. Install this package with its {extra!r} extra."
        ) from None


def log_access(
    provenance: Provenance,
    what: str,
    user: str | None = None,
    pseudonym: str | None = None,
    **details: object,
) -> None:
    """Log a read, or say that it could not be logged. A replica can still be read."""
    provenance.check()
    try:
        provenance.log_access(what, user_id=user, pseudonym=pseudonym, **details)
    except RegistryError as error:
        terminal.say(f"This access was not logged. {error}", "yellow", stderr=True)
