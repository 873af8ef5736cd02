"""The template environment that reports, exhibits and the site share. It escapes everything."""

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from bimark_provenance.reports.formatting import (
    counted,
    day,
    escape_invisible,
    format_time,
    odds,
    share,
)
from bimark_provenance.reports.results.view import SHOWN_CHARACTERS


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
    templates.filters |= {
        "number": "{:,}".format,
        "format_time": format_time,
        "day": day,
        "escape_invisible": escape_invisible,
    }
    templates.filters |= {"share": share, "counted": counted, "odds": odds}
    templates.globals["shown_characters"] = SHOWN_CHARACTERS
    return templates


def render(template: str, **values: object) -> bytes:
    """One of this package's templates as UTF-8, with any lone surrogate spelt out."""
    return _TEMPLATES.get_template(template).render(values).encode("utf-8", "backslashreplace")


_TEMPLATES = environment()
