import csv
import io
import json
import os
from html import escape

import pytest

from bimark_provenance import InputError
from bimark_provenance.documents import read_items
from bimark_provenance.documents.batch import has_rows, read_rows
from bimark_provenance.documents.reader import Reader
from tests.support.office_files import excel
from tests.support.reading import OTHER, PLAIN, REPLY, where


@pytest.fixture(scope="module")
def rows():
    def read(contents, name, column=None):
        data = contents.encode() if isinstance(contents, str) else contents
        return list(read_rows(reader, data, name, column, None))

    with Reader() as reader:
        yield read


def outcomes(path, **options):
    return [item.error or item.document.text for item in read_items(path, **options)]


@pytest.mark.parametrize(
    "contents",
    [
        'id,text\n1,"Ä, b"\n2,"c\nd"\n'.encode(),
        'sep=;\r\nID; Text \r\n1;Ä, b\r\n;\r\n2;"c\nd"\r\n'.encode("utf-8-sig"),
        '"sep=;"\r\nID; Text \r\n1;Ä, b\r\n;\r\n2;"c\nd"\r\n'.encode(),
        'Export of replies\n\ntext\tid\nÄ, b\t1\n"c\nd"\t2'.encode("utf-16"),
        'text\nÄ, b\n"c\nd"\n'.encode(),
    ],
)
def test_a_table_reads_however_a_spreadsheet_saved_it(tmp_path, contents):
    (tmp_path / "a.csv").write_bytes(contents)
    assert outcomes(tmp_path / "a.csv") == ["Ä, b", "c\nd"]


def test_one_bad_row_does_not_lose_the_others(tmp_path):
    (tmp_path / "a.csv").write_text('id,text\n1,one\n2,"unclosed\n3,three\n4,a,b\n5,\n6,six\n')
    assert [o[:6] for o in outcomes(tmp_path / "a.csv")] == [
        "one",
        "Line 3",
        "three",
        "Line 5",
        "Its 't",
        "six",
    ]
    lines = [
        json.dumps({"body": "a\u2028b"}, ensure_ascii=False),
        "{broken",
        "[1]",
        '{"body": 5}',
        '{"body": "z"}',
    ]
    (tmp_path / "a.jsonl").write_text("\n".join(lines))
    found = outcomes(tmp_path / "a.jsonl", column="body")
    assert [o[:6] for o in found] == ["a\u2028b", "Line 2", "Line 3", "Line 4", "z"]


def test_a_missing_column_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("id,body\n1,one\n")
    with pytest.raises(InputError, match="no column 'text'; it starts 'id,body'"):
        outcomes(tmp_path / "a.csv", column="text")


def test_a_folder_is_read_through_whatever_it_holds(tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "a.pdf").write_bytes(b"%PDF-broken")
    os.mkfifo(tmp_path / "b.txt")
    (tmp_path / "sub" / "c.txt").write_text("kept")
    (tmp_path / "sub" / "loop").symlink_to(tmp_path)
    assert outcomes(tmp_path) == ["It is a corrupt PDF.", "It is not a regular file.", "kept"]


A, B = '{"id": 1, "text": "Ä, }"}', '{"ID": "2", " Text": "c\\nd"}'
FORMS = {
    "pipes.csv": 'id|text\n1|Ä, }\n2|"c\nd"',
    "old mac.csv": 'id,text\r1,"Ä, }"\r2,"c\nd"\r\x1a',
    "padded.csv": 'id, text,,\n1, "Ä, }",,\n,,,\n2, "c\nd",,\n',
    "joined.csv": 'id,text,,\n1,"Ä, }"\n\ufeffid,text,,\n2,"c\nd"\n',
    "fenced.csv": '```csv\nid,text\n1,"Ä, }"\n2,"c\nd"\n```\n',
    "blank lines.jsonl": f"\ufeff\r\n{A}\r\n\r\n{B}",
    "array.jsonl": f"[\n{A},\n{B},\n]",
    "one line.jsonl": A + B,
    "indented.jsonl": (A + B).replace("{", "{\n  "),
    "comments.jsonl": f"// Exported on Monday\n{A}\n# The second\n{B}\n",
    "commas.jsonl": f"{A[:-1]},}},\n{B},\n",
    "fenced.jsonl": f"```jsonl\n{A}\n{B}\n```",
}


@pytest.mark.parametrize("name", FORMS)
def test_a_batch_is_read_in_any_form_that_is_not_ambiguous(rows, name):
    found = [
        (item.row, item.id, item.error or item.document.text) for item in rows(FORMS[name], name)
    ]
    assert found == [(1, "1", "Ä, }"), (2, "2", "c\nd")]


def test_two_columns_of_the_same_name_are_refused(rows):
    with pytest.raises(InputError, match="more than one column named 'text'"):
        rows("text,Text\na,b", "a.csv")


@pytest.mark.parametrize(
    ("contents", "name", "place"),
    [
        (f"id,answer\n1,{PLAIN}", "a.csv", "column 'answer'"),
        (f"1,{PLAIN}", "a.csv", "column 2"),
        (json.dumps({"messages": [{"role": "user", "content": PLAIN}]}), "a.jsonl", "message 1"),
    ],
    ids=["another header", "no header", "messages"],
)
def test_a_row_with_no_text_column_is_read_whole(rows, contents, name, place):
    [item] = rows(contents, name)
    assert where(item.document, PLAIN) == [place]


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl"])
def test_another_column_that_could_hold_a_reply_is_read_unless_one_was_chosen(rows, name):
    cells = {"subject": PLAIN, "text": OTHER.replace(",", ""), "state": "open"}
    table = f"{','.join(cells)}\n{','.join(cells.values())}"
    contents = table if name == "a.csv" else json.dumps(cells)
    [whole], [chosen] = rows(contents, name), rows(contents, name, "text")
    assert whole.document.text == f"{cells['text']}\n\n{PLAIN}"
    assert where(whole.document, PLAIN) == ["column 'subject'"]
    assert whole.document.reading.complete
    assert chosen.document.text == cells["text"]
    assert chosen.document.reading.complete
    assert chosen.document.notes == ("Only the column 'text' was checked, as was asked.",)


@pytest.mark.parametrize(
    ("contents", "name", "numbers"),
    [
        ('id,text\n1,a\n\n,\n2,"b\nc"\n3,d', "a.csv", [2, 5, 6]),
        ('"sep=;"\r\nid;text\r\n1;a\r\n;\r\n2;b', "a.csv", [2, 4]),
        ("sep=;\r\nid;text\r\n1;a\r\n;\r\n2;b", "a.csv", [2, 4]),
        ('"An export,\nof May"\n\nid,text\n1,a\nid,text\n2,b', "a.csv", [4, 6]),
        ("An export\n\nid;answer\n1;a\n\n2;b", "a.csv", [4, 6]),
        ("question,state\nWhere,ID\nWhen,no", "a.csv", [2, 3]),
        ("answer\nSorry, no\nYes", "a.csv", [2, 3]),
        ("\nanswer\na\n\nb", "a.csv", [3, 5]),
        (f"\n{PLAIN}\n\n{PLAIN}", "a.csv", [2, 4]),
        ('text\n"open\nb', "a.csv", [2, 3]),
        (f"{REPLY}\nid,text\n1,a", "a.csv", [REPLY.count("\n") + 3, 1]),
        (f"{A}\n\n{{\n{B}", "a.jsonl", [1, 3, 4]),
    ],
)
def test_a_row_has_the_number_that_a_spreadsheet_shows(rows, contents, name, numbers):
    found = rows(contents, name)
    assert [item.source_row for item in found] == numbers
    assert [item.row for item in found] == list(range(1, len(numbers) + 1))
    assert found[-1].document.part == f"row {numbers[-1]}"


@pytest.mark.parametrize(
    ("first", "name", "note"),
    [
        ("Sure thing", "a.csv", "Row 1 was taken for the names of the columns, and not checked."),
        ("Sure thing\ntext", "a.csv", "The short title above the header in row 2 was not checked."),
        ("# Sure thing", "a.jsonl", "Short comments were not checked, on line 1."),
    ],
)
def test_a_first_line_that_is_not_checked_gets_a_note(rows, first, name, note):
    [item] = rows(f'{first}\n"{PLAIN}"', name)
    assert item.file_notes == item.document.notes == (note,)


@pytest.mark.parametrize("first", ["Thanks for writing.", "17,Hello", "谢谢。"])
def test_a_short_first_line_that_names_no_columns_is_a_row(rows, first):
    found = rows(f"{first}\n{PLAIN}", "a.csv")
    assert [(item.source_row, item.file_notes) for item in found] == [(1, ()), (2, ())]
    assert first.split(",")[-1] in found[0].document.text


@pytest.mark.parametrize(
    ("names", "own"),
    [
        (("ticket_id", "ID"), "b"),
        (("user_id", "Ticket No."), "b"),
        (("messageId", "thread_id"), "a"),
        (("paid", "uuid"), "b"),
        (("customer id", "valid"), None),
    ],
)
def test_a_rows_own_id_is_found_and_a_persons_is_not_taken_for_it(rows, names, own):
    [in_table] = rows(f"{','.join(names)},text\na,b,c", "a.csv")
    [in_json] = rows(json.dumps({names[0]: "a", names[1]: "b", "text": "c"}), "a.jsonl")
    assert in_table.id == in_json.id == own
    assert in_table.location == "a.csv, row 2" + (f" (id '{own}')" if own else "")


def test_lines_above_the_header_are_audited_if_they_could_hold_a_reply(rows):
    first, above = rows(f"{REPLY}\n\nid,text\n1,one", "a.csv")
    assert (first.row, first.document.text) == (1, "one")
    assert where(above.document) == ["above the header"]


@pytest.mark.parametrize("column", ["text", "body"])
@pytest.mark.parametrize(
    "cell", [json.dumps({"reply": REPLY}), f"<p>{escape(REPLY)}</p>"], ids=["json", "html"]
)
def test_json_or_html_in_a_cell_is_decoded(rows, read, column, cell):
    table = io.StringIO()
    csv.writer(table).writerows([["id", column], [1, cell]])
    assert len(where(rows(table.getvalue(), "a.csv")[0].document)) == 1
    assert "cell B1" in where(read(excel([cell])))[0]


def test_a_workbook_that_is_named_as_a_table_is_no_batch():
    assert has_rows(b"id,text", "a.CSV")
    assert not has_rows(excel([REPLY]), "a.csv")


EVENTS = [
    {"created_at": "2027-01-02", "response": REPLY[at : at + 3], "done": False}
    for at in range(0, len(REPLY), 3)
]


def stream_items(tmp_path, values):
    (path := tmp_path / "a.ndjson").write_text("".join(json.dumps(it) + "\n" for it in values))
    return list(read_items(path))


def test_a_stream_is_one_document_and_no_batch(tmp_path):
    [item] = stream_items(tmp_path, EVENTS)
    assert where(item.document) == ["stream 1"]


def test_a_stream_across_the_rows_of_a_log_is_a_last_row(tmp_path):
    found = stream_items(tmp_path, [{"log": f"data: {json.dumps(event)}\n"} for event in EVENTS])
    assert (len(found), where(found[-1].document)) == (len(EVENTS) + 1, ["stream 1"])


def test_whole_replies_get_no_further_row(tmp_path):
    assert (
        len(stream_items(tmp_path, [{"response": REPLY[n:70], "done": True} for n in range(20)]))
        == 20
    )
