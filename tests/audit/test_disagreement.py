"""A mark does not name a record whose reply had none of the text's wording."""

import random
from unittest import mock

from tokenizers import Tokenizer, models

from bimark_provenance import Provenance
from bimark_provenance.text.tokenizer import StoredTokenizer
from tests.support.writer import codes, human_text, marked_weights, named, write


def test_a_message_that_was_issued_twice_does_not_name_the_second_holder(home, tmp_path):
    with mock.patch("bimark_provenance.registry.records.start.make_tag", return_value=2**60 + 77):
        _, lost = write(Provenance.open(database_url=f"sqlite:///{tmp_path}/lost.db"), tokens=200)
        after = Provenance.open()
        _, own = write(after, "bob", tokens=200)
    for text in (lost, f"{human_text(400)} {lost}"):
        result = after.audit(text)
        assert (result.verdict, named(result)) == ("unregistered", [])
        # The stand-in has so few words that its replies may resemble each other.
        assert set(codes(result)) - {"leads_withheld"} == {"wording_disagrees"}
    # With every fourth word gone, no run of four is left, and the runs of three still agree.
    edited = " ".join("the" if n % 4 == 3 else word for n, word in enumerate(own.split()))
    result = after.audit(edited, technique="watermark", alpha=1e-3)
    assert (named(result), codes(result)) == (["bob"], [])


def test_a_reply_with_too_few_words_to_compare_is_still_named_by_its_mark(provenance):
    emoji = [chr(0x1F400 + n) for n in range(200)]
    raw = Tokenizer(models.BPE({sign: n for n, sign in enumerate(emoji)}, []))
    recording = provenance.start(
        model_id="m", user_id="alice", prompt="", tokenizer=StoredTokenizer.of(raw)
    )
    marker, rng, ids = recording.mark.marker(), random.Random(0), []
    for _ in range(150):
        candidates = rng.sample(range(200), 20)
        ids += rng.choices(candidates, marked_weights(marker, ids, candidates))
    recording.finish(text := "".join(emoji[token] for token in ids))
    assert named(provenance.audit(f"{human_text(20)} {text}")) == ["alice"]
