"""Write the Python and command references from the code. Run `make reference`."""

import re
from itertools import chain
from pathlib import Path
from textwrap import dedent

import griffe
from typer import Context
from typer.main import get_command

import bimark_provenance
from bimark_provenance.cli.app import app

ROOT = Path(__file__).parent.parent
NOTICE = "<!-- `make reference` writes this page from the code. Edit the code, not the page. -->"
API_INTRO = """# Python reference

Import a name from `bimark_provenance`, unless its heading gives a module. These names keep \
working in every later release, and so do the objects that they return."""
CLI_INTRO = """# Command reference

This page has what `--help` says of each command. A command exits with 0 if it did its work, \
with 1 if a check failed, and with 2 if its input or its settings could not be used. \
[Settings](settings.md) lists the environment variables that the commands read."""

#: The rest of `__all__` are results, errors and warnings, which are found without a list.
SECTIONS = {
    "Marking replies": "ChatBiMark BiMarkLLM wrap RecordOnlyChat ProvenanceMiddleware "
    "marked_generate",
    "Records, audits and administration": "Provenance RecordFilter",
    "Reading and verifying files": "read_file read_document verify_signed verify_files "
    "verify_label PublicKeys",
    "Settings of the watermark": "Profile PackedLayout",
}
MODULES = {
    "The detector service": "service",
    "The watermark by itself": "watermark",
}
#: Public members return these for the package's own servers, and no user needs them.
INTERNAL = {"KeyringStore", "RemoteRegistry", "UpstreamIds"}
_GROUP = re.compile(r" *# --- (.+) ---")
_EXAMPLE = re.compile(r"^( *>>> .*\n(?:.+\n)*)", re.MULTILINE)


def markdown(text):
    """A docstring's prose, with its roles and literals as Markdown's code."""
    text = re.sub(r":\w+:`~?(.+?)`", r"`\1`", text).replace("``", "`")
    return re.sub(r"(?<=\S)\n(?=[^\s-])", " ", text.strip())


def example(code):
    return f"```pycon\n{dedent(code).strip()}\n```"


def bullet(name, description):
    description = " ".join(markdown(description).split())
    return f"- `{name}`: {description}" if description else f"- `{name}`"


def documentation(thing):
    """The paragraphs of a docstring, less its attributes, which are listed with the fields."""
    for section in thing.docstring.parsed if thing.docstring else ():
        kind, value = section.kind.value, section.value
        if kind == "text":
            for index, part in enumerate(_EXAMPLE.split(value + "\n")):
                yield example(part) if index % 2 else markdown(part)
        elif kind == "admonition":
            yield f"{section.title}:\n\n{example(value.contents)}"
        elif kind == "parameters":
            yield "\n".join(bullet(item.name, item.description) for item in value)
        elif kind in ("returns", "yields"):
            text = " ".join(markdown(item.description) for item in value)
            yield f"*{kind.title()}:* {text}"
        elif kind == "raises":
            for item in value:
                yield f"*Raises `{item.annotation}`:* {markdown(item.description)}"
        elif kind != "attributes":
            raise ValueError(f"{thing.path} has a section of the kind {kind}, which is not known.")


def signature(name, function):
    parts, keywords = [], False
    for item in function.parameters:
        kind = item.kind.name
        if kind == "keyword_only" and not keywords:
            parts.append("*")
        keywords |= kind in ("keyword_only", "var_positional")
        if kind.startswith("var_"):
            parts.append(("*" if kind == "var_positional" else "**") + item.name)
        elif item.name not in ("self", "cls"):
            parts.append(item.name + ("" if item.default is None else f"={item.default}"))
    returned = "" if str(function.returns) == "None" else f" -> {function.returns}"
    return f"{name}({', '.join(parts)}){returned}"


def members(owner):
    """Public members in the order of the source, with those of our own base classes first."""
    found = {}
    for part in (*reversed(owner.mro()), owner):
        found |= part.members
    hidden = ("model_config", "model_post_init")
    return [item for name, item in found.items() if name[0] != "_" and name not in hidden]


def fields(owner, left_out=()):
    described = {
        item.name: item.description
        for part in (*owner.mro(), owner)
        for section in (part.docstring.parsed if part.docstring else ())
        if section.kind.value == "attributes"
        for item in section.value
    }
    for item in members(owner):
        if item.is_attribute and item not in left_out:
            own = item.docstring.value if item.docstring else ""
            yield bullet(item.name, described.pop(item.name, own))
    yield from (bullet(*item) for item in described.items())


def group_of(member):
    """The title of the last `# --- Title ---` line above a member, in its class."""
    above = member.module.lines[member.parent.lineno : member.lineno]
    titles = [found[1] for line in above if (found := _GROUP.fullmatch(line))]
    return titles[-1] if titles else None


def entry(name, thing, printed, *, constructed):
    """A class or a function. ``printed`` has the members that earlier classes have shown."""
    yield f"### {name}"
    if thing.is_function:
        yield f"`{signature(name, thing)}`"
    elif constructed and "__init__" in thing.members:
        yield f"`{signature(name, thing['__init__'])}`"
    yield from documentation(thing)
    if thing.is_function:
        return
    inherited = [item for item in members(thing) if item in printed]
    printed += members(thing)
    if inherited:
        yield f"These are described above: {', '.join(f'`{item.name}`' for item in inherited)}."
    if own := "\n".join(fields(thing, inherited)):
        yield f"Fields:\n\n{own}"
    group = None
    for method in members(thing):
        if not method.is_function or not method.docstring or method in inherited:
            continue
        if (title := group_of(method)) != group:
            yield f"#### {(group := title)}"
        yield f"**`{signature(method.name, method)}`**"
        yield from documentation(method)


def defined(thing):
    return thing.final_target if thing.is_alias else thing


def returned_by(thing):
    """Our own classes that a function returns, or that a class's members return or hold."""
    for item in members(thing) if thing.is_class else [thing]:
        annotation = item.returns if item.is_function else getattr(item, "annotation", None)
        for part in annotation.iterate(flat=True) if isinstance(annotation, griffe.Expr) else ():
            path = getattr(part, "canonical_path", "")
            if path.startswith("bimark_provenance."):
                found = thing.modules_collection[path]
                if found.is_class and found.name[0] != "_" and found.name not in INTERNAL:
                    yield defined(found)


def api_page():
    package = griffe.load(
        "bimark_provenance",
        search_paths=[ROOT],
        docstring_parser="google",
        docstring_options={"warnings": False, "returns_multiple_items": False},
    )
    yield API_INTRO
    listed, printed = [], []
    for title, names in SECTIONS.items():
        yield f"## {title}"
        for name in names.split():
            listed.append(thing := defined(package[name]))
            yield from entry(name, thing, printed, constructed=name != "Provenance")

    errors = [item for item in package["errors"].members.values() if not item.is_alias]
    public = [defined(package[name]) for name in bimark_provenance.__all__ if name[0] != "_"]
    found = listed + [item for item in public if item not in listed + errors]
    for thing in found:
        found += dict.fromkeys(item for item in returned_by(thing) if item not in found)
    yield "## What they return"
    for thing in sorted(found[len(listed) :], key=lambda item: item.name):
        yield from entry(thing.name, thing, printed, constructed=False)

    yield "## Errors and warnings"
    yield "All of these are in `bimark_provenance.errors`."
    for error in errors:
        meaning = " ".join(filter(None, documentation(error)))
        yield "\n  ".join([bullet(f"{error.name}({error.bases[0]})", meaning), *fields(error)])

    for title, module in MODULES.items():
        yield f"## {title}"
        for name in map(str, package[module].exports):
            if (thing := defined(package[module][name])) not in listed:
                yield from entry(f"{module}.{name}", thing, printed, constructed=True)


def command_entries(command, path):
    yield f"## {' '.join(path)}"
    yield markdown(command.help or "")
    records = (item.get_help_record(Context(command)) for item in command.params)
    yield "\n".join(bullet(*record) for record in records if record)
    inner = {name: it for name, it in getattr(command, "commands", {}).items() if not it.hidden}
    panels = {}
    for name, item in inner.items():
        panels.setdefault(item.rich_help_panel, []).append(name)
    for panel, names in panels.items():
        if isinstance(panel, str):
            yield f"**{panel}**"
            yield "\n".join(f"- [`{it}`](#bimark-{it}): {inner[it].short_help}" for it in names)
    for name in chain.from_iterable(panels.values()):
        yield from command_entries(inner[name], (*path, name))


def pages():
    """Each page's path and its text."""
    blocks = {
        "api.md": api_page(),
        "cli.md": [CLI_INTRO, *command_entries(get_command(app), ("bimark",))],
    }
    return {
        ROOT / "docs" / "reference" / name: "\n\n".join(filter(None, [NOTICE, *parts])) + "\n"
        for name, parts in blocks.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
