"""Replies that are each too short to name anyone can do so together."""

import pytest

from bimark_provenance import PackedLayout, Provenance
from tests.support.odds import attributed, odds_for, record_with_odds
from tests.support.processes import bimark
from tests.support.writer import human_text, language

ALPHA = 1e-12


def talk(provenance, users="aaaa", ids=("chat",) * 4, **details):
    pairs = enumerate(zip(users, ids, strict=True))
    return [
        record_with_odds(provenance, user, f"turn {n}", 16, conversation_id=id, **details)
        for n, (user, id) in pairs
    ]


def joined(turns):
    return "\n\n".join(text.strip() for _, text in turns)


def test_a_result_names_the_conversation_and_the_replies_that_it_rests_on(registry):
    turns = talk(registry, "a" * 7, ["chat"] * 7)
    used = [turns[n] for n in (2, 3, 5, 6)]
    text = f"{human_text(40)}\n{joined(used)}"
    assert all(attributed(registry.audit(own, alpha=ALPHA)) == [] for _, own in used)
    result = registry.audit(text, alpha=ALPHA)
    ids = [recording.record_id for recording, _ in used]
    assert [match.record.id for match in result.matches] == ids
    for match, (_, own) in zip(result.matches, used, strict=True):
        assert (match.attributed, match.conversation.id, match.conversation.records) == (
            True,
            "chat",
            ids,
        )
        assert [text[start:end] for start, end in match.spans] == [own.strip()]
    assert result.to_dict()["matches"][0]["conversation"] == {"id": "chat", "records": ids}
    shown = bimark("audit", "-", "--alpha", ALPHA, stdin=text.encode()).stdout
    assert f"chat, by records {ids[0]}" in shown
    assert b"several replies of one conversation" in registry.exhibit(result, text)
    assert len(registry.records(conversation_id="chat")) == 7


@pytest.mark.parametrize(
    ("users", "ids"), [("abcd", ["chat"] * 4), ("aaaa", "wxyz"), ("aaaa", [None] * 4)]
)
def test_only_one_users_one_conversation_adds_up(provenance, users, ids):
    assert attributed(provenance.audit(joined(talk(provenance, users, ids)), alpha=ALPHA)) == []


def test_an_outsider_who_asked_the_same_things_is_nobody(provenance):
    talk(provenance)
    for seed in range(10):
        text = "\n\n".join(odds_for(f"turn {n}", seed, 16)[0] for n in range(4))
        assert provenance.audit(text).matches == []


def test_replies_that_share_a_packed_message_do_not_add_up():
    layout = PackedLayout(model_bits=8, time_bits=26, user_bits=30, bucket_seconds=10**7)
    provenance = Provenance.open(message_form=layout)
    turns = talk(provenance, tokenizer=language().tokenizer)
    assert len({record.message for record in provenance.records()}) == 1
    assert attributed(provenance.audit(joined(turns), alpha=1e-10)) == []


def test_an_attributed_reply_does_not_carry_its_neighbours(provenance):
    _, long = record_with_odds(provenance, "a", "long", 80, conversation_id="chat")
    [(_, short)] = talk(provenance, "a", ["chat"])
    result = provenance.audit(f"{long}\n{short}", alpha=ALPHA)
    assert [(match.attributed, match.conversation) for match in result.matches] == [
        (True, None),
        (False, None),
    ]
