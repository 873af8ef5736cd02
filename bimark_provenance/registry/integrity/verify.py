"""Check the whole registry against its ledger, in one snapshot and in bounded memory."""

from __future__ import annotations

import heapq
import struct
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, repeat
from typing import Any

import sqlalchemy as sa

from bimark_provenance.errors import SignatureError
from bimark_provenance.keys.signing import PublicKeys
from bimark_provenance.registry.database import tables
from bimark_provenance.registry.findings import Finding, describe_finding
from bimark_provenance.registry.integrity.new_rows import new_rows
from bimark_provenance.registry.integrity.owners import TenantResolver
from bimark_provenance.registry.ledger import (
    STORED_LEVEL_STEP,
    Checkpoint,
    StoredTree,
    entry_hash,
    merkle,
)
from bimark_provenance.registry.ledger.events import EVENT, event_digest, event_from_row
from bimark_provenance.registry.privacy.holds import read_holds
from bimark_provenance.registry.records.checking import CheckedRow
from bimark_provenance.registry.records.proofs import compare, ledger_entries
from bimark_provenance.registry.records.reader import PAGE, check_rows
from bimark_provenance.registry.records.rows import indexed_hashes
from bimark_provenance.registry.records.users import User
from bimark_provenance.registry.registry import Registry
from bimark_provenance.registry.schemes import read_tokenizer

MAX_LISTED = 1000
_MAX_CACHED_USERS, _ROWS_PER_FETCH = 20_000, 5000


@dataclass(frozen=True)
class Problem:
    """One finding.

    Attributes:
        kind: ``altered``, ``deleted``, ``inserted``, ``re-pointed`` or ``rolled back``.
        subject: What it concerns, such as ``record <id>``.
        detail: How it shows.
        code: Which finding it is, for programs.
        tenants: Whom it concerns. With none, it is in what all share, or could be anyone's.
    """

    kind: str
    subject: str
    detail: str
    code: Finding | None = None
    tenants: tuple[str, ...] = ()


@dataclass
class Verification:
    """What a check of the registry covered and found.

    Attributes:
        records: How many were checked, across all tenants.
        events: The same for events.
        sealed: How many ledger entries the signed checkpoints cover.
        unsealed: How many still await sealing. Their stamps were checked.
        checkpoint: The newest valid checkpoint, as a JWS.
        problem_count: All findings.
        problems: The first thousand of them.
        shared_problem_count: How many concern every tenant.
        tenant_problem_counts: How many of the others concern each tenant.
        trusted: How many of the ledger's first entries were not checked again, nor their rows.
    """

    records: int = 0
    events: int = 0
    sealed: int = 0
    unsealed: int = 0
    checkpoint: str | None = None
    problem_count: int = 0
    problems: list[Problem] = field(default_factory=list)
    shared_problem_count: int = 0
    tenant_problem_counts: dict[str, int] = field(default_factory=dict)
    trusted: int = 0

    @property
    def ok(self) -> bool:
        """Whether nothing was found."""
        return not self.problem_count


def verify_registry(
    registry: Registry,
    exported: Sequence[Checkpoint] = (),
    progress: Callable[[int], None] = lambda rows: None,
    *,
    only_new: bool = False,
) -> Verification:
    """Run every check. Only an ``exported`` checkpoint can expose a rollback of everything.

    With ``only_new``, what the newest of them covers is taken to be as it was, and the checks that
    need every row are left out: those of the passage index and of the number of erased records.
    """
    with registry.database.read(slow=True) as connection:
        check = _Verifier(connection, registry, progress)
        if only_new and not check.start_from(exported):
            return check.result
        check.tree(() if only_new else exported)
        check.schemes()
        erased = check.records()
        check.events(erased)
        check.missing_rows()
        check.holds()
    return check.result


class _Verifier:
    def __init__(
        self, connection: sa.Connection, registry: Registry, progress: Callable[[int], None]
    ) -> None:
        self.connection, self.registry, self.progress = connection, registry, progress
        self.keyring = registry.keyring
        self.owners = TenantResolver(connection, self.keyring)
        self.result = Verification()
        self._has_stray_index_rows = False
        self._trusted = merkle.Frontier()

    def start_from(self, exported: Sequence[Checkpoint]) -> bool:
        """Trust the stored tree up to these checkpoints, if it has their roots."""
        last = self.connection.scalar(sa.select(sa.func.max(tables.leaves.c.position)))
        for size, root, _ in sorted(exported):
            self._trusted = merkle.frontier(StoredTree(self.connection), 0, size)
            if (is_short := last is None or last + 1 < size) or self._trusted.root() != root:
                finding = Finding.LEDGER_TRUNCATED if is_short else Finding.LEDGER_REWRITTEN
                self._report("ledger", finding, size=size)
                return False
        self.result.trusted = self._trusted.size
        return True

    def tree(self, exported: Sequence[Checkpoint]) -> None:
        """Rebuild the tree from its leaves, and compare it with each checkpoint on the way."""
        tree, agreed, diverged, nodes_sum = self._trusted, self.result.trusted, False, 0
        query = tables.leaves.select().where(*self._new_rows(tables.leaves))
        leaves = self._stream(query.order_by(tables.leaves.c.position))
        due = heapq.merge(
            ((checkpoint, False) for checkpoint in self._stored_checkpoints()),
            ((checkpoint, True) for checkpoint in sorted(exported)),
        )
        for checkpoint, is_exported in due:
            while tree.size < checkpoint.size and (leaf := next(leaves, None)):
                position, kind, entry_id, digest, _ = leaf
                if position != tree.size and not diverged:
                    self._report(f"ledger entry {tree.size}", Finding.ENTRY_SKIPPED)
                    diverged = True
                completed = tree.append(entry_hash(kind, entry_id, digest))
                nodes_sum += sum(map(hash, completed[STORED_LEVEL_STEP - 1 :: STORED_LEVEL_STEP]))
            is_short = tree.size != checkpoint.size
            if not is_short and tree.root() == checkpoint.root:
                agreed = tree.size
            elif is_exported:
                finding = Finding.LEDGER_TRUNCATED if is_short else Finding.LEDGER_REWRITTEN
                self._report("ledger", finding, size=checkpoint.size)
            elif not diverged:
                span = f"ledger entries {agreed} to {checkpoint.size - 1}"
                self._report(span, Finding.ENTRIES_DELETED if is_short else Finding.ENTRIES_ALTERED)
                diverged = True
            if not is_exported:
                self.result.sealed, self.result.checkpoint = checkpoint.size, checkpoint.envelope
        if extra := sum(1 for _ in leaves):
            self._report(f"{extra} ledger entries", Finding.ENTRIES_UNSIGNED)
        elif not diverged and nodes_sum != self._sum_of_hashes(tables.nodes):
            self._report("ledger tree", Finding.TREE_ALTERED)
        queued = sa.select(sa.func.count()).select_from(tables.queue)
        self.result.unsealed = self.connection.execute(queued).scalar_one()

    def schemes(self) -> None:
        """Schemes and tokenizers match the hashes that records commit to."""
        tokenizers: dict[str, set[str]] = {}
        for row in self.connection.execute(tables.schemes.select()).all():
            scheme = self.registry.schemes.parse(row.digest, row.definition)
            if scheme is None or scheme.tenant != row.tenant:
                # If it does not parse, each of its records fails too, under its own tenant.
                owners = {str(row.tenant), *([scheme.tenant] if scheme else [])}
                self._report(f"scheme {row.id}", Finding.DEFINITION_ALTERED, owners)
            else:
                tokenizers.setdefault(scheme.tokenizer, set()).add(scheme.tenant)
        for digest, owners in sorted(tokenizers.items()):
            if read_tokenizer(self.connection, digest) is None:
                self._report(f"tokenizer {digest[:16]}", Finding.DEFINITION_ALTERED, owners)

    def records(self) -> Counter[str]:
        """Each record matches its stamp, its user and the ledger. Returns the erased, by tenant."""
        erased, index_sums, damaged = Counter[str](), Counter[str](), set[str]()
        for page in self._pages():
            entries = ledger_entries(self.connection, [checked.row["id"] for checked in page])
            for checked in page:
                row, tenant = checked.row, checked.row["tenant"]
                ledger = compare(checked.digests, entries[row["id"]])
                is_inserted = Finding.NOT_IN_LEDGER in ledger
                if problems := ledger if is_inserted else checked.problems or ledger:
                    # If it took the place of another row, that one is reported as deleted.
                    owners = [str(tenant)] if is_inserted else self.owners.of_record(checked)
                    self._report(f"record {row['id']}", problems[0], owners)
                    damaged.add(tenant)
                else:
                    indexed = zip(indexed_hashes(row["fingerprints"]), repeat(row["seq"]))
                    index_sums[tenant] += sum(map(hash, indexed))
                if row["erasure_stamp"] and not checked.problems:
                    erased[tenant] += 1
            self.result.records += len(page)
            self.progress(len(page))
        if not self.result.trusted and (damaged or index_sums.total() != self._sum_of_passages()):
            self._index_by_tenant(index_sums, damaged)
        return erased

    def _pages(self) -> Iterator[list[CheckedRow]]:
        users: dict[int, User] = {}
        wanted = conditions = self._new_rows(tables.records)
        while page := check_rows(self.connection, self.registry, conditions, users, limit=PAGE):
            yield page
            conditions = [*wanted, tables.records.c.seq > page[-1].row["seq"]]
            if len(users) > _MAX_CACHED_USERS:
                users.clear()

    def _index_by_tenant(self, sums: Counter[str], damaged: set[str]) -> None:
        """Find whose part of the passage index is wrong. This takes a join, so it is put off."""
        passages, records = tables.passages, tables.records
        joined = passages.outerjoin(records, records.c.seq == passages.c.record_seq)
        rows = self._stream(sa.select(records.c.tenant, passages).select_from(joined))
        for row in rows:
            sums[row.tenant] -= hash((row.hash, row.record_seq))
        wrong = {tenant for tenant, rest in sums.items() if rest} - damaged
        if owners := [tenant for tenant in wrong if tenant is not None]:
            self._report("passage index", Finding.INDEX_ALTERED, owners)
        else:  # Rows with no record are reported later, under the tenants that lost one.
            self._has_stray_index_rows = bool(wrong) and not damaged

    def events(self, erased: Counter[str]) -> None:
        """Each event matches its stamp and the ledger, and no erasure was undone."""
        query = tables.events.select().where(*self._new_rows(tables.events))
        query = query.execution_options(yield_per=PAGE)
        for page in self.connection.execute(query).partitions(PAGE):
            entries = ledger_entries(self.connection, [row.id for row in page])
            for row in page:
                event = event_from_row(self.keyring, row)
                problems = compare({EVENT: event_digest(row._mapping)}, entries[row.id])
                if problems or not event.intact:
                    listed = () if row.tenant is None else (str(row.tenant),)
                    owners = listed if event.intact else self.owners.of_id(row.id, *listed)
                    finding = (*problems, Finding.CONTENTS_ALTERED)[0]
                    self._report(f"event {row.id}", finding, owners if listed else ())
                elif event.kind == "erasure":
                    erased[row.tenant] -= event.details["records"]
                elif event.kind == "purge":
                    erased[row.tenant] += event.details["erased"]
            self.result.events += len(page)
        for tenant, count in () if self.result.trusted else (-erased).items():
            self._report(f"{count} erased records", Finding.ERASURE_UNDONE, [tenant])

    def missing_rows(self) -> None:
        """Each ledger entry has its row, unless retention purged it."""
        lost: set[str] = set()
        for ledger in (tables.leaves, tables.queue):
            for what, table, kinds in (
                ("record", tables.records, ledger.c.kind != EVENT),
                ("event", tables.events, ledger.c.kind == EVENT),
            ):
                orphaned = ~sa.exists().where(table.c.id == ledger.c.entry_id)
                reported = None
                query = ledger.select().where(kinds, orphaned, *self._new_rows(ledger))
                # Ordering by the column itself would tempt the planner to read its whole index.
                by_id = ledger.c.entry_id
                order = sa.cast(by_id, sa.Text).concat("") if self.result.trusted else by_id
                for row in self._stream(query.order_by(order)):
                    stamp = getattr(row, "purge_stamp", None)
                    purged = self.keyring.stamped(stamp, "purge", row.entry_id)
                    if not purged and row.entry_id != reported:
                        owners = self.owners.of_id(row.entry_id)
                        self._report(f"{what} {row.entry_id}", Finding.ROW_DELETED, owners)
                        reported = row.entry_id
                        lost.update(owners)
        if self._has_stray_index_rows:
            self._report("passage index", Finding.INDEX_ALTERED, lost)

    def holds(self) -> None:
        """Each hold that was placed and not released is still there."""
        placed = sa.select(tables.events.c.tenant).where(tables.events.c.kind == "hold-placed")
        for tenant in self.connection.scalars(placed.union(sa.select(tables.holds.c.tenant))).all():
            for hold_id in read_holds(self.connection, self.keyring, tenant)[1]:
                self._report(f"hold {hold_id}", Finding.HOLD_ALTERED, [str(tenant)])

    def _stored_checkpoints(self) -> Iterator[Checkpoint]:
        keys = PublicKeys.of(self.keyring)
        query = tables.checkpoints.select().where(*self._new_rows(tables.checkpoints))
        for row in self._stream(query.order_by(tables.checkpoints.c.size)):
            try:
                checkpoint = Checkpoint.open(keys, row.envelope)
            except SignatureError:
                checkpoint = None
            if checkpoint is not None and checkpoint.size == row.size:
                yield checkpoint
            else:
                self._report(f"checkpoint {row.size}", Finding.CHECKPOINT_ALTERED)

    def _sum_of_hashes(self, table: sa.Table) -> int:
        """A sum, so rows compare in any order. No result rests on a derived table alone."""
        key, total = list(table.primary_key), 0
        wanted = table.select().where(*self._new_rows(table))
        query = first = wanted.order_by(*key).limit(_ROWS_PER_FETCH)
        while True:
            # Rows come straight from the driver: wrapping each costs more than hashing it.
            with self.connection.execute(query) as result:
                rows = result.cursor.fetchall()
            total += sum(map(hash, rows))
            if len(rows) < _ROWS_PER_FETCH:
                return total
            query = first.where(sa.tuple_(*key) > sa.tuple_(*rows[-1][: len(key)]))

    def _sum_of_passages(self) -> int:
        """Its rows are many and small, so PostgreSQL packs each page of them into one value."""
        if self.registry.database.is_sqlite:
            return self._sum_of_hashes(tables.passages)
        key, total = list(tables.passages.c), 0
        query = first = tables.passages.select().order_by(*key).limit(_ROWS_PER_FETCH)
        while True:
            page = query.subquery()
            row = sa.func.int8send(page.c.hash).op("||")(sa.func.int8send(page.c.record_seq))
            packed = self.connection.scalar(sa.select(sa.func.string_agg(row, b"")))
            rows = list(struct.iter_unpack(">qq", packed or b""))
            total += sum(map(hash, rows))
            if len(rows) < _ROWS_PER_FETCH:
                return total
            query = first.where(sa.tuple_(*key) > sa.tuple_(*max(rows)))

    def _new_rows(self, table: sa.Table) -> list[sa.ColumnElement[bool]]:
        return new_rows(self.connection, table, self.result.trusted)

    def _stream(self, query: sa.Executable) -> Iterator[sa.Row[*tuple[Any, ...]]]:
        result = self.connection.execute(query.execution_options(yield_per=_ROWS_PER_FETCH))
        return chain.from_iterable(result.partitions(_ROWS_PER_FETCH))

    def _report(
        self, subject: str, finding: Finding, tenants: Iterable[str] = (), **values: object
    ) -> None:
        result, concerned = self.result, tuple(sorted(tenants))
        result.problem_count += 1
        result.shared_problem_count += not concerned
        for tenant in concerned:
            result.tenant_problem_counts[tenant] = result.tenant_problem_counts.get(tenant, 0) + 1
        if len(result.problems) < MAX_LISTED:
            kind, detail = describe_finding(finding, **values)
            result.problems.append(Problem(kind, subject, detail, finding, concerned))
