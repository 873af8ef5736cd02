"""The checks of ``bimark doctor``, each with its remedy. They are quick, and change nothing."""

from __future__ import annotations

import os
import shlex
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from typing import Literal, NamedTuple

import sqlalchemy as sa

from bimark_provenance.errors import BiMarkError, SignatureError
from bimark_provenance.keys.signing import PublicKeys
from bimark_provenance.recording.protocol import RECORD_ONLY
from bimark_provenance.recording.server_check import FAILURES
from bimark_provenance.registry import keeping
from bimark_provenance.registry.database import migrate, tables
from bimark_provenance.registry.deployment import Deployment
from bimark_provenance.registry.ledger import StoredTree, latest_checkpoint, merkle
from bimark_provenance.registry.ledger.key_history import registered_keys, require_keys
from bimark_provenance.registry.names import time_of_id

_OVERDUE = timedelta(minutes=5)
_RECENT_RECORDS, _SMALL_BACKLOG = 1000, 2000

_records = tables.records


class Diagnosis(NamedTuple):
    """One finding about one part. Only a ``problem`` stops something from working."""

    part: str
    state: Literal["ok", "warning", "problem", "skipped"]
    found: str
    remedy: str = ""


_Found = Iterator[tuple[Literal["ok", "warning", "problem"], str, str]]


def diagnose(deployment: Deployment) -> list[Diagnosis]:
    """Each part's findings. The last three parts can be read only if the first two work."""
    found = [*_run("keyring", _keyring, deployment), *_run("database", _database, deployment)]
    is_readable = all(it.state != "problem" for it in found)
    for part, check in (("sealing", _sealing), ("probes", _probes), ("indexes", _indexes)):
        skipped = [Diagnosis(part, "skipped", "Not checked, because of the problem above.")]
        found += _run(part, check, deployment) if is_readable else skipped
    return found


def _run(part: str, check: Callable[[Deployment], _Found], of: Deployment) -> list[Diagnosis]:
    found: list[Diagnosis] = []
    try:
        found.extend(Diagnosis(part, *it) for it in check(of))
    except BiMarkError as error:  # Its message has the remedy.
        found.append(Diagnosis(part, "problem", str(error)))
    return found


def _keyring(deployment: Deployment) -> _Found:
    store = deployment.keys
    active, protection = store.load().active, store.protection
    yield "ok", f"It is {store.where}, and key {active.id} is active.", ""
    if protection is None:
        remedy = "Run `bimark keys protect`, with any --key-service."
        yield "warning", "It is not encrypted.", remedy
    if os.name == "posix" and store.path.exists() and store.path.stat().st_mode & 0o007:
        yield "warning", "Every user of this host can read it.", f"Run chmod o= {store.path}."


def _database(deployment: Deployment) -> _Found:
    database, store = deployment.database, deployment.keys
    if (revision := migrate.current_revision(database)) is None:
        remedy = "Check BIMARK_HOME and BIMARK_DATABASE_URL, or run `bimark init`."
        yield "problem", f"There is no registry at {database.name}.", remedy
        return
    if revision != migrate.REVISIONS[-1]:
        remedy = "Back it up, and run `bimark init`."
        yield "problem", "Its tables are an earlier release's.", remedy
        return
    with database.read() as connection:
        known = registered_keys(connection)
        asked = "SELECT current_setting('fsync') = 'off'"
        is_unsafe = not database.is_sqlite and connection.scalar(sa.text(asked))
    if known.get(require_keys(database, store, known).active.id):
        yield "problem", "It has this keyring's active key as revoked.", store.advice
    with database.write() as connection:  # This deletes nothing, and needs the right to.
        connection.execute(tables.queue.delete().where(sa.false()))
    yield "ok", f"{database.name} takes writes.", ""
    if is_unsafe:
        yield "warning", "A power cut could lose records.", "Turn PostgreSQL's fsync on."


def _sealing(deployment: Deployment) -> _Found:
    queue, restore = tables.queue, "Run `bimark verify`, and restore from a backup if it fails."
    with deployment.database.read(slow=True) as connection:
        try:
            checkpoint = latest_checkpoint(connection, PublicKeys.of(deployment.keys.load()))
        except SignatureError:
            yield "problem", "The newest checkpoint's signature does not hold.", restore
            return
        size = checkpoint.size if checkpoint else 0
        root = merkle.frontier(StoredTree(connection), 0, size).root()
        waiting = connection.execute(sa.select(sa.func.count()).select_from(queue)).scalar_one()
        # A finish has the id of its start, and an imported record one of its reply's own date.
        finished = sa.case((queue.c.kind == "finish", _records.c.finished_at))
        written = sa.func.coalesce(_records.c.imported_at, finished).label("written_at")
        oldest = sa.select(queue.c.entry_id, written).outerjoin(
            _records, _records.c.id == queue.c.entry_id
        )
        first = connection.execute(oldest.order_by(queue.c.seq).limit(1)).first()
    since = first and (first.written_at or time_of_id(first.entry_id))
    if checkpoint is not None and root != checkpoint.root:
        yield "problem", "The ledger does not match its newest checkpoint.", restore
    elif since and datetime.now(UTC) - since > _OVERDUE:
        found = f"{waiting:,} entries have waited since {since:%Y-%m-%d %H:%M} UTC."
        yield "problem", found, "Run `bimark seal`. If it fails, it says why."
    else:
        yield "ok", f"{size:,} entries are sealed, and {waiting:,} are about to be.", ""


def _probes(deployment: Deployment) -> _Found:
    checks = deployment.servers.latest(fresh=True).values()
    recent = sa.select(
        *_records.c["model_id", "unmarked_reason", "odds_steps", "completion_tokens"]
    )
    with deployment.database.read() as connection:
        keep = keeping.read_keep(connection, deployment.keys.load())
        rows = connection.execute(
            recent.filter_by(imported_at=None)
            .order_by(_records.c.seq.desc())
            .limit(_RECENT_RECORDS)
        ).all()
    models = {(it.server, it.model): it for it in sorted(checks, key=lambda it: bool(it.failure))}
    for (server, model), check in models.items():
        if check.failure is None:
            yield "ok", f"{model!r} at {server} passed on {check.checked_at:%Y-%m-%d}.", ""
        else:
            found = f"{model!r} at {server} has lost its bound: {FAILURES[check.failure]}."
            again = shlex.join(["bimark", "probe", "--upstream", server, "--model", model])
            yield "problem", found, f"Put that server right, and run `{again}`."
    if checks and keep != "wording":
        yield "problem", "No reply is kept with its odds.", "Run `bimark keep wording`."
    replies = [row for row in rows if row.completion_tokens != 0]  # A failed call has a record too.
    unmarked = {row.model_id for row in replies if row.unmarked_reason == RECORD_ONLY}
    unmarked -= {row.model_id for row in rows if row.odds_steps} | {it.model for it in checks}
    for model in sorted(unmarked):
        remedy = "If it gives logprobs, run `bimark probe --upstream URL --model NAME`."
        yield "warning", f"The latest replies of {model!r} can only be leads.", remedy
    if not checks and not unmarked:
        yield "ok", "No model needs one.", ""


def _indexes(deployment: Deployment) -> _Found:
    counting = sa.select(_records.c.tenant, sa.func.count()).where(tables.AWAITS_INDEXING)
    with deployment.database.read(slow=True) as connection:
        waiting = connection.execute(counting.group_by(_records.c.tenant)).all()
        inspector, missing = sa.inspect(connection), []
        for table in tables.metadata.sorted_tables:
            present = {index["name"] for index in inspector.get_indexes(table.name)}
            missing += [index for index in table.indexes if index.name not in present]
        dialect = connection.dialect
    for index in missing:
        statement = sa.schema.CreateIndex(index).compile(dialect=dialect)
        yield "problem", f"The database lacks the index {index.name}.", f"Run: {statement}"
    behind = [(tenant, count) for tenant, count in waiting if count > _SMALL_BACKLOG]
    for tenant, count in behind:
        found = f"{count:,} replies of tenant {tenant!r} are not in the index of words yet."
        yield "warning", found, f"Run `bimark index --tenant {shlex.quote(tenant)}` regularly."
    if not missing and not behind:
        total = sum(count for _, count in waiting)
        yield "ok", f"{total:,} replies wait for the next audit to index them.", ""
