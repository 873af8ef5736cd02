"""From an extracted message, perhaps with wrong bits, to its records."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import sqlalchemy as sa

from bimark_provenance.audit.findings import MAX_RECORDS_PER_MESSAGE
from bimark_provenance.audit.options import check_alpha
from bimark_provenance.errors import InputError
from bimark_provenance.keys.messages import parse_message
from bimark_provenance.registry.records.message_index import MessageIndex
from bimark_provenance.registry.records.packed import decode_packed
from bimark_provenance.registry.records.proofs import check_in_ledger
from bimark_provenance.registry.records.reader import fetch
from bimark_provenance.registry.records.record import Record
from bimark_provenance.registry.records.statements import message_columns
from bimark_provenance.registry.registry import Registry
from bimark_provenance.watermark import Profile

MAX_WRONG_BITS = 11


@dataclass(frozen=True)
class MessageMatch:
    """A record whose message is close to the one given.

    Attributes:
        record: The record.
        wrong_bits: How many bits differ.
        false_match_bound: A bound on the chance that any unrelated record comes this close.
        within_alpha: Whether that bound is small enough to rely on.
        fields: For a packed message, what the record's message decodes to.
    """

    record: Record
    wrong_bits: int
    false_match_bound: float
    within_alpha: bool
    fields: dict[str, Any] | None

    def to_dict(self) -> dict[str, Any]:
        """The match as JSON values."""
        return vars(self) | {"record": self.record.to_dict()}


def lookup_message(
    connection: sa.Connection, registry: Registry, typed: str, wrong_bits: int | None, alpha: float
) -> list[MessageMatch]:
    """Records within ``wrong_bits``, nearest first. By default, as many as ``alpha`` allows."""
    check_alpha(alpha)
    if wrong_bits is not None and not 0 <= wrong_bits <= MAX_WRONG_BITS:
        raise InputError(f"Allow from 0 to {MAX_WRONG_BITS} wrong bits, not {wrong_bits}.")
    by_length = parse_message(typed)
    schemes = registry.schemes.of_tenant(connection, registry.tenant)
    indexes = {
        scheme: MessageIndex(connection, scheme_id)
        for scheme_id, scheme in schemes
        if scheme.profile.message_bits in by_length
    }
    if schemes and not indexes:
        used = sorted({scheme.profile.message_bits for _, scheme in schemes})
        raise InputError(
            f"The message has up to {max(by_length)} bits, and this registry's have "
            f"{' or '.join(map(str, used))}. Give all of it, with leading zeros."
        )

    def bound(distance: int) -> float:
        return sum(
            index.count * _share_within(scheme.profile.message_bits, distance)
            for scheme, index in indexes.items()
        )

    if wrong_bits is None:
        wrong_bits = max((n for n in range(MAX_WRONG_BITS + 1) if bound(n) <= alpha), default=0)
    matches = []
    for scheme, index in indexes.items():
        message = by_length[scheme.profile.message_bits]
        candidates = index.candidates(_shortlists(scheme.profile, message, wrong_bits))
        close = candidates[np.bitwise_count(candidates ^ np.uint64(message)) <= wrong_bits]
        for found in np.unique(close).tolist():
            distance = (found ^ message).bit_count()
            chance = min(1.0, bound(distance))
            fields = decode_packed(connection, registry.keyring, scheme, found)
            records = fetch(
                connection, registry, index.holding(found), limit=MAX_RECORDS_PER_MESSAGE
            )
            matches += [
                MessageMatch(stored.record, distance, chance, chance <= alpha, fields)
                for stored in check_in_ledger(connection, registry.keyring, records)
            ]
    return sorted(matches, key=lambda match: match.wrong_bits)


def decode_message(
    connection: sa.Connection, registry: Registry, typed: str
) -> list[dict[str, Any]]:
    """What a message decodes to under each of the tenant's packed schemes of its length."""
    by_length = parse_message(typed)
    return [
        fields
        for _, scheme in registry.schemes.of_tenant(connection, registry.tenant)
        if (message := by_length.get(scheme.profile.message_bits)) is not None
        and (fields := decode_packed(connection, registry.keyring, scheme, message))
    ]


def _share_within(bits: int, distance: int) -> float:
    """The share of all messages that differ from a given one in at most ``distance`` bits."""
    return math.ldexp(sum(math.comb(bits, wrong) for wrong in range(distance + 1)), -bits)


def _shortlists(profile: Profile, message: int, wrong_bits: int) -> list[list[int]]:
    """However the wrong bits fall, some column has no more than its even share of them."""
    share = wrong_bits // len(profile.column_widths)
    values = message_columns(message).values()
    return [
        [
            (value or 0) ^ sum(1 << bit for bit in flipped)
            for count in range(share + 1)
            for flipped in combinations(range(width), count)
        ]
        for value, width in zip(values, profile.column_widths, strict=False)
    ]
