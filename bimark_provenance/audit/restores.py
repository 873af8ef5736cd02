"""What an audit can still tell about text whose record went missing in a restore."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.audit.notes import Note, NoteCode
from bimark_provenance.audit.scope import AuditScope
from bimark_provenance.audit.watermark.schemes import SchemeSearch
from bimark_provenance.keys import Scheme
from bimark_provenance.registry.database.tables import events
from bimark_provenance.registry.ledger.events import read_events
from bimark_provenance.registry.ledger.key_history import registered_keys


class _NoMessages:
    count = 0

    def candidates(self, shortlists: Sequence[Sequence[int]]) -> NDArray[np.uint64]:
        return self.scan()

    def scan(self) -> NDArray[np.uint64]:
        return np.empty(0, dtype=np.uint64)


def lost_schemes(scope: AuditScope) -> list[SchemeSearch]:
    """The schemes that would have followed each rotation, where the registry has none of them."""
    missing: list[Scheme] = []
    latest: list[Scheme] = []
    by_key = defaultdict(list)
    for _, scheme in scope.stored_schemes:
        by_key[scheme.key_id].append(scheme)
    for key in scope.registry.keyring.keys:
        own = by_key[key.id]
        # The text may be from before or after the upgrade that salts packed messages.
        successors = (
            replace(scheme, key_id=key.id, salted=salted)
            for scheme in latest
            for salted in {scheme.salted, scheme.packed is not None}
        )
        missing += [scheme for scheme in successors if scheme not in own]
        latest = own or latest
    distinct = {scheme.digest: scheme for scheme in missing}
    return [scope.search_of(scheme, _NoMessages()) for scheme in distinct.values()]


def has_unregistered_key(scope: AuditScope) -> bool:
    """Whether the keyring is newer than the registry."""
    registered = registered_keys(scope.connection)
    return any(key.id not in registered for key in scope.registry.keyring.keys)


def restore_notes(scope: AuditScope) -> list[Note]:
    """A note on the latest restore that was logged, if there was one."""
    registry, is_restore = scope.registry, events.c.kind == "restore"
    restores = read_events(scope.connection, registry.keyring, registry.tenant, is_restore)
    days = [event.created_at.date().isoformat() for event in restores if event.intact]
    return [Note(NoteCode.RESTORED, {"day": day}) for day in days[-1:]]
