"""What reading a file in a child process costs."""

import os
import tempfile
from pathlib import Path

from benchmarks.output import table
from bimark_provenance.documents import read_file, read_items
from tests.support.files import SAVED

TEXT = "The train left the station a little after nine. " * 40
NAMES = ("utf8.txt", "page.html", "html.eml", "letter.docx", "print.pdf")
ALONE, IN_A_FOLDER = 10, 200


def _processor_ms(work):
    """Of this process and its children."""
    before = sum(os.times()[:4])
    work()
    return 1000 * (sum(os.times()[:4]) - before)


def _measure(name):
    data = SAVED[name](TEXT)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{number}-{name}") for number in range(IN_A_FOLDER)]
        for path in paths:
            path.write_bytes(data)
        alone = _processor_ms(lambda: [read_file(path) for path in paths[:ALONE]])
        together = _processor_ms(lambda: [item.document.text for item in read_items(Path(folder))])
    return Path(name).suffix, f"{alone / ALONE:.0f}", f"{together / IN_A_FOLDER:.1f}"


def formats(options):
    header = ("Format", "Processor ms, alone", f"Each in a folder of {IN_A_FOLDER}")
    table(header, map(_measure, NAMES))


PARTS = [formats]
