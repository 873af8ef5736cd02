"""Every released name, argument, command and flag is still there.

``vectors/interface.json`` lists them under the paths that they were released with. Add to it when
the interface grows, and never take anything out.
"""

import dataclasses
import inspect
import json
from pkgutil import resolve_name

import pytest
from typer.main import get_command

from bimark_provenance.cli.app import app
from tests.support.processes import ROOT

RELEASED = json.loads((ROOT / "tests" / "vectors" / "interface.json").read_text())


def fields_of(owner):
    """The fields of a dataclass or a Pydantic model, which are not attributes of the class."""
    if dataclasses.is_dataclass(owner):
        return [field.name for field in dataclasses.fields(owner)]
    return list(getattr(owner, "model_fields", ()))


def parameters_of(function):
    """Their names in order. ``=`` follows one with a default, and ``*`` precedes a keyword."""
    return [
        "*" * (item.kind is item.KEYWORD_ONLY) + item.name + "=" * (item.default is not item.empty)
        for item in inspect.signature(function).parameters.values()
        if item.name != "self" and item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)
    ]


def broken_calls(released, today):
    """The parameters that would make a call to the released function fail today."""
    positional = [name.strip("=") for name in today if name[0] != "*"]
    optional = {name.strip("*=") for name in today if name[-1] == "="}
    names = {name.strip("*=") for name in today}
    broken = names - optional - {name.strip("*=") for name in released}
    for position, written in enumerate(released):
        name = written.strip("*=")
        moved = written[0] != "*" and positional[position : position + 1] != [name]
        if name not in names or moved or (written[-1] == "=" and name not in optional):
            broken.add(name)
    return broken


@pytest.mark.parametrize("path", RELEASED["python"])
def test_a_released_name_keeps_its_members_and_arguments(path):
    owner = resolve_name(f"bimark_provenance{path}")
    for name, written in RELEASED["python"][path].items():
        if written is None:
            assert name in fields_of(owner) or hasattr(owner, name), name
        else:
            today = parameters_of(owner if name == "()" else getattr(owner, name))
            assert broken_calls(written.split(), today) == set(), name


def test_a_released_command_keeps_its_flags():
    root = get_command(app)
    for words, flags in RELEASED["commands"].items():
        command = root
        for word in words.split():
            command = command.commands[word]
        today = {flag for item in command.params for flag in (*item.opts, *item.secondary_opts)}
        assert set(flags.split()) <= today, words


@pytest.mark.parametrize(
    ("today", "broken"),
    [
        ("a b= *c= *d=", ""),
        ("a b= c=", ""),
        ("b= a *c=", "a b"),
        ("a b *c=", "b"),
        ("a b= *d", "c d"),
        ("a *b= *c=", "b"),
    ],
)
def test_a_change_that_would_break_a_call_is_noticed(today, broken):
    assert broken_calls(["a", "b=", "*c="], today.split()) == set(broken.split())
