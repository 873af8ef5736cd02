from dataclasses import replace
from datetime import UTC, datetime

import pytest

from bimark_provenance import EmptyFilterWarning, InputError, RecordFilter
from tests.support.processes import bimark
from tests.support.writer import human_text, write

LONG_AGO = datetime(2020, 1, 1, tzinfo=UTC)


def test_a_filter_that_selects_nothing_is_explained(registry):
    write(registry, "alice", model_id="acme/writer-7b")
    write(registry, "bob", model_id="other")
    write(registry.for_tenant("theirs"), "carol", model_id="acme/writer-secret")
    hers = RecordFilter(pseudonym=registry.records(user_id="alice")[0].pseudonym)
    registry.check_filter(replace(hers, model_id="acme/writer-7b", since=LONG_AGO))
    for where, cause in (
        (RecordFilter(model_id="Writer"), r"Did you mean 'acme/writer-7b'\?$"),
        (RecordFilter(until=LONG_AGO), "No record lies in that period. The records run from"),
        (RecordFilter(user_id="carol"), "No record belongs to that user"),
        (replace(hers, model_id="other"), "all of these filters at once"),
    ):
        with pytest.raises(InputError, match=cause):
            registry.check_filter(where)


def test_an_erased_user_is_no_longer_found_by_pseudonym(provenance):
    write(provenance)
    where = RecordFilter(pseudonym=provenance.records()[0].pseudonym)
    assert len(list(provenance.iter_records(where))) == 1
    provenance.erase("alice")
    assert list(provenance.iter_records(where)) == []


def test_an_audit_against_no_record_clears_nothing(provenance):
    write(provenance, model_id="acme/writer-7b")
    text = human_text(400)
    assert provenance.audit(text, model_id="acme/writer-7b").verdict == "no_evidence"
    with pytest.warns(EmptyFilterWarning):
        result = provenance.audit(text, model_id="writer")
    assert (result.verdict, result.filters) == ("inconclusive", {"model_id": "writer"})


@pytest.mark.parametrize("typed", [("--model", "writer"), ("--period", "2020")])
def test_the_command_line_signs_nothing_for_such_a_filter(provenance, tmp_path, typed):
    write(provenance, model_id="acme/writer-7b")
    out = tmp_path / "out.html"
    assert bimark("audit", "-", "--sign", out, *typed, stdin=b"Some words.").returncode == 2
    refused = bimark("report", "--out", out, *typed)
    assert (refused.returncode, "--allow-empty" in refused.stderr, out.exists()) == (2, True, False)
    assert bimark("report", "--out", out, "--allow-empty", *typed).returncode == 0
