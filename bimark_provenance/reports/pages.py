"""The template environment that the report and the site share. It escapes everything."""

import unicodedata
from datetime import UTC, datetime

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from bimark_provenance.periods import parse_zone
from bimark_provenance.reports.findings import counted, share


def environment(*packages: str) -> Environment:
    """Templates from these packages, and from this one."""
    loaders = [PackageLoader(name) for name in (*packages, __package__)]
    templates = Environment(
        loader=ChoiceLoader(loaders),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"number": "{:,}".format, "when": when, "visible": visible}
    templates.filters |= {"share": share, "counted": counted, "odds": odds}
    return templates


def when(moment: datetime | str, zone: str = "UTC") -> str:
    """A time for people, always with its zone."""
    parsed = datetime.fromisoformat(moment) if isinstance(moment, str) else moment
    local = parsed.astimezone(UTC if zone == "UTC" else parse_zone(zone))
    return f"{local.day} " + local.strftime("%b %Y, %H:%M:%S %Z").replace(":00 ", " ")


def odds(bound: float) -> str:
    """A small probability in words, never smaller than it is."""
    for name, size in (("trillion", 1e12), ("billion", 1e9), ("million", 1e6)):
        if bound <= 1 / size:
            return f"at most one in a {name}"
    if bound > 0.5:
        return "it could well be chance"
    return f"at most one in {int(1 / bound):,}"


def visible(name: object) -> str:
    """Spell out control and invisible characters, so that one name cannot pass as another."""
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cf", "Cs") else char
        for char in str(name)
    )
