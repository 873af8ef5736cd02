"""A registry with every kind of record, and what should be said of each."""

from dataclasses import asdict
from random import Random
from typing import NamedTuple

from bimark_provenance import wrap
from bimark_provenance.logprobs.sampler import Behaviour
from bimark_provenance.recording.server_check import ServedModel
from tests.support.assistant import answer
from tests.support.hosted import Hosted, chat_model
from tests.support.imported import import_reply
from tests.support.odds import odds_for, record_with_odds
from tests.support.writer import language, write


class Case(NamedTuple):
    id: str
    text: str
    kind: str
    by: str = ""
    why_not: str | None = None
    caveats: str = ""


def from_a_server(provenance, user_id, *, withdrawn):
    with Hosted() as server:
        served = ServedModel(f"http://localhost:{server.server_port}", "m", "chat")
        servers = provenance._registry.deployment.servers
        passed = {"failure": None, "behaviour": asdict(Behaviour(takes_seed=True))}
        servers.log_probe({served: passed}, "test")
        llm = wrap(chat_model(server), record_only=True, provenance=provenance, user_id=user_id)
        text = llm.invoke(f"Write for {user_id}.").text
        if withdrawn:
            servers.withdraw(servers.check_for(served), "repeats")
    return provenance.records(user_id=user_id)[0].id, text


def fill_with_every_kind(provenance):
    def of(made):
        return made[0].record_id, made[1]

    def ended(user_id, reason, tokens, marked=True):
        tongue = language()
        recording = provenance.start(
            model_id="main",
            user_id=user_id,
            prompt="",
            tokenizer=tongue.tokenizer if marked else None,
        )
        text = tongue.sample(
            recording.mark.marker() if marked else None, tokens, Random(user_id), 20
        )
        if reason:
            recording.finish(text, finish_reason=reason, completion_tokens=tokens)
        return recording.record_id, text if reason else ""

    def plain(name):
        return odds_for(name, name)[0]

    both = "watermark and passage"
    cases = {"revoked key": Case(*write(provenance), "marked", "watermark", None, "revoked-key")}
    provenance.revoke_key(provenance.records()[0].key_id)
    cases |= {
        "marked": Case(*write(provenance, tokens=220), "marked", "watermark"),
        "both": Case(*of(answer(provenance, "bo", "Both.", open_every=1)), "marked", both),
        "wording": Case(*of(answer(provenance, "wu", marked=False)), "marked", "passage"),
        "short": Case(*write(provenance, tokens=4), "marked", why_not="weak"),
        "odds": Case(*of(record_with_odds(provenance, "otto", "Odds.")), "bounded", "passage"),
        "few odds": Case(
            *of(record_with_odds(provenance, "fay", "Few.", 9)), "bounded", why_not="weak"
        ),
        "probed": Case(*from_a_server(provenance, "pat", withdrawn=False), "bounded", "passage"),
        "withdrawn": Case(
            *from_a_server(provenance, "wes", withdrawn=True), "recorded", why_not="bound-withdrawn"
        ),
        "record-only": Case(*write(provenance, tokenizer=None), "recorded", why_not="no-bound"),
        "greedy": Case(
            *write(provenance, tokens=210, unmarked_reason="greedy"), "recorded", why_not="no-bound"
        ),
        "own reason": Case(
            *write(provenance, unmarked_reason="damaged"), "recorded", why_not="no-bound"
        ),
        "imported": Case(
            import_reply(provenance, plain("old")), plain("old"), "imported", why_not="imported"
        ),
        "unfinished": Case(*ended("una", None, 0), "marked", why_not="unfinished"),
        "unfinished elsewhere": Case(*ended("uli", None, 0, False), "recorded", "", "unfinished"),
        "failed": Case(*ended("flo", "error", 3), "marked", why_not="failed"),
        "failed at once": Case(*ended("fen", "error", 0), "recorded", why_not="failed"),
        "interrupted": Case(*ended("ian", "cancelled", 3), "marked", why_not="interrupted"),
        "interrupted late": Case(*ended("ivy", "cancelled", 120), "marked", "watermark"),
        "not captured": Case(
            *ended("nat", "not-captured", 0, False), "recorded", "", "not-captured"
        ),
        "erased": Case(*write(provenance, "gone"), "marked", "watermark", None, "erased"),
        "erased odds": Case(
            *of(record_with_odds(provenance, "gone", "Gone.")), "recorded", why_not="erased"
        ),
        "erased wording": Case(
            *of(answer(provenance, "gone", "Left.", marked=False)), "marked", why_not="erased"
        ),
    }
    provenance.erase("gone")
    provenance.seal()
    return cases
