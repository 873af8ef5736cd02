"""The cells of an Excel workbook."""

from __future__ import annotations

import io
import re
import warnings
from typing import Any

from openpyxl import load_workbook
from openpyxl.utils.escape import unescape

from bimark_provenance.documents.formats.csv import read_cell
from bimark_provenance.documents.formats.prose import is_prose
from bimark_provenance.documents.limits import NO_NUMBERS
from bimark_provenance.documents.pieces import Note, Pieces, Text
from bimark_provenance.documents.places import cell

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
# Text in a sheet's XML that is in no cell: print headers, and the messages of input rules.
_OUTSIDE_CELLS = re.compile(r'(?:Header>|Footer>| prompt="| error=")([^<"]++)')


class Workbook:
    """If openpyxl cannot open the file, it has no sheets, and its parts are read as plain XML."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._values, self._formulas = self._load(data_only=True), dict[str, Any]()
        self._started = self._finished = self._texts = 0

    def __contains__(self, name: str) -> bool:
        return name in self._values

    @property
    def was_read(self) -> bool:
        """Whether text was found in cells, and no sheet broke off."""
        return self._texts > 0 and self._started == self._finished

    def cells(self, name: str, xml: bytes) -> Pieces:
        """A sheet's text, row by row, and then any that lies in its formulas."""
        self._started += 1
        has_numbers, last_row = False, 0
        for found in _filled_cells(self._values[name]):
            if isinstance(found.value, str):
                gap, last_row = "\t" if found.row == last_row else "\n\n", found.row
                self._texts += 1
                yield from read_cell(unescape(found.value), (cell(found.row, found.column),), gap)
            else:
                has_numbers = True
        if _FORMULA.search(xml):
            self._formulas = self._formulas or self._load(data_only=False)
            for found in _filled_cells(self._formulas[name]):
                if found.data_type == "f" and is_prose(str(found.value)):
                    yield Text(str(found.value), (cell(found.row, found.column), "formula"))
        tail = xml.rpartition(b"sheetData")[2].decode("utf-8", "replace")
        yield from (Text(t, ("settings",)) for t in _OUTSIDE_CELLS.findall(tail) if is_prose(t))
        if has_numbers:
            yield Note(NO_NUMBERS)
        self._finished += 1

    def _load(self, data_only: bool) -> dict[str, Any]:
        try:
            with warnings.catch_warnings(action="ignore"):
                workbook = load_workbook(io.BytesIO(self._data), True, data_only=data_only)
            return {sheet.title: sheet for sheet in workbook.worksheets}
        except MemoryError:
            raise
        except Exception:  # It is strict about styles, which have nothing to do with the text.
            return {}


def _filled_cells(sheet: Any) -> Any:
    sheet.reset_dimensions()  # Some writers state a size that leaves cells out.
    return (found for row in sheet.iter_rows() for found in row if found.value is not None)
