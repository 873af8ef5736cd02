import pytest

from bimark_provenance.documents.reader import Reader


@pytest.fixture(scope="package")
def read():
    """As ``read_document`` with OCR switched off, but without a new child for every file."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BIMARK_OCR", "off")
        reader = Reader()
    with reader:
        yield reader.read
