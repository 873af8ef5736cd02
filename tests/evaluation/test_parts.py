"""The edits, inputs and intervals that an evaluation's figures rest on."""

import math
import random

import pytest

from bimark_provenance import InputError
from bimark_provenance.evaluation import edits, inputs, statistics
from bimark_provenance.evaluation.simulated import SimulatedRecords
from bimark_provenance.watermark import Profile

WORDS = [f"word{number}" for number in range(100)]
TEXT = " ".join(WORDS)


def test_an_edit_changes_the_share_of_words_that_its_name_says():
    def edited(name):
        return edits.EDITS[name](TEXT, random.Random(0)).split()

    replaced = edited("20% of words replaced")
    assert sum(old != new for old, new in zip(WORDS, replaced, strict=True)) == 20
    assert len(edited("10% of words deleted")) == 90
    assert len(half := edited("cropped to half")) == 50
    assert " ".join(half) in TEXT
    assert [word for word in edited("quoted in a mail") if word != ">"] == WORDS


def test_a_rate_of_none_or_all_still_has_an_interval():
    none, every = statistics.rate([False] * 100), statistics.rate([True] * 100)
    assert (none.low, none.high) == pytest.approx((0, 0.037), abs=1e-4)
    assert (every.low, every.high) == pytest.approx((0.963, 1), abs=1e-4)


def test_perplexity_is_a_geometric_mean():
    assert statistics.perplexity([math.log(2), math.log(8)]).mean == pytest.approx(4)


def test_a_text_that_cannot_be_read_is_an_error_and_is_not_skipped(tmp_path):
    (tmp_path / "texts.jsonl").write_text('{"text": "One."}\n{"text": \n')
    with pytest.raises(InputError, match=r"texts\.jsonl"):
        inputs.read_texts(tmp_path / "texts.jsonl", "text")


def test_a_simulated_registry_finds_a_real_message_by_any_one_column():
    records = SimulatedRecords(Profile.coded(), [message := 0x0004_0003_0002_0001], 1000)
    assert records.count == 1000
    for column in range(4):
        shortlists = [[column + 1] if other == column else [] for other in range(4)]
        assert message in records.candidates(shortlists).tolist()
