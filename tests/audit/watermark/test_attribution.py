import random

import numpy as np
import pytest

from benchmarks.inputs.damage import DAMAGE
from bimark_provenance import InputError, Provenance
from bimark_provenance.audit.watermark.schemes import SchemeSearch
from bimark_provenance.audit.watermark.search import find_messages
from bimark_provenance.evaluation.edits import replace_words
from bimark_provenance.evaluation.simulated import SimulatedRecords
from bimark_provenance.text.repair import repaired_variants
from bimark_provenance.text.spans import overlap
from bimark_provenance.watermark import Marker, Prf, Profile
from tests.support.writer import human_text, language, named, write

PRF = Prf(bytes(range(32)), Profile.coded())
OTHER_PRF = Prf(bytes(range(1, 33)), Profile.coded())


def test_a_reply_is_attributed_with_its_bound(registry):
    record_id, text = write(registry, "alice")
    write(registry, "bob")
    result = registry.audit(text)
    [match] = result.matches
    assert (result.verdict, match.technique, match.record.id) == (
        "attributed",
        "watermark",
        record_id,
    )
    assert (match.spans, match.verbatim, match.unmatched_spans) == ([(0, len(text))], True, [])
    # The best of all messages, among two records, in a first look that has 60% of alpha.
    assert match.false_match_bound == pytest.approx(2**-64 * 2 / 0.6, abs=0)


@pytest.mark.parametrize("source", ["human", "another key", "own record absent"])
@pytest.mark.slow
def test_the_false_match_rate_stays_within_a_loose_alpha(source):
    alpha, trials, tongue, rng = 0.2, 100, language(), random.Random(source)
    blamed = 0
    for trial in range(trials):
        marker = Marker(OTHER_PRF if source == "another key" else PRF, rng.getrandbits(64))
        text = human_text(60, 60 * trial) if source == "human" else tongue.sample(marker, 90, rng)
        scheme = SchemeSearch(
            PRF, tongue.tokenizer, SimulatedRecords(PRF.profile, [], 500, seed=trial)
        )
        blamed += bool(find_messages(text, [scheme], alpha).hits)
    assert 0 < blamed <= alpha * trials  # Above 0, or the test could not see a bound being broken.


def test_text_from_an_unregistered_message_blames_nobody(provenance):
    for user in "abc":
        write(provenance, user, tokens=5)
    tongue = language()
    mark = provenance.start(model_id="m", user_id="d", prompt="", tokenizer=tongue.tokenizer).mark
    result = provenance.audit(tongue.sample(Marker(mark.prf, 0x1234), 150, random.Random(0)))
    assert (result.verdict, result.matches) == ("unregistered", [])
    assert result.extracted_message == "0000000000001234"


@pytest.mark.parametrize(
    "text", ["", " \n", "Yes.", "\ud83d\x00", "a" * 5000, "。" * 300, "&" * 300]
)
def test_text_with_hardly_any_words_is_inconclusive(provenance, text):
    write(provenance)
    result = provenance.audit(text)
    assert (result.verdict, result.matches) == ("inconclusive", [])
    assert "too short" in result.notes[-1]


def test_human_text_leads_to_nobody(provenance):
    write(provenance)
    result = provenance.audit(human_text(1500))
    assert result.matches == []
    assert result.presence_bound > 1e-4


def test_a_message_too_short_for_the_bound_is_inconclusive_not_unregistered():
    provenance = Provenance.open(profile="paper:16")
    _, text = write(provenance, tokens=200)
    result = provenance.audit(text, technique="watermark")
    assert result.verdict == "inconclusive"
    assert "message is too short" in result.notes[0]
    assert named(provenance.audit(text, technique="watermark", alpha=1e-4)) == ["alice"]


def test_every_model_tokenizer_key_and_profile_is_found_unasked(provenance):
    texts = {"coded": write(provenance, "coded")[1]}
    provenance.rotate_key()
    texts["other tokenizer"] = write(
        provenance, "other tokenizer", lang="english-small", model_id="b"
    )[1]
    texts["paper"] = write(Provenance.open(profile="paper"), "paper", tokens=500)[1]
    texts["packed"] = write(Provenance.open(message_form="packed"), "packed")[1]
    for user, text in texts.items():
        assert named(provenance.audit(text, technique="watermark")) == [user]
    assert set(named(provenance.audit("\n\n".join(texts.values()), technique="watermark"))) == set(
        texts
    )


@pytest.mark.filterwarnings("ignore::bimark_provenance.EmptyFilterWarning")
def test_filters_narrow_the_search_and_do_not_call_the_text_unregistered(provenance):
    record_id, text = write(provenance, model_id="a")
    made = provenance.record(record_id).created_at
    assert named(provenance.audit(text, model_id="a", since=made)) == ["alice"]
    for outside in ({"model_id": "b"}, {"until": made}):
        result = provenance.audit(text, **outside)
        assert (result.verdict, result.matches) == ("inconclusive", [])


@pytest.mark.parametrize("fingerprints", [True, False])
def test_several_records_are_located_inside_a_long_document(fingerprints):
    provenance = Provenance.open(fingerprints=fingerprints)
    first, second = (write(provenance, user, tokens=150)[1].strip() for user in ("alice", "bob"))
    # Alice's reply surrounds Bob's, and the damage before them shifts every offset.
    half = first.index(" ", len(first) // 2)
    parts = [
        "a&nbsp;b\r\n" * 40,
        human_text(1500),
        first[:half],
        second,
        first[half:],
        human_text(900, 2000),
    ]
    text = "\n\n".join(parts)
    places = {part: (text.index(part), text.index(part) + len(part)) for part in parts}
    truth = {"alice": [places[first[:half]], places[first[half:]]], "bob": [places[second]]}

    matches = provenance.audit(text, technique="watermark").matches
    assert {match.record.user_id for match in matches} == set(truth)
    for match in matches:
        true = truth[match.record.user_id]
        shared = sum(overlap(span, true) for span in match.spans)
        union = sum(end - start for start, end in [*true, *match.spans]) - shared
        assert shared / union > (0.99 if fingerprints else 0.7)
        assert match.wording_checked is fingerprints


@pytest.mark.parametrize("lang", ["english", "french", "russian", "persian", "chinese"])
@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.slow
def test_ordinary_damage_is_undone_in_any_script(provenance, lang, damage):
    # NFD spares most Russian words, so the audit may stop at the text as it is, with less evidence.
    _, text = write(
        provenance, lang=lang, tokens=200 if (lang, damage) == ("russian", "NFD") else 120
    )
    damaged = DAMAGE[damage](text)
    [match] = provenance.audit(damaged, technique="watermark").matches
    assert match.false_match_bound < 1e-15
    assert match.unmatched_spans == []
    assert match.spans[-1][1] >= len(damaged.rstrip("\u200b")) - 1


@pytest.mark.parametrize(
    "text",
    [
        "Он сказал: «Вот сор, а вот оса». Мы с ним у моря.",
        "Ο ήλιος και το φεγγάρι.",
        "他说：“你好——世界！”（２０２６年）……",
        "می\u200cخواهم به خانه\u200cها بروم",
        "क्\u200dष और 👩\u200d👩\u200d👧",
        "Ça coûte 5 € à Zürich, AT&T.",
    ],
)
def test_the_repair_leaves_sound_text_in_other_scripts_alone(text):
    assert repaired_variants(text) == []


def test_typography_and_wrapping_are_restored_with_their_offsets():
    text = "> “It’s \x1b[1;31mﬁne\x1b[0m” — a well-\r\n> known&nbsp;cаfe\u0301.\r\n> - item"
    repaired = repaired_variants(text)[-1]
    assert repaired.text == '"It\'s fine" -- a well-known café.\n- item'
    start = repaired.text.index("café")
    assert text[slice(*repaired.original(start, start + 4))] == "cаfe\u0301"


@pytest.mark.parametrize("split", ["\u00ad", "\u00ad\n", "\u2010\n", "-\r\n"])
def test_words_split_at_hyphens_are_whole_again(split):
    text = "The committee reviewed another well-known proposal yesterday."
    damaged = "The com|mittee re|viewed an|other well-known pro|posal yester|day.".replace(
        "|", split
    )
    assert repaired_variants(damaged)[-1].text == text


def test_inserted_words_are_never_presented_as_the_models(provenance):
    _, text = write(provenance, tokens=150)
    words = text.split()
    edited = " ".join(
        ["Dear", "all,", *words[:50], "NOT", *words[50:90], *words[91:], "So sue him."]
    )
    [match] = provenance.audit(edited).matches
    assert match.verbatim is False
    assert [edited[start:end] for start, end in match.unmatched_spans] == [
        "Dear all,",
        "NOT",
        "So sue him.",
    ]
    # The cut word shows as a break between spans.
    expected = [words[:50], words[50:90], words[91:]]
    assert [edited[start:end].split() for start, end in match.spans] == expected


def test_an_edited_reply_is_still_attributed(provenance):
    _, text = write(provenance, tokens=200)
    assert named(provenance.audit(replace_words(text, random.Random(0), 0.2))) == ["alice"]


def test_an_assist_that_discounts_predictable_text_tightens_the_bound():
    tongue, filler = language(), human_text(250)
    marked = tongue.sample(Marker(PRF, 99), 22, random.Random(0))
    scheme = SchemeSearch(PRF, tongue.tokenizer, SimulatedRecords(PRF.profile, [99], 1))

    def assist(text):
        return np.where(np.arange(len(text)) < len(marked), -1.0, 0.0)

    [plain], [assisted] = (
        find_messages(marked + filler, [scheme], 0.5, a).hits for a in (None, assist)
    )
    assert assisted.bound < plain.bound / 100


@pytest.mark.parametrize(
    "arguments",
    [
        {"text": b"bytes"},
        {"text": "x" * 2_000_001},
        {"alpha": 0},
        {"alpha": 2},
        {"technique": "vibes"},
    ],
)
def test_a_bad_request_is_refused(provenance, arguments):
    with pytest.raises(InputError):
        provenance.audit(**{"text": "Fine."} | arguments)
