"""What an audit can still tell about text whose record went missing in a restore."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from bimark_provenance.audit.notes import Note, NoteCode
from bimark_provenance.audit.watermark.schemes import SchemeSearch
from bimark_provenance.keys import Keyring, Scheme
from bimark_provenance.registry.database.tables import events
from bimark_provenance.registry.ledger.events import read_events
from bimark_provenance.registry.ledger.key_history import registered_keys
from bimark_provenance.registry.registry import Registry


class _NoMessages:
    count = 0

    def candidates(self, shortlists: Sequence[Sequence[int]]) -> NDArray[np.uint64]:
        return np.empty(0, dtype=np.uint64)


def unseen_targets(
    connection: sa.Connection, registry: Registry, stored: Iterable[Scheme]
) -> list[SchemeSearch]:
    """The schemes that would have followed each rotation, where the registry has none of them."""
    keyring, catalogue = registry.keyring, registry.schemes
    return [
        SchemeSearch(
            catalogue.prf(keyring, scheme),
            catalogue.tokenizer(connection, scheme.tokenizer),
            _NoMessages(),
        )
        for scheme in _unseen(keyring, stored)
    ]


def lacks_a_key(connection: sa.Connection, registry: Registry) -> bool:
    """Whether the keyring is newer than the registry."""
    registered = registered_keys(connection)
    return any(key.id not in registered for key in registry.keyring.keys)


def restore_notes(connection: sa.Connection, registry: Registry) -> list[Note]:
    """A note on the latest restore that was logged, if there was one."""
    restores = read_events(
        connection, registry.keyring, registry.tenant, events.c.kind == "restore"
    )
    days = [event.created_at.date().isoformat() for event in restores if event.intact]
    return [Note(NoteCode.RESTORED, {"day": day}) for day in days[-1:]]


def _unseen(keyring: Keyring, stored: Iterable[Scheme]) -> list[Scheme]:
    by_key = defaultdict(list)
    for scheme in stored:
        by_key[scheme.key_id].append(scheme)
    unseen: list[Scheme] = []
    latest: list[Scheme] = []
    for key in keyring.keys:
        own = by_key[key.id]
        # The text may be from before or after the upgrade that salts packed messages.
        carried = (
            replace(scheme, key_id=key.id, salted=salted)
            for scheme in latest
            for salted in {scheme.salted, scheme.packed is not None}
        )
        unseen += [scheme for scheme in carried if scheme not in own]
        latest = own or latest
    return list({scheme.digest: scheme for scheme in unseen}.values())
