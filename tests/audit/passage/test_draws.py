import csv
import json
import random

import numpy as np
import pytest

from benchmarks.inputs.damage import DAMAGE
from bimark_provenance import Provenance, verify_signed
from bimark_provenance.audit.passage import candidates
from bimark_provenance.audit.signed import detection
from bimark_provenance.evaluation.edits import EDITS
from bimark_provenance.passages.codes import codes_of
from bimark_provenance.passages.draws import encode_draw
from tests.support import filler
from tests.support.assistant import answer, compose
from tests.support.writer import human_text, language, named, write

ANYONE = "anyone who asked the same thing could have got"
#: About 3 bits in all, so that two replies to one request are much the same.
RECITAL = {"tokens": 90, "open_every": 30, "choices": 2, "marked": False}


def standings(result):
    return [(match.record.user_id, match.technique, match.standing) for match in result.matches]


def test_a_reply_with_no_watermark_to_find_is_attributed_by_its_draws(registry):
    recording, text = answer(registry, marked=False)
    result = registry.audit(text)
    assert (result.verdict, standings(result)) == (
        "attributed",
        [("alice", "passage", "attributed")],
    )
    assert "wording" in result.meaning
    [match] = result.matches
    assert (match.verbatim, match.record.has_draws) == (True, True)
    # The strength that the developer was told is the one that the auditor finds.
    assert match.false_match_bound == pytest.approx(2**-recording.passage_strength / 0.75, rel=0.08)
    assert recording.summary()["attributable_by"] == ["passage"]
    assert registry.audit(text, technique="watermark").matches == []
    assert registry.verify().ok


@pytest.mark.parametrize("lang", ["english", "russian", "chinese"])
def test_damage_costs_little(provenance, lang):
    _, text = answer(provenance, marked=False, lang=lang, open_every=4)
    for name, damage in DAMAGE.items():
        assert standings(provenance.audit(damage(text))) == [("alice", "passage", "attributed")], (
            name
        )


@pytest.mark.parametrize(
    "edit", ["10% of words replaced", "10% of words deleted", "cropped to half"]
)
def test_an_edited_reply_is_attributed_inside_a_long_document(provenance, edit):
    _, text = answer(provenance, marked=False, tokens=150, open_every=2)
    before, edited = human_text(1000), EDITS[edit](text, random.Random(0))
    [match] = provenance.audit(f"{before} {edited} {human_text(1000, 1000)}").matches
    assert (match.record.user_id, match.standing) == ("alice", "attributed")
    assert len(before) <= match.spans[0][0] < match.spans[-1][1] <= len(before) + len(edited) + 1


def test_each_of_several_replies_in_a_document_is_attributed(provenance):
    texts = [answer(provenance, user, user, marked=user == "b")[1] for user in "abc"]
    result = provenance.audit(human_text(100).join(texts))
    assert sorted((m.record.user_id, m.attributed) for m in result.matches) == [
        (user, True) for user in "abc"
    ]


@pytest.mark.parametrize("factor", [0.5, 1.5])
def test_the_watermark_proposes_a_record_that_the_index_cannot(sql, factor):
    """It does so whether it misses alpha altogether, or only its share of alpha."""
    provenance = Provenance.open(keep="draws")
    # Only the first 20 tokens are marked, which keeps the watermark well below the draws.
    tokenizer, rng = language().tokenizer, random.Random(0)
    recording = provenance.start(model_id="m", user_id="alice", prompt="", tokenizer=tokenizer)
    marked = compose("a", rng, recording.mark.marker(), tokens=20, open_every=1, choices=10)
    text, draws = (
        a + b for a, b in zip(marked, compose("b", rng, tokens=30, choices=50), strict=True)
    )
    recording.finish(text, draws=draws)
    sql("DELETE FROM bimark_passages")
    assert provenance.audit(text, technique="passage").matches == []
    [watermark] = provenance.audit(text, technique="watermark", alpha=0.6).matches
    result = provenance.audit(text, alpha=watermark.false_match_bound * factor)
    assert standings(result) == [("alice", "passage", "attributed")]


def test_the_right_reply_is_picked_from_many_to_the_same_request(provenance):
    style = {"marked": False, "choices": 2, "tokens": 150}
    texts = [answer(provenance, f"user-{n}", **style)[1] for n in range(60)]
    for n in (0, 30, 59):
        result = provenance.audit(texts[n])
        assert standings(result) == [(f"user-{n}", "passage", "attributed")]


def test_a_few_unlikely_words_single_out_one_of_many_form_letters(provenance):
    tokenizer = language().tokenizer
    for number in range(45):
        rng = random.Random(number)
        parts = [
            compose("Opening.", rng, tokens=400, choices=1),
            compose("Reference.", rng, tokens=8, open_every=1, choices=200),
            compose("Close.", rng, tokens=400, choices=1),
        ]
        text, draws = "".join(part[0] for part in parts), [d for part in parts for d in part[1]]
        recording = provenance.start(
            model_id="m", user_id=f"u{number}", prompt="", tokenizer=tokenizer
        )
        recording.finish(text, draws=draws)
    assert standings(provenance.audit(text, technique="passage")) == [
        ("u44", "passage", "attributed")
    ]


@pytest.mark.filterwarnings("ignore::bimark_provenance.EmptyFilterWarning")
def test_a_strangers_reply_to_the_same_request_names_nobody(provenance):
    _, ours = answer(provenance, **RECITAL)
    theirs = f"{' '.join(ours.split()[:45])} {human_text(45)}"
    result = provenance.audit(theirs)
    assert (result.verdict, result.matches, result.withheld_leads) == ("inconclusive", [], 1)
    assert "1 weaker lead" in result.notes[0]
    assert provenance.audit(theirs, model_id="another").withheld_leads == 0

    shown = provenance.audit(theirs, weak_leads=True)
    assert (shown.verdict, shown.withheld_leads) == ("passage_match", 0)
    assert standings(shown) == [("alice", "passage", "weak_lead")]


def test_much_the_same_text_is_listed_with_a_bound_that_says_why_it_proves_little(provenance):
    recording, _ = answer(provenance, **RECITAL)
    theirs, _ = compose("Write.", random.Random(1), tokens=90, open_every=30, choices=2)
    result = provenance.audit(theirs)
    assert standings(result) == [("alice", "passage", "weak_lead")]
    assert result.matches[0].false_match_bound > 0.05
    assert ANYONE in result.to_dict()["matches"][0]["explanation"]
    assert ANYONE in detection(result)["meaning"]
    assert recording.summary()["attributable"] is False


def test_a_passage_within_a_thousandth_is_a_lead_and_no_attribution(provenance):
    _, text = answer(provenance, marked=False, tokens=45, choices=2)
    result = provenance.audit(f"{text} {human_text(100)}")
    assert (result.verdict, standings(result)) == ("passage_match", [("alice", "passage", "lead")])
    assert 1e-6 < result.matches[0].false_match_bound <= 1e-3
    assert provenance.audit(text, alpha=1e-3).verdict == "attributed"


def test_text_that_the_model_copied_from_its_prompt_earns_nothing(provenance):
    quoted, _ = compose("Copy.", random.Random(0), choices=1)
    answer(provenance, request="Copy.", choices=1)
    assert provenance.audit(quoted).matches[0].false_match_bound == 1
    assert provenance.audit(f"{quoted} {human_text(100)}").matches == []


def test_the_two_techniques_share_alpha_only_for_a_record_that_has_draws(provenance):
    with_draws, without = answer(provenance, open_every=1)[1], write(provenance, "bob")[1]

    def bound(text, technique):
        return provenance.audit(text, technique=technique).matches[0].false_match_bound

    assert bound(without, "all") == bound(without, "watermark")
    assert bound(with_draws, "all") / bound(with_draws, "watermark") == pytest.approx(4)
    _, faint = answer(provenance, "carol", "Other.", marked=False)
    assert bound(faint, "all") / bound(faint, "passage") == pytest.approx(4 / 3)


def test_the_bound_counts_every_record(provenance, home):
    recording, text = answer(provenance, marked=False, choices=2, tokens=96)
    alone = provenance.audit(text).matches[0].false_match_bound
    assert recording.summary()["attributable"]
    filler.grow(f"sqlite:///{home / 'registry.db'}", 20_000)
    [match] = provenance.audit(text).matches
    assert (match.false_match_bound / alone, match.standing) == (pytest.approx(20_000), "lead")
    assert not recording.summary()["attributable"]


def test_a_reply_is_not_lost_when_the_records_cannot_be_counted(provenance, sql):
    recording, _ = answer(provenance)
    sql("UPDATE bimark_schemes SET definition = '{}'")
    assert [recording.summary()[name] for name in ("attributable", "attributable_by")] == [None] * 2


def test_draws_are_still_tried_when_too_many_records_share_wording(provenance, monkeypatch):
    monkeypatch.setattr(candidates, "MAX_CANDIDATES", 1)
    texts = [answer(provenance, user, user, marked=False)[1] for user in "ab"]
    result = provenance.audit(" ".join(texts))
    assert result.verdict == "attributed"
    assert "Too many records" in result.notes[0]


def test_records_that_share_a_packed_message_are_not_told_apart_by_chance():
    provenance = Provenance.open(message_form="packed", profile="coded:32")
    (first, text), (second, _) = (answer(provenance, marked=False) for _ in range(2))
    assert first.mark.message == second.mark.message
    result = provenance.audit(text)
    assert [(match.attributed, match.holders) for match in result.matches] == [(True, 2)] * 2


@pytest.mark.parametrize(
    ("opened", "sampling"),
    [({}, {"seed": 7}), ({"profile": "paper"}, {}), ({"profile": "coded:16"}, {})],
)
def test_a_record_with_no_bound_is_listed_and_says_so(opened, sampling):
    provenance = Provenance.open(**opened)
    recording, text = answer(provenance, marked=False, sampling=sampling)
    result = provenance.audit(f"{text} {human_text(200)}")
    assert (result.verdict, result.standing) == ("passage_match", "unbounded_lead")
    assert (result.matches[0].false_match_bound, recording.passage_strength) == (None, None)
    assert "no bound" in result.matches[0].explanation
    assert ANYONE in result.matches[0].explanation


def test_draws_live_under_the_fingerprints_switch(sql):
    recording, _ = answer(Provenance.open(fingerprints=False))
    assert not recording.mark.keeps_draws
    assert sql("SELECT draws, passage_strength FROM bimark_records") == [(None, None)]


def test_draws_take_two_bytes_a_token_and_are_alike_in_no_two_records(provenance, sql):
    assert len({answer(provenance, marked=False)[1] for _ in range(2)}) == 1
    [(first,), (second,)] = sql("SELECT draws FROM bimark_records")
    assert len(first) == len(second) == 2 * 120 + 28
    assert sum(a == b for a, b in zip(first, second, strict=True)) < 12


def test_erasing_a_user_destroys_their_draws(registry, sql):
    (_, text), (_, other) = (
        answer(registry, user, user, marked=False) for user in ("alice", "bob")
    )
    [(stored,), _] = sql("SELECT draws FROM bimark_records ORDER BY seq")
    registry.erase("alice")
    assert sql("SELECT count(draws) FROM bimark_records") == [(1,)]
    assert registry.verify().ok
    assert registry.audit(other).verdict == "attributed"
    # Nor does a kept copy help, since the secret that opened it has gone.
    sql("UPDATE bimark_records SET draws = :stored WHERE draws IS NULL", stored=stored)
    assert standings(registry.audit(text)) == [(None, "passage", "unbounded_lead")]


def test_a_user_erased_in_the_middle_of_a_reply_leaves_no_draws(registry, sql):
    tokenizer = language().tokenizer
    recording = registry.start(model_id="m", user_id="alice", prompt="", tokenizer=tokenizer)
    registry.erase("alice")
    text, draws = compose("Write.", random.Random(0))
    recording.finish(text, draws=draws)
    assert sql("SELECT draws FROM bimark_records") == [(None,)]
    assert registry.verify().ok


@pytest.mark.parametrize(
    "change",
    [
        "draws = NULL",
        "draws = (SELECT draws FROM bimark_records WHERE seq = 2)",
        "draws = NULL, draws_digest = NULL, passage_strength = NULL",
        "(draws, draws_digest) = (SELECT draws, draws_digest FROM bimark_records WHERE seq = 2)",
        "passage_strength = 1.5",
    ],
)
def test_tampering_with_draws_is_detected_and_names_nobody(registry, sql, change):
    recording, text = answer(registry, marked=False)
    answer(registry, "bob", "Other.")
    sql(f"UPDATE bimark_records SET {change} WHERE seq = 1")
    result = registry.audit(text)
    assert (result.matches, list(result.damaged_records)) == ([], [recording.record_id])
    [problem] = registry.verify().problems
    assert (problem.kind, problem.subject) == ("altered", f"record {recording.record_id}")


def test_draws_outlive_a_rotation_and_stay_within_their_tenant(provenance):
    _, text = answer(provenance, None, marked=False)
    provenance.rotate_key()
    answer(provenance.for_tenant("other"), "bob", "Other.")
    assert provenance.audit(text).verdict == "attributed"
    assert provenance.for_tenant("other").audit(text).matches == []


def test_signed_results_and_the_report_tell_the_standings_apart(provenance, tmp_path):
    texts = {
        "attributed": answer(provenance, "a", "a", marked=False)[1],
        "lead": answer(provenance, "b", "b", marked=False, tokens=48, choices=2)[1],
        "weak_lead": answer(provenance, "c", "c", **RECITAL)[1],
        "unbounded_lead": write(provenance, "d", unmarked_reason="greedy")[1],
    }
    assert named(provenance.audit(answer(provenance, "e", "e", open_every=1, choices=9)[1])) == [
        "e"
    ]
    for standing, text in texts.items():
        result = provenance.audit(text)
        for limited in (False, True):
            (tmp_path / "r.jws").write_text(provenance.sign_result(result, detection_only=limited))
            signed = verify_signed(tmp_path / "r.jws", provenance.public_keys()).statement["result"]
            assert (signed["standing"], signed["technique"]) == (standing, "passage")

    for kind in ("json", "html", "csv"):
        provenance.report().save(tmp_path / f"report.{kind}", kind)
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["activity"]["findings"] == dict.fromkeys(
        ("watermark", "passage", "lead", "weak_lead", "unbounded_lead"), 1
    )
    counts = (
        "attributable",
        "attributable_by_watermark",
        "attributable_by_passage",
        "without_draws",
    )
    assert [report["coverage"][name] for name in counts] == [2, 1, 2, 1]
    assert [entry["attributable_by"] for entry in report["exceptions"]] == [["passage"], [], [], []]
    assert ANYONE in (tmp_path / "report.html").read_text()
    *_, row = csv.DictReader((tmp_path / "report.csv").read_text().splitlines())
    columns = ("attributable_by", "reply_stored_encrypted", "bound_from_server")
    assert [row[name] for name in columns] == ["watermark and passage", "yes", "no"]


def test_a_form_letter_that_is_said_to_be_attributable_is_attributed(provenance):
    tongue, rng, written = language(), random.Random(0), []
    form = rng.sample(tongue.words, 70)
    for number in range(40):  # More than an audit reads of the holders of one hash.
        recording = provenance.start(
            model_id="m", user_id=f"user-{number}", prompt="", tokenizer=tongue.tokenizer
        )
        steps = [[word] for word in form] + [rng.sample(tongue.words, 200) for _ in range(6)]
        draws = [encode_draw(np.ones(len(s)), codes_of(tongue.tokenizer, s), 0) for s in steps]
        recording.finish(text := tongue.raw.decode([step[0] for step in steps]), draws=draws)
        written.append((recording, text))
    promised = [pair for pair in written[-12:] if pair[0].summary()["attributable"]]
    assert len(promised) > 6
    for recording, text in promised:
        match = provenance.audit(text).matches[0]
        assert (match.record.id, match.attributed) == (recording.record_id, True)


@pytest.mark.parametrize("draws", [(), [1 << 8]], ids=["no draws", "useless draws"])
def test_a_reply_that_is_attributable_by_its_mark_alone_is_attributed(provenance, draws):
    """These lengths lie around the limit, where an estimate of the mark can be wrong."""
    promised = 0
    for number in range(60):
        tenant, tongue = provenance.for_tenant(f"t{number}"), language()
        recording = tenant.start(model_id="m", user_id="a", prompt="", tokenizer=tongue.tokenizer)
        text = tongue.sample(recording.mark.marker(), 6 + number % 12, random.Random(number))
        recording.finish(text, draws=draws)
        if recording.summary()["attributable"]:
            promised += 1
            assert tenant.audit(text).verdict == "attributed"
    assert 0 < promised < 60
