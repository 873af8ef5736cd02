"""A program can rely on a note's code, and a reader gets words that suit where they read."""

import json
import pickle

from bimark_provenance import read_document
from bimark_provenance.audit.notes import SENTENCES, Note, NoteCode, sentence
from bimark_provenance.documents import Document
from bimark_provenance.documents.document import Unread
from bimark_provenance.registry import findings
from bimark_provenance.registry.findings import Finding
from bimark_provenance.reports.results import ResultView
from tests.support.writer import human_text, write

VALUES = {
    "day": "2026-03-01",
    "count": 3,
    "limit": 8,
    "index": "words",
    "reason": "Why.",
    "tenant": "acme",
    "remark": "What.",
}


def test_every_code_has_words_of_its_own():
    assert all(sentence(Note(code, VALUES))[-1] in ".?" for code in NoteCode)
    assert len({findings.describe_finding(code, size=3) for code in Finding}) == len(Finding)


def test_json_has_a_code_beside_each_sentence(provenance):
    write(provenance)
    unread = (Unread("page {2}", "It is a picture."),)
    document = Document("Too few {words}.", notes=("A {guess}.",), unread=unread)
    result = provenance.for_tenant("{other}").audit(document)
    found = json.loads(json.dumps(result.to_dict()))
    assert dict(zip(found["note_codes"], found["notes"], strict=True)) == {
        "text_too_short": "The text is too short to judge. A watermark usually needs 40 to 150 "
        "words.",
        "empty_tenant": "Tenant '{other}' has no records. Is it the right tenant?",
        "file_remark": "A {guess}.",
        "file_unread": "Not read: page {2}. It is a picture.",
    }
    assert result.coded_notes[1] == Note(NoteCode.EMPTY_TENANT, {"tenant": "{other}"})
    assert {type(note) for note in result.notes} == {str}


def test_no_verdict_or_finding_depends_on_its_words(provenance, sql, monkeypatch):
    record_id, text = write(provenance, "alice")
    write(provenance, "bob")
    for code in NoteCode:
        monkeypatch.setitem(SENTENCES, code, "")
    monkeypatch.setattr(findings, "_WORDS", dict.fromkeys(Finding, ("a: b", "")))
    sql("UPDATE bimark_records SET user_seq = NULL WHERE id = :id", id=record_id)
    assert provenance.audit("Few words.").verdict == "inconclusive"
    assert provenance.audit(text).damage_codes == {record_id: [Finding.USER_REPOINTED]}
    [problem] = provenance.verify().problems
    assert (problem.code, problem.kind) == (Finding.USER_REPOINTED, "a: b")


def test_a_page_names_no_command_and_leaves_the_file_to_its_own_section(provenance):
    write(provenance)
    document = read_document(f"{human_text(300)} déjà vu, café".encode("cp1252"))
    result = provenance.audit(document)
    assert [note.code for note in result.coded_notes] == [NoteCode.FILE_REMARK]
    assert ResultView(result, document).notes == []

    result.add_notes(*(Note(code, VALUES) for code in NoteCode))
    result.notes.append("A program's own note.")
    shown = ResultView(result, document).notes
    assert (len(shown), shown[-1]) == (len(NoteCode) - 1, "A program's own note.")
    assert "--weak-leads" in " ".join(result.notes)
    assert [note for note in shown if "--" in note or "`" in note] == []

    del result.notes[:-2]
    assert ResultView(result, document).notes == ["A program's own note."]
    assert result.to_dict()["note_codes"] == ["file_unread", None]


def test_a_result_that_was_pickled_without_codes_can_still_be_signed(provenance):
    _, text = write(provenance)
    result = provenance.audit(text)
    expected = result.to_dict()
    del vars(result)["coded_notes"], vars(result)["damage_codes"]
    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.to_dict() == expected
    assert b"alice" in provenance.exhibit(loaded, text)
