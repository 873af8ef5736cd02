import random

import pytest

from benchmarks.paper.synonyms import Thesaurus

MADE_UP = {
    "noun": [
        "  1 A notice that opens the file",
        "00000001 06 n 04 boat 0 vessel 1 Argo 0 sailing_ship 0 000 | floats",
        "00000002 27 n 02 in 0 indium 0 000 | a metal",
        "00000003 17 n 01 sea 0 000 | water",
    ],
    "verb": ["00000004 38 v 02 leave 0 depart 0 000 | goes"],
    "adj": ["00000005 00 s 02 big 0 large(a) 0 000 | of size"],
    "adv": [],
}


@pytest.fixture
def thesaurus(tmp_path):
    for part, lines in MADE_UP.items():
        (tmp_path / f"data.{part}").write_text("\n".join(lines))
    return Thesaurus(tmp_path)


def test_only_whole_words_with_a_synonym_change(thesaurus):
    text = "Big boats leave,\nand the boat's in the sea by the boat."
    edited = thesaurus.substitute(text, random.Random(0), 1.0)
    assert edited == "Large boats depart,\nand the boat's in the sea by the vessel."


@pytest.mark.parametrize("share", [0.0, 0.1, 0.3])
def test_the_share_is_of_all_the_words(thesaurus, share):
    edited = thesaurus.substitute("the boat " * 50, random.Random(0), share)
    assert edited.split().count("vessel") == round(100 * share)
