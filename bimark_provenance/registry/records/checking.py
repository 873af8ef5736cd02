"""Check a record's row against its stamp and its commitments."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice, product
from typing import Any, NamedTuple

from bimark_provenance.keys import Keyring, Scheme
from bimark_provenance.registry.findings import Finding
from bimark_provenance.registry.records import statements
from bimark_provenance.registry.records.users import User


class CheckedRow(NamedTuple):
    """A row and its problems. The other fields are as in ``StoredRecord``."""

    row: dict[str, Any]
    scheme: Scheme | None
    user: User | None
    statements: dict[str, dict[str, Any]]
    digests: dict[str, bytes]
    problems: list[Finding]


def check_row(
    keyring: Keyring, row: dict[str, Any], scheme: Scheme | None, user: User | None
) -> CheckedRow:
    """Find a row's own problems. Comparing it with the ledger is left to ``proofs``."""
    claims, digests, stamped = _statements(keyring, row, scheme)
    problems = (
        (_check_personal(keyring, row, user) or _check_encrypted(row))
        if stamped
        else [Finding.CONTENTS_ALTERED]
    )
    return CheckedRow(row, scheme, user, claims, digests, problems)


def _statements(
    keyring: Keyring, row: dict[str, Any], scheme: Scheme | None
) -> tuple[dict[str, dict[str, Any]], dict[str, bytes], bool]:
    """The row's statements, their digests, and whether the row's stamp is on them."""
    as_stored = None
    for variant in _row_variants(row):
        try:
            claims, digests = statements.statements_of(variant, scheme.digest if scheme else None)
            stamped = statements.stamped_digest(variant, digests)
        except (TypeError, ValueError, AttributeError):  # SQLite lets any column hold any type.
            break
        if keyring.stamped(row["stamp"], "record", stamped.hex()):
            return claims, digests, True
        as_stored = as_stored or (claims, digests, False)
    return as_stored or ({}, {}, False)


def _row_variants(row: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Each form that may have been stamped.

    Before format 3, a count given as 12.0 or "12" was stamped so, and stored as 12.
    """
    yield row
    if row["statement_format"] is None:
        names = ("prompt_tokens", "completion_tokens")
        counts = (row[name] for name in names)
        forms = ([n, float(n), str(n)] if isinstance(n, int) else [n] for n in counts)
        for given in islice(product(*forms), 1, None):
            yield row | dict(zip(names, given, strict=True))


def _check_personal(keyring: Keyring, row: dict[str, Any], user: User | None) -> list[Finding]:
    if row["erasure_stamp"] is not None:
        cleared = all(row[name] is None for name in ("user_seq", *statements.PERSONAL))
        approved = keyring.stamped(row["erasure_stamp"], "erasure", row["id"])
        return [] if cleared and approved else [Finding.USER_REPOINTED]
    key = keyring.get(row["key_id"])
    if row["user_commitment"] != statements.user_commitment_of(key, row, user):
        return [Finding.USER_REPOINTED]
    if row["details_commitment"] != statements.details_commitment(key, row, user):
        return [Finding.DETAILS_ALTERED]
    return []


def _check_encrypted(row: dict[str, Any]) -> list[Finding]:
    def is_intact(stored: object, digest: object) -> bool:
        if stored is None:
            return digest is None or row["erasure_stamp"] is not None
        return isinstance(stored, bytes) and statements.draws_digest(stored) == digest

    findings = {"draws": Finding.DRAWS_ALTERED, "wording": Finding.WORDING_ALTERED}
    return [it for name, it in findings.items() if not is_intact(row[name], row[f"{name}_digest"])]
