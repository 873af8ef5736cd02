"""What the registry keeps of each reply, which its operator chooses."""

from __future__ import annotations

import os
from typing import Literal, cast, get_args

import sqlalchemy as sa

from bimark_provenance.errors import InputError
from bimark_provenance.keys import Keyring
from bimark_provenance.registry.database.tables import settings

Keep = Literal["wording", "draws", "nothing"]

FOR_NEW_REGISTRIES: Keep = "wording"
#: A registry that has no setting was made by a release that could keep no more than this.
FOR_OLD_REGISTRIES: Keep = "draws"

KEEP_MEANINGS: dict[Keep, str] = {
    "wording": "Each new reply is stored, encrypted, with its odds. Prompts are never stored.",
    "draws": "No new reply is stored. Its record keeps fingerprints and draws.",
    "nothing": "No new reply is stored, and its record keeps no fingerprints or draws.",
}

_NAME = "keep"
_STORED = sa.select(settings.c.value, settings.c.stamp).filter_by(name=_NAME)


def check_keep(keep: object, name: str = "keep") -> Keep:
    """Refuse anything but one of the three settings."""
    if keep not in get_args(Keep):
        raise InputError(f"{name} must be 'wording', 'draws' or 'nothing', not {keep!r}.")
    return cast(Keep, keep)


def least_kept(one: Keep, other: Keep) -> Keep:
    """The setting that keeps less."""
    return max(one, other, key=get_args(Keep).index)


def read_keep(connection: sa.Connection, keyring: Keyring) -> Keep | None:
    """The registry's setting, or None if no holder of this keyring wrote it."""
    if (row := connection.execute(_STORED).first()) is None:
        return FOR_OLD_REGISTRIES
    if row.value in get_args(Keep) and keyring.stamped(row.stamp, "setting", _NAME, row.value):
        return cast(Keep, row.value)
    return None


def write_keep(connection: sa.Connection, keyring: Keyring, keep: Keep, *, replace: bool) -> None:
    """Store the setting, in an exclusive transaction."""
    if replace:
        connection.execute(settings.delete().filter_by(name=_NAME))
    if connection.execute(_STORED).first() is None:
        stamp = keyring.stamp("setting", _NAME, keep)
        connection.execute(settings.insert(), {"name": _NAME, "value": keep, "stamp": stamp})


def keep_settings(keep: str | None, fingerprints: bool | None) -> tuple[Keep | None, bool | None]:
    """Check these two arguments of ``Provenance.open``, whose defaults are in the environment."""
    name = "keep"
    if keep is None and (fingerprints is None or fingerprints):
        name, keep = "BIMARK_KEEP", os.environ.get("BIMARK_KEEP", "").lower() or None
        if fingerprints is None:
            fingerprints = _fingerprints_setting()
        elif keep == "nothing":
            keep = None
    if keep is None:
        return None, fingerprints
    checked = check_keep(keep, name)
    if fingerprints is not None and bool(fingerprints) == (checked == "nothing"):
        state = "on" if fingerprints else "off"
        raise InputError(
            f"{name} is {keep!r}, but fingerprints are switched {state}. Set only one."
        )
    return checked, fingerprints


def _fingerprints_setting() -> bool | None:
    if not (setting := os.environ.get("BIMARK_FINGERPRINTS", "").lower()):
        return None
    if setting not in ("on", "1", "true", "off", "0", "false"):
        raise InputError(f"BIMARK_FINGERPRINTS must be 'on' or 'off', not {setting!r}.")
    return setting in ("on", "1", "true")
