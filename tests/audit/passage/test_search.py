import random
from unittest import mock

import pytest

from benchmarks.inputs.damage import DAMAGE
from bimark_provenance import Provenance
from bimark_provenance.keys import Secret
from bimark_provenance.text.words import Words
from tests.support.writer import human_text, named, record, write

GREEDY = {"unmarked_reason": "greedy"}


def test_any_25_words_are_found_by_index(registry):
    record_id, text = write(registry, text=human_text(120), **GREEDY)
    words = text.split()
    for start in range(0, len(words) - 24, 3):
        result = registry.audit(" ".join(words[start : start + 25]), technique="passage")
        [match] = result.matches
        assert (result.verdict, match.technique, match.record.id) == (
            "passage_match",
            "passage",
            record_id,
        )
        assert (match.false_match_bound, match.holders, match.record.watermarked) == (
            None,
            1,
            False,
        )


@pytest.mark.parametrize("lang", ["english", "russian", "chinese"])
def test_a_damaged_passage_is_found_inside_other_text(provenance, lang):
    _, text = write(provenance, lang=lang, **GREEDY)
    passage = text[40:70] if lang == "chinese" else " ".join(text.split()[40:65])
    for damage in DAMAGE.values():
        found = f"{human_text(50)}\n\n{damage(passage)}\n\n{human_text(50, 500)}"
        assert named(provenance.audit(found, technique="passage")) == ["alice"]


def test_a_common_phrase_is_not_a_passage(provenance):
    _, text = write(provenance, text=human_text(120), **GREEDY)
    found = f"{human_text(60, 3000)} {' '.join(text.split()[30:44])} {human_text(60, 4000)}"
    assert provenance.audit(found).matches == []


def test_a_short_reply_is_found_when_it_is_the_whole_text(provenance):
    _, text = write(provenance, tokens=12, **GREEDY)
    [match] = provenance.audit(text.strip() + "\n").matches
    assert match.verbatim
    assert provenance.audit(human_text(200) + text).matches == []


def test_a_passage_echoed_from_the_prompt_does_not_point_at_the_user(provenance):
    quoted, own = human_text(80), human_text(60, 1000)
    write(provenance, prompt=f"Proofread this:\n{quoted}", text=f"{own}\n\n{quoted}", **GREEDY)
    assert provenance.audit(quoted).matches == []
    assert provenance.audit(" ".join(own.split()[-10:]) + " " + quoted).matches == []
    assert named(provenance.audit(own)) == ["alice"]


def test_boilerplate_points_at_nobody_but_a_replys_own_words_still_do(registry):
    footer = human_text(60)
    bodies = {f"user-{n}": human_text(40, 1000 + 100 * n) for n in range(30)}
    for user, body in bodies.items():
        write(registry, user, text=f"{body} {footer}", **GREEDY)
    for text in (footer, " ".join(bodies["user-20"].split()[-6:]) + " " + footer):
        result = registry.audit(text)
        assert (result.verdict, result.matches) == ("inconclusive", [])
        assert "boilerplate" in result.notes[0]
    assert named(registry.audit(f"{bodies['user-20']} {footer}")) == ["user-20"]


def test_a_passage_that_several_records_hold_says_so(provenance):
    shared, more = human_text(60), human_text(60, 1000)
    write(provenance, "alice", text=shared, model_id="a", **GREEDY)
    write(provenance, "bob", text=f"{shared} {more}", model_id="b", **GREEDY)
    result = provenance.audit(shared)
    assert sorted(named(result)) == ["alice", "bob"]
    assert [match.holders for match in result.matches] == [2, 2]
    assert "Several records" in result.notes[0]
    # A filter hides a holder, and must not make the other look like the only one.
    assert [match.holders for match in provenance.audit(shared, model_id="a").matches] == [2]
    assert named(provenance.audit(f"{shared} {more}")) == ["bob"]


def test_a_watermark_match_is_not_joined_by_a_record_that_only_shares_its_wording(provenance):
    _, text = write(provenance, "alice")
    write(provenance, "bob", text=text, **GREEDY)
    result = provenance.audit(text)
    assert named(result) == ["alice"]
    assert "also held by 1 other" in result.notes[0]


def test_a_passage_never_changes_the_watermarks_bound(provenance):
    _, marked = write(provenance, "alice", choices=5)
    _, greedy = write(provenance, "bob", **GREEDY)
    both, alone = (
        provenance.audit(marked + greedy, technique=name) for name in ("all", "watermark")
    )
    assert [(m.record.user_id, m.technique) for m in both.matches] == [
        ("alice", "watermark"),
        ("bob", "passage"),
    ]
    assert alone.matches == both.matches[:1]


def test_fingerprints_can_be_switched_off(monkeypatch, sql):
    monkeypatch.setenv("BIMARK_FINGERPRINTS", "off")
    provenance = Provenance.open()
    _, text = write(provenance, **GREEDY)
    assert provenance.audit(text).matches == []
    assert sql("SELECT fingerprints FROM bimark_records") == [(None,)]


def test_plain_and_accented_text_are_cut_into_the_same_words():
    rng = random.Random(0)
    for _ in range(300):
        text = "".join(rng.choices("aB1'' _-.\n", k=30))
        assert Words(text).digests(1) == Words(f"{text} é").digests(1)[:-16]


def test_repetitive_text_aligns(provenance):
    looping = " ".join(random.Random(0).choices(["again", "and", "again"], k=400))
    write(provenance, text=looping, **GREEDY)
    [match] = provenance.audit(f"Subject: {looping}").matches
    assert match.unmatched_spans == [(0, 8)]


def test_each_reply_in_a_long_text_is_compared_with_its_own_part_only(provenance):
    rng = random.Random(0)
    replies = [" ".join(rng.randbytes(3).hex() for _ in range(100)) for _ in range(60)]
    ids = [record(provenance, text=reply) for reply in replies]
    # The first reply's end has been moved far away, and is still found.
    first, moved = replies[0][:400].rpartition(" ")[0], replies[0][400:].partition(" ")[2]
    text = "\n\n".join([first, *replies[1:], moved])
    with mock.patch.object(Secret, "blocks", autospec=True, side_effect=Secret.blocks) as spy:
        matches = provenance.audit(text).matches
    found = {m.record.id: [text[start:end] for start, end in m.spans] for m in matches}
    assert found == dict(zip(ids, [[first, moved], *([r] for r in replies[1:])], strict=True))
    assert sum(len(call.args[1]) for call in spy.call_args_list) < 16 * 6000 * 8
