"""A report is written in the format that was asked for, whatever its file is called."""

import warnings

import pytest

from bimark_provenance import FileNameWarning, InputError, verify_signed
from tests.support.writer import write


@pytest.fixture
def report(provenance):
    write(provenance)
    return provenance.report()


@pytest.mark.parametrize(
    ("name", "options", "advice"),
    [
        ("report.json", {}, 'To get JSON, pass format="json"'),
        ("REPORT.CSV", {}, 'To get CSV, pass format="csv"'),
        ("report.htm", {"format": "json"}, 'To get HTML, pass format="html"'),
        ("report.pdf", {}, "Use a name that ends in .html"),
        ("report.xlsx", {"format": "csv"}, "Use a name that ends in .csv"),
    ],
)
def test_a_name_that_says_another_format_is_warned_of(
    report, provenance, tmp_path, name, options, advice
):
    with pytest.warns(FileNameWarning, match=advice) as caught:
        report.save(tmp_path / name, **options)
    assert [warning.filename for warning in caught] == [__file__]
    signed = verify_signed(tmp_path / name, provenance.public_keys())
    assert signed.statement["format"] == options.get("format", "html")


@pytest.mark.parametrize(
    ("name", "format"),
    [("a.html", "html"), ("a.HTM", "html"), ("a.json", "json"), ("a", "csv"), ("a.2026", "json")],
)
def test_a_name_that_fits_or_says_nothing_is_not(report, tmp_path, name, format):
    with warnings.catch_warnings(action="error", category=FileNameWarning):
        report.save(tmp_path / name, format)


def test_an_unknown_format_is_still_refused(report, tmp_path):
    with pytest.raises(InputError, match="html, json or csv"):
        report.save(tmp_path / "report.html", "svg")
