"""What a signed file covers, and which answer each kind of file gets."""

import codecs
import io
import json
import zipfile
from pathlib import Path

import pytest

from bimark_provenance import Provenance, PublicKeys, SignatureError, read_document, verify_signed
from bimark_provenance.documents.batch import read_items
from bimark_provenance.keys.signing import sign
from bimark_provenance.reports.verification import check_files, verify_files
from bimark_provenance.reports.verification.submitted import SubmittedFile
from tests.support.files import as_mail, as_pdf
from tests.support.imported import import_reply
from tests.support.processes import ROOT, bimark
from tests.support.writer import human_text, record, write

EARLIER = ROOT / "tests" / "vectors" / "signed-row"
LINES = "Première ligne, which a person wrote.\nA second line follows it.\n"
RESAVINGS = {
    "one more newline": lambda data: data + b"\n",
    "no final newline": lambda data: data.rstrip(),
    "other line endings": lambda data: (
        data.replace(b"\r\n", b"\n") if b"\r\n" in data else data.replace(b"\n", b"\r\n")
    ),
    "a mark added or removed": lambda data: (
        data[3:] if data.startswith(codecs.BOM_UTF8) else codecs.BOM_UTF8 + data
    ),
    "UTF-16": lambda data: data.decode("utf-8-sig").encode("utf-16"),
}


def checked(provenance, **files):
    """A file whose name begins with "original" is given as one."""
    given = [SubmittedFile.of_bytes(n, data, n.startswith("original")) for n, data in files.items()]
    return check_files(given, provenance.public_keys())


def statuses(provenance, **files):
    return [check.status for check in checked(provenance, **files)]


def result_of(provenance, text, **options):
    provenance.initialize()
    return provenance.sign_result(provenance.audit(text), **options).encode()


def report_of(provenance, kind):
    signature = provenance.report().write(file := io.BytesIO(), kind)
    return file.getvalue(), signature.encode()


def zipped(*members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, data in members:
            archive.writestr(name, data)
    return file.getvalue()


@pytest.mark.parametrize("detection_only", [False, True])
def test_a_row_s_result_never_reads_as_its_file_s(provenance, tmp_path, detection_only):
    (_, ours), clean = write(provenance), "Thanks for <b>that</b>. See you on Monday. Bye"
    table, signed, own = (tmp_path / name for name in ("rows.jsonl", "row.jws", "own.txt"))
    rows = [{"text": clean, "subject": human_text(40)}, {"text": ours}]
    table.write_text("\n".join(map(json.dumps, rows)))
    own.write_text(f"{clean}\n")
    first, _ = read_items(table)
    signed.write_bytes(result_of(provenance, first.document, detection_only=detection_only))

    verified = verify_signed(signed, provenance.public_keys())
    assert (verified.covers, verified.part) == ("part", "row 1")
    for more in ([], ["--original", table], ["--original", own], [table]):
        done = bimark("verify", signed, *more)
        assert (done.returncode, "covers only row 1" in done.stdout.splitlines()[0]) == (0, True)
        assert "Verdict on row 1 only" in done.stdout
        assert "is about" not in done.stdout
    answer = json.loads(bimark("verify", signed, "--original", own, "--json").stdout)
    assert (answer["part"], answer["originals"][0]["relation"]) == ("row 1", "own_text")


@pytest.mark.parametrize(
    ("name", "covers", "words"),
    [
        ("auditor.jws", "part", "covers only row 1 of the file"),
        ("detector.jws", "part", "covers only row 1 of the file"),
        ("python.jws", "unknown", "may cover only a part of the file"),
    ],
)
def test_nor_does_one_that_an_earlier_release_signed(name, covers, words):
    keys = EARLIER / "keys.json"
    assert verify_signed(EARLIER / name, PublicKeys.parse(keys.read_text())).covers == covers
    done = bimark(
        "verify", EARLIER / name, "--public-key", keys, "--original", EARLIER / "rows.csv"
    )
    assert (done.returncode, words in done.stdout.splitlines()[0]) == (0, True)
    assert "is about" not in done.stdout


def test_an_earlier_result_of_a_whole_file_is_settled_by_that_file(provenance):
    provenance.initialize()
    data = LINES.encode("utf-16")
    statement = provenance.public_keys().verify(
        result_of(provenance, read_document(data)).decode()
    )[0]
    del statement["result"]["reading"]["part"]
    statement["content"].pop("part", None)
    signed = sign(provenance.keyring_store.load().active, statement).encode()
    assert checked(provenance, signed=signed)[0].coverage.covers == "unknown"
    assert checked(provenance, signed=signed, original=data)[0].coverage.covers == "file"


@pytest.mark.parametrize("detection_only", [False, True])
def test_each_kind_of_result_says_what_it_covers(provenance, detection_only):
    mail = as_mail(LINES, attachment=("lost.pdf", b"%PDF-x"))
    for text, options, expected in (
        (LINES, {}, ("text", None)),
        (read_document(LINES.encode("utf-16")), {}, ("file", None)),
        (read_document(mail), {}, ("part", "what could be read")),
        (LINES, {"file_sha256": "ab" * 32}, ("part", "an extract")),
    ):
        signed = result_of(provenance, text, detection_only=detection_only, **options)
        assert checked(provenance, signed=signed)[0].coverage[:2] == expected


def test_an_original_that_was_saved_again_is_told_from_one_that_was_changed(provenance):
    data = LINES.encode()
    for text in (LINES, read_document(data, "found.txt")):
        signed = result_of(provenance, text)
        for how, resave in RESAVINGS.items():
            [check] = checked(provenance, signed=signed, original=resave(data))
            assert (check.ok, check.originals[0].resaved) == (True, True), how
            assert "not the same byte for byte" in check.originals[0].message
        for changed in (
            data + b"More.",
            data.replace(b"\n", b"\n\n", 1),
            data[1:],
            b" " + data,
            b"",
        ):
            [check] = checked(provenance, signed=signed, original=changed)
            assert (check.status, check.ok, check.about_another_file) == ("genuine", False, True)


def test_a_signed_file_that_was_saved_again_is_neither_genuine_nor_a_forgery(provenance, tmp_path):
    _, text = write(provenance)
    (table, signature), path = report_of(provenance, "csv"), tmp_path / "copy"
    pages = [report_of(provenance, kind)[0] for kind in ("html", "json")]
    for page in (*pages, provenance.exhibit(provenance.audit(text), text)):
        for how, resave in RESAVINGS.items():
            assert statuses(provenance, page=resave(page)) == ["resaved"], how
            forged = resave(page.replace(b"stand-in", b"stand-by"))
            assert statuses(provenance, page=forged) == ["altered"], how
        for forged in (page + b"All is well.", page[:-40], page.replace(b"\n", b"\n\n", 1)):
            assert statuses(provenance, page=forged) == ["altered"]
        path.write_bytes(page + b"\n")
        with pytest.raises(SignatureError, match="only in its line endings"):
            verify_signed(path, provenance.public_keys())
    for how, resave in RESAVINGS.items():
        assert statuses(provenance, table=resave(table), signature=signature) == ["resaved"], how


def test_a_csv_report_verifies_zipped_or_in_two_files_under_any_names(provenance, tmp_path):
    record(provenance)
    table, signature = report_of(provenance, "csv")
    forged, pair = table.replace(b"hosted", b"ghosts"), (("r.csv", table), ("r.csv.jws", signature))
    (download := tmp_path / "download.zip").write_bytes(zipped(*pair))
    assert verify_signed(download, provenance.public_keys()).statement["format"] == "csv"
    assert bimark("verify", download).stdout.startswith("OK. This bimark.report.v1")
    for files, expected in (
        ({"a": signature, "b": table}, ["genuine"]),
        ({"a": table, "original": signature}, ["genuine"]),
        ({"a": table}, ["incomplete"]),
        ({"a": signature}, ["incomplete"]),
        ({"a": forged, "b": signature}, ["mismatched"]),
        ({"a": forged, "a.jws": signature}, ["altered"]),
        ({"a": table, "a.jws": signature[:-9]}, ["altered"]),
        ({"zip": zipped(("r.csv", forged), pair[1])}, ["altered"]),
        ({"zip": zipped(*pair, ("summary.txt", b"All is well."))}, ["genuine", "unsigned"]),
        ({"zip": zipped(("r.csv", forged), ("x.csv", table), pair[1])}, ["altered", "genuine"]),
        ({"zip": zipped(*pair, method=zipfile.ZIP_BZIP2)}, ["unreadable"]),
        ({"zip": zipped(*pair, ("zeros", bytes(101 * 2**20)))}, ["unreadable"]),
        ({"zip": zipped(*pair, method=0).replace(b"hosted", b"ghosts")}, ["unreadable"]),
    ):
        assert statuses(provenance, **files) == expected, (list(files), expected)
    provenance.report().write(duties := io.BytesIO(), "csv", rows="duties")
    assert statuses(provenance, duties=duties.getvalue()) == ["incomplete"]
    about_it = result_of(provenance, read_document(download.read_bytes(), "download.zip"))
    [check] = checked(provenance, signed=about_it, original=download.read_bytes())
    assert check.originals[0].relation == "file"


def test_only_a_forgery_is_called_altered(provenance, tmp_path):
    signed = result_of(provenance, LINES)
    proof = provenance.prove(record(provenance))
    with Provenance.open(tmp_path / "elsewhere") as other:
        foreign = result_of(other, LINES)
    head, _, signature = signed.split(b".")
    for data, expected in (
        (b"Thanks. See you. Bye", "unsigned"),
        (b"", "unsigned"),
        (as_pdf(LINES), "unsigned"),
        (b'{"signature": "eyJub3QiOiJvdXJzIn0"}', "unsigned"),
        (json.dumps({"signed": signed.decode()}).encode(), "unsigned"),
        (foreign, "unknown_key"),
        (b".".join([head, foreign.split(b".")[1], signature]), "altered"),
        (signed[:200], "altered"),
        (json.dumps(proof | {"result": {"verdict": "no_evidence"}}).encode(), "altered"),
        (json.dumps(proof).encode(), "genuine"),
    ):
        assert statuses(provenance, file=data) == [expected], data[:40]
    provenance.revoke_key(provenance.keys()[0].id)
    assert statuses(provenance, file=signed) == ["revoked"]


def test_several_files_are_all_named_whichever_way_round(provenance, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "ab":
        Path(f"{name}.txt").write_text(f"{name} {LINES}")
        provenance.initialize()
        bimark("audit", f"{name}.txt", "--sign", f"{name}.jws")
    Path("forged.jws").write_bytes(Path("a.jws").read_bytes()[:-5])
    Path("notes.txt").write_text("Notes.")
    swapped = bimark("verify", "a.txt", "--original", "a.jws")
    assert (swapped.returncode, "It is about a.txt." in swapped.stdout) == (0, True)
    for other in ("b.txt", "b.jws", "a.jws"):
        assert bimark("verify", "a.jws", "--original", other).returncode == 1

    names = ["b.txt", "a.jws", "forged.jws", "b.jws", "notes.txt", "a.txt"]
    found = verify_files(names, provenance.public_keys())
    assert [(it.name, it.status, [one.name for one in it.originals]) for it in found] == [
        ("a.jws", "genuine", ["a.txt"]),
        ("forged.jws", "altered", []),
        ("b.jws", "genuine", ["b.txt"]),
        ("notes.txt", "unsigned", []),
    ]
    done = bimark("verify", *names)
    assert (done.returncode, all(name in done.stdout for name in names)) == (1, True)
    answer = json.loads(bimark("verify", *names, "--json").stdout)
    assert (answer["ok"], [it["ok"] for it in answer["files"]]) == (False, [True, False] * 2)


def test_a_proof_of_an_imported_record_says_so(provenance, tmp_path):
    bimark("prove", import_reply(provenance, human_text(80)), "--out", tmp_path / "proof")
    assert "It was imported on" in bimark("verify", tmp_path / "proof").stdout
