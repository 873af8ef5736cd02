import io
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import pypdf
import pytest

from bimark_provenance import BiMarkError, InputError, read_document
from bimark_provenance.audit import options
from bimark_provenance.documents import limits, read_items, reader_process
from bimark_provenance.documents.reader_process import ReaderProcess
from tests.support import readers
from tests.support.files import as_mail, as_pdf, as_zip, docx_with
from tests.support.processes import ROOT, eventually, python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The caps are those of Linux.")


def run(reader, data=b""):
    with ReaderProcess() as child:
        return list(child.run(reader, data))


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] not in "ZX"
    except OSError:
        return False


def swollen_docx():
    return docx_with(b"<w:p/>" * 2**20)


def swollen_pdf():
    writer, saved = pypdf.PdfWriter(clone_from=io.BytesIO(as_pdf("Words."))), io.BytesIO()
    contents = pypdf.generic.DecodedStreamObject()
    contents.set_data(b"BT /F1 9 Tf (a) Tj ET " * 2**20)
    writer.pages[0].replace_contents(contents.flate_encode())
    writer.write(saved)
    return saved.getvalue()


SWOLLEN = {
    "a.docx": swollen_docx,
    "a.pdf": swollen_pdf,
    "a.html": lambda: b"<p>" + b"ab " * 2**22,
    "lines.eml": lambda: b"Subject: a\n\n" + b"a\n" * 2**22,
    "a.jsonl": lambda: b"[" + b"[]," * 2**22 + b"[]]",
    "a.csv": lambda: b"id,text\n" + b"ab," * 2**22,
}


@pytest.mark.parametrize("name", SWOLLEN)
def test_a_file_past_the_memory_cap_is_refused_and_the_next_is_read(name, tmp_path, monkeypatch):
    monkeypatch.setenv("BIMARK_READ_MIB", "128")
    (tmp_path / name).write_bytes(SWOLLEN[name]())
    (tmp_path / "z.html").write_text("<p>kept")
    refused, following = read_items(tmp_path)
    # PDFium ends the process when it has no memory left, so there the cause is not certain.
    assert ("BIMARK_READ_MIB" if name == "a.pdf" else "limit of 128 MiB of memory") in refused.error
    assert following.document.text == "kept"


def test_an_attachment_past_the_memory_cap_does_not_lose_the_mail(monkeypatch):
    monkeypatch.setenv("BIMARK_READ_MIB", "128")
    document = read_document(as_mail("Words.", attachment=("a.docx", swollen_docx())))
    [(place, reason)] = document.unread
    assert (document.text.strip(), place) == ("Words.", "attachment 'a.docx'")
    assert "limit of 128 MiB of memory" in reason


def test_a_word_file_whose_tree_would_not_fit_is_still_read(monkeypatch):
    monkeypatch.setenv("BIMARK_READ_MIB", "128")
    styled = b"<w:r><w:rPr>%b</w:rPr><w:t>a</w:t></w:r>" % (b'<w:sz w:val="20"/>' * 20)
    assert read_document(docx_with(b"<w:p>%b</w:p>" % (styled * 20_000))).text == "a" * 20_000


def test_an_unclosed_quotation_mark_above_millions_of_lines_costs_one_row(tmp_path, monkeypatch):
    monkeypatch.setenv("BIMARK_READ_MIB", "128")
    (tmp_path / "a.csv").write_text('id,text\n1,"Open\n' + "2,a\n" * 2_000_000)
    with closing(read_items(tmp_path / "a.csv")) as items:
        assert next(items).error == "Line 2 has a stray or unclosed quotation mark."
        assert next(items).document.text == "a"


def test_a_reader_that_hides_its_lack_of_memory_gives_no_text(monkeypatch):
    monkeypatch.setenv("BIMARK_READ_MIB", "128")
    with pytest.raises(InputError, match="limit of 128 MiB"):
        run(readers.skip_what_does_not_fit)


def test_a_file_past_the_time_cap_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("BIMARK_READ_SECONDS", "1")
    monkeypatch.setattr(reader_process, "_WALL_TIME_FACTOR", 600)
    # From each line, the quotation runs on to the end of the file.
    (tmp_path / "a.csv").write_text("id,text\n" + 'a","\n' * 100_000)
    with pytest.raises(InputError, match="limit of 1 seconds of processor time"):
        list(read_items(tmp_path / "a.csv"))


def test_a_slow_member_leaves_time_for_the_next(monkeypatch):
    monkeypatch.setenv("BIMARK_READ_SECONDS", "2")
    monkeypatch.setattr(reader_process, "_WALL_TIME_FACTOR", 600)
    document = read_document(as_zip({"a.docx": docx_with(b"<a/>" * 2**24), "b.html": "<p>kept"}))
    [(place, reason)] = document.unread
    assert (document.text, place) == ("kept", "file 'a.docx'")
    assert "seconds of processor time" in reason


def test_the_clock_limits_a_reader_that_waits_but_not_a_slow_caller(monkeypatch):
    monkeypatch.setenv("BIMARK_READ_SECONDS", "1")
    with ReaderProcess() as child:
        list(child.run(readers.describe, b""))
        monkeypatch.setattr(reader_process, "_WALL_TIME_FACTOR", 1)
        values = child.run(readers.repeat, b"a" * 2**17)  # More than a pipe holds.
        next(values)
        time.sleep(1.3)
        assert len(list(values)) == 2
        with pytest.raises(InputError, match="limit of 1 seconds in all"):
            list(child.run(readers.sleep, b""))


@pytest.mark.parametrize(
    ("reader", "cause"), [(readers.crash, "status -9"), (readers.quote, "ValueError")]
)
def test_a_reader_that_fails_is_a_refusal_that_does_not_quote_the_file(reader, cause, capfd):
    with pytest.raises(InputError, match=cause) as refusal:
        run(reader, b"zanzibar")
    assert "zanzibar" not in f"{refusal.value}{capfd.readouterr()}"


def test_the_child_is_light_gets_no_secrets_is_shared_and_ends(monkeypatch):
    for name in ("BIMARK_KEYRING", "BIMARK_DATABASE_URL", "PGPASSWORD", "ANYTHING"):
        monkeypatch.setenv(name, "zanzibar")
    with ReaderProcess() as child:
        [first], [second] = (child.run(readers.describe, b"") for _ in range(2))
    assert "zanzibar" not in str(first["environment"])
    assert not {"numpy", "sqlalchemy", "cryptography"} & set(first["modules"])
    assert first["pid"] == second["pid"] != os.getpid()
    assert not Path(f"/proc/{first['pid']}").exists()


def test_readers_and_audits_take_the_same_length():
    assert limits.MAX_CHARACTERS == options.MAX_CHARACTERS


def test_without_a_child_only_plain_text_is_read(monkeypatch):
    monkeypatch.setattr(reader_process, "_interpreter", lambda: shutil.which("false"))
    assert read_document(b"Words.", "a.txt").text == "Words."
    with pytest.raises(BiMarkError, match="could not be started"):
        read_document(b"Words.", "a.html")


def test_a_bad_setting_is_named(monkeypatch):
    monkeypatch.setenv("BIMARK_READ_MIB", "2G")
    with pytest.raises(InputError, match="BIMARK_READ_MIB must be a whole number"):
        read_document(b"Words.", "a.html")


def test_a_system_without_caps_reads_with_a_warning(monkeypatch):
    hidden = f"import sys; sys.modules['resource'] = None; {reader_process._START}"
    monkeypatch.setattr(reader_process, "_START", hidden)
    with pytest.warns(RuntimeWarning, match="cannot cap the memory or processor time"):
        assert read_document(b"Words.", "a.html").text == "Words."


UNGUARDED = """
import multiprocessing, os, sys
from bimark_provenance import read_document
def read():
    print(read_document(b"<p>Words.", "a.html").text, flush=True)
os.chdir(sys.argv[1])
sys.path.insert(0, "")  # As in an interactive session.
read()
worker = multiprocessing.get_context("fork").Process(target=read, daemon=True)
worker.start()
worker.join()
"""


def test_an_unguarded_script_and_a_daemonic_worker_can_read(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    (audited := tmp_path / "audited").mkdir()
    (audited / "json.py").write_text("raise SystemExit")
    command = [sys.executable, tmp_path / "script.py", audited]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert output.split() == [b"Words."] * 2


KILLED = """
import sys
from bimark_provenance.documents.reader_process import ReaderProcess
from tests.support.readers import sleep
list(ReaderProcess().run(sleep, sys.argv[1].encode()))
"""


def test_a_killed_parent_leaves_no_child(tmp_path):
    (noted := tmp_path / "pid").touch()
    with python(KILLED, noted) as parent:
        try:
            child = int(eventually(noted.read_text))
        finally:
            parent.kill()
    try:
        eventually(lambda: not is_running(child))
    except AssertionError:
        with suppress(ProcessLookupError):
            os.kill(child, signal.SIGKILL)
        raise
