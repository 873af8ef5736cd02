"""Commands say what they did, on the hosts and with the slips that operators really have."""

import pytest

from bimark_provenance import EmptyFilterWarning
from tests.support.processes import bimark
from tests.support.writer import record


def test_a_hold_says_how_many_records_it_covers(provenance):
    record(provenance, "mallory")
    placed = bimark("holds", "place", "Case 7", "--user", "mallory")
    assert (placed.stdout.strip(), "1 record(s)" in placed.stderr) == (
        provenance.holds()[0].id,
        True,
    )
    assert "0 record(s)" in bimark("holds", "place", "Case 7", "--tenant", "typo").stderr
    for slip in (["--user", "malory"], ["--period", "2019"]):
        with pytest.warns(EmptyFilterWarning, match="covers no record"):
            assert "0 record(s)" in bimark("holds", "place", "Case 7", *slip).stderr
