"""A message keeps its version for visitors on every way from a reader to the caller."""

import base64
import copy
import io
import pickle
import sys

import pytest
from PIL import Image

from bimark_provenance import InputError
from bimark_provenance.base.canonical import rfc8785_json
from bimark_provenance.documents import advice, read_items
from bimark_provenance.documents.advice import without_advice
from bimark_provenance.documents.reader_process import ReaderProcess
from tests.support import readers
from tests.support.files import as_zip
from tests.support.reading import REPLY
from tests.support.writer import write

SWITCHED_OFF = "Text in images is read by OCR, which this service has switched off."


def picture(format="PNG"):
    Image.linear_gradient("L").save(saved := io.BytesIO(), format)
    return saved.getvalue()


@pytest.mark.parametrize(
    "message",
    [
        *advice.NO_OCR.values(),
        advice.ILLEGIBLE,
        advice.over_limit("60 seconds of processor time", "BIMARK_READ_SECONDS"),
        advice.reader_stopped(-9, "BIMARK_READ_MIB"),
    ],
)
def test_only_the_operators_version_names_a_setting_or_a_command(message):
    assert "BIMARK_" in message or "pip install" in message
    for same in (message, copy.deepcopy(message), pickle.loads(pickle.dumps(message))):
        assert same == message
        assert "BIMARK_" not in without_advice(same)
        assert "pip install" not in without_advice(same)


def test_a_place_that_was_not_read_has_both_versions_and_is_signed_as_plain_text(read):
    document = read(as_zip({"a.txt": REPLY, "b.png": picture(), "c.pdf": picture("PDF")}))
    assert [without_advice(reason) for _, reason in document.unread] == [SWITCHED_OFF] * 2
    assert all(without_advice(note).endswith(SWITCHED_OFF) for note in document.notes)
    stated = document.reading.to_dict()
    plain = [{"place": place, "reason": f"{reason} "[:-1]} for place, reason in document.unread]
    assert rfc8785_json(stated) == rfc8785_json(stated | {"unread": plain})


def test_a_result_holds_only_plain_strings(read, provenance):
    write(provenance)
    document = read(as_zip({"a.txt": REPLY, "b.png": picture()}))
    result = provenance.audit(document).to_dict()
    stated = [*result["notes"], result["reading"]["unread"][0]["reason"]]
    assert sum("BIMARK_OCR" in message for message in stated) == 2
    assert {type(message) for message in stated} == {str}


@pytest.mark.parametrize("data", [picture(), picture("PDF")], ids=["image", "pdf"])
def test_a_refusal_has_both_versions(read, data):
    with pytest.raises(InputError, match="BIMARK_OCR") as refusal:
        read(data)
    assert without_advice(str(refusal.value)).endswith(SWITCHED_OFF)


def test_an_items_error_has_both_versions(tmp_path, monkeypatch):
    monkeypatch.setenv("BIMARK_OCR", "off")
    (tmp_path / "a.png").write_bytes(picture())
    (tmp_path / "b.jsonl").write_text(f'{{"body": "{base64.b64encode(picture()).decode()}"}}')
    errors = [without_advice(item.error) for item in read_items(tmp_path)]
    assert [error.endswith(SWITCHED_OFF) for error in errors] == [True, True]


@pytest.mark.skipif(sys.platform != "linux", reason="The caps are those of Linux.")
@pytest.mark.parametrize("reader", [readers.skip_what_does_not_fit, readers.crash])
def test_a_refusal_by_the_child_process_has_both_versions(reader, monkeypatch):
    monkeypatch.setenv("BIMARK_READ_MIB", "128")
    with ReaderProcess() as process, pytest.raises(InputError, match="BIMARK_READ") as refusal:
        list(process.run(reader, b""))
    assert "BIMARK" not in without_advice(str(refusal.value))
