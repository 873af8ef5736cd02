"""Every command that writes a file warns if the file's name says another format."""

import warnings

import pytest

from bimark_provenance import FileNameWarning
from tests.support.labels import saved_as
from tests.support.processes import bimark
from tests.support.writer import write


@pytest.mark.parametrize(
    ("command", "fitting", "misleading", "advice"),
    [
        ("report --out", "a.json", "a.pdf", "ends in .html"),
        ("report --format html --out", "a.html", "a.json", "--format json"),
        ("export --user alice --out", "a.html", "a.csv", "ends in .json"),
        ("export --user alice --format json --out", "a.json", "a.html", "--format html"),
        ("audit text.txt text.txt --out", "a.csv", "a.json", "ends in .csv"),
        ("audit text.txt --sign", "a.jws", "a.json", "ends in .jws"),
        ("audit text.txt --exhibit", "a.html", "a.pdf", "ends in .html"),
        ("seal --out", "a.jws", "a.json", "ends in .jws"),
        ("prove {record} --out", "a.json", "a.jws", "ends in .json"),
        ("keys public --out", "a.json", "a.pem", "ends in .json"),
        ("keys backup", "a.json", "a.zip", "ends in .json"),
        ("label {page} --out", "a.html", "a.docx", "ends in .html"),
    ],
)
def test_a_misleading_name_is_warned_of_and_still_written(
    provenance, tmp_path, monkeypatch, command, fitting, misleading, advice
):
    record_id, text = write(provenance, "alice")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text.txt").write_text(text)
    arguments = command.format(record=record_id, page=saved_as(tmp_path, "html").name).split()
    with warnings.catch_warnings(action="error", category=FileNameWarning):
        assert bimark(*arguments, fitting).returncode == 0
    with pytest.warns(FileNameWarning, match=advice):
        assert bimark(*arguments, misleading).returncode == 0
    assert (tmp_path / misleading).stat().st_size
