"""Write what a record keeps of its output: at its finish, and on the way if it is streamed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from bimark_provenance.passages import bound, verbatim
from bimark_provenance.passages.codes import codes_of
from bimark_provenance.passages.draws import Draws
from bimark_provenance.passages.fingerprints import take_fingerprints, whole_hash
from bimark_provenance.passages.kept import KeptReply
from bimark_provenance.passages.tiles import Tiles
from bimark_provenance.recording import CANCELLED, ERROR, Outcome
from bimark_provenance.registry.names import check_name, token_count
from bimark_provenance.registry.records import statements
from bimark_provenance.registry.records.budget import DEFAULT_ALPHA
from bimark_provenance.registry.records.passage_index import records_by_hash
from bimark_provenance.registry.records.rows import indexed_hashes, write_output
from bimark_provenance.registry.records.start import OpenRecord
from bimark_provenance.registry.registry import Registry
from bimark_provenance.registry.servers.monitor import pack_misfit
from bimark_provenance.text.words import Words
from bimark_provenance.watermark import MessageScores, ScoreTables, Votes
from bimark_provenance.watermark.novelty import novelty_weights

_WEAK_BITS, _STRONG_BITS, _LONG_REPLY_TOKENS = 20, 55, 150
_NO_WORDING = dict.fromkeys(
    ("fingerprints", "draws", "draws_digest", "wording", "wording_digest", "odds_steps")
)


def save_progress(registry: Registry, started: OpenRecord, outcome: Outcome) -> bool:
    """Keep the wording so far, and say whether the record was open. The ledger gets no entry."""
    row = _wording_columns(registry, started, outcome)
    statement = statements.progress_statement(row, started.digest)
    row["stamp"] = _stamp(registry, statements.digest(statement, statements.FORMAT))
    return write_output(registry.database, started.id, row, None)


def finish_record(
    registry: Registry, started: OpenRecord, outcome: Outcome
) -> tuple[statements.Columns, bool]:
    """The columns of the whole output, and whether the record was open and now has them."""
    published = outcome.text or outcome.tool_call_text
    keeps_any = started.keep != "nothing"
    row = _wording_columns(registry, started, outcome) if keeps_any else dict(_NO_WORDING)
    row |= {
        "finished_at": datetime.now(UTC),
        "finish_reason": check_name("finish reason", outcome.finish_reason, 128),
        "completion_tokens": token_count("output length", outcome.completion_tokens),
        "output_digest": statements.text_digest(
            started.key, registry.tenant, f"output {started.id}", published
        ),
        "strength": None,
        "passage_strength": None,
    }
    server = outcome.server if row["odds_steps"] else None
    row["server_check"] = server.check.id if server and server.check else None
    row["server_misfit"] = server and pack_misfit(server.misfit)
    counted = None
    if started.tokenizer is not None:
        # Measured on the text rather than the sampled ids, because an auditor has only text.
        ids = started.tokenizer.encode(_traced_text(outcome)).ids
        row |= _strengths(started, ids, outcome, row)
        counted = len(ids)
    elif not published and outcome.finish_reason in (ERROR, CANCELLED):
        counted = 0
    if row["odds_steps"] and row["draws"] is None:
        row["passage_strength"] = _strength_of_odds(started, outcome, row)
    if row["completion_tokens"] is None:
        row["completion_tokens"] = counted
    digest = statements.digest(statements.finish_statement(row, started.digest), statements.FORMAT)
    row["stamp"] = _stamp(registry, digest)
    return row, write_output(registry.database, started.id, row, digest)


def has_duplicate(registry: Registry, started: OpenRecord, outcome: Outcome) -> bool:
    """Whether another of the tenant's records has exactly the words of this finished one."""
    whole = whole_hash(started.key.subkey("passage", registry.tenant), Words(_traced_text(outcome)))
    with registry.database.read() as connection:
        return len(records_by_hash(connection, [whole], 2).get(whole, ())) > 1


def _wording_columns(registry: Registry, started: OpenRecord, outcome: Outcome) -> dict[str, Any]:
    secret = started.key.subkey("passage", registry.tenant)
    fingerprints = take_fingerprints(
        secret, started.id, _traced_text(outcome), outcome.prompt, whole=True
    )
    encrypted = None
    if started.mark is not None and started.mark.keeps_draws and outcome.draws:
        encrypted = Draws.of(outcome.draws).encrypt(started.draws_secret)
    wording, steps = None, outcome.odds if started.keeps_odds else ()
    if started.keep == "wording" and (text := _traced_text(outcome)):
        wording = KeptReply(text, steps).encrypt(started.draws_secret)
    return {
        "wording": wording,
        "wording_digest": wording and statements.draws_digest(wording),
        "odds_steps": (wording and len(steps)) or None,
        "fingerprints": fingerprints.to_bytes(),
        "draws": encrypted,
        "draws_digest": encrypted and statements.draws_digest(encrypted),
    }


def _strengths(
    started: OpenRecord, ids: Sequence[int], outcome: Outcome, row: statements.Columns
) -> dict[str, float]:
    mark, strengths = started.mark, {}
    if mark is None or mark.message is None or started.tokenizer is None:
        return {}
    votes = Votes.read(mark.prf, ids, novelty_weights(ids))
    if row["draws"] is not None:
        bits = 0.0
        if indexed_hashes(row["fingerprints"]):  # Or the index could not propose it.
            codes = codes_of(started.tokenizer, ids)
            share = bound.ODDS_SHARE if row["odds_steps"] else 1.0
            bits = bound.strength(Draws.of(outcome.draws), codes, mark.prf.profile, share)
        strengths["passage_strength"] = _rounded_down(bits)
    strength = round(votes.strength(mark.message), 1)
    is_clearly_strong = strength == mark.prf.profile.message_bits and len(ids) >= _LONG_REPLY_TOKENS
    if (
        strength > _WEAK_BITS
        and strengths.get("passage_strength", 0) < min(strength, _STRONG_BITS)
        and not is_clearly_strong
    ):
        # Whether the reply is attributable rests on this, and the estimate can be too high.
        exact = bound.in_bits(MessageScores(ScoreTables.of(votes)).p_value(mark.message))
        strength = min(strength, _rounded_down(exact))
    return strengths | {"strength": strength}


def _strength_of_odds(started: OpenRecord, outcome: Outcome, row: statements.Columns) -> float:
    """The passage strength of a record that has odds and no draws."""
    if not indexed_hashes(row["fingerprints"]):
        return 0.0
    text = _traced_text(outcome)
    bits = verbatim.evidence(outcome.odds, Tiles(text, Words(text)).all[0].letters)
    bits += math.log2(bound.ODDS_SHARE)
    if row["server_check"] is not None:  # The chance of the same seed takes some of alpha.
        bits += math.log2(1 - bound.same_seed_chance(math.inf) / DEFAULT_ALPHA)
    profile = started.mark.prf.profile if started.mark and started.message is not None else None
    return _rounded_down(bound.in_bits(bound.p_value(bits, profile)))


def _rounded_down(bits: float) -> float:
    return math.floor(10 * bits) / 10


def _traced_text(outcome: Outcome) -> str:
    return "\n\n".join(filter(None, [outcome.text, outcome.tool_call_text]))


def _stamp(registry: Registry, digest: bytes) -> bytes:
    return registry.keyring.stamp("record", digest.hex())
