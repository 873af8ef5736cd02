"""Tell what kind of log a file is, and read its entries."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

from bimark_provenance.base.json_objects import SHAPE_ERRORS
from bimark_provenance.errors import InputError
from bimark_provenance.importing.csv_rows import csv_rows
from bimark_provenance.importing.formats import langfuse, librechat, litellm, open_webui, table
from bimark_provenance.importing.formats.entry import Entry, EntryReader
from bimark_provenance.importing.formats.outputs import all_text
from bimark_provenance.importing.formats.table import FIELDS, TableReader, speaker_column
from bimark_provenance.importing.json_rows import json_items, json_lines, json_unit
from bimark_provenance.importing.log_file import LogFile
from bimark_provenance.importing.result import Format, Reason, Unit, UnusableError
from bimark_provenance.importing.rows import NumberedRow, Row

_FITS_EXPORT: dict[Format, Callable[[Row], bool]] = {
    "open-webui": open_webui.fits,
    "librechat": librechat.fits,
    "litellm": litellm.fits,
    "langfuse": langfuse.fits,
}
_FORMATS: tuple[Format, ...] = (*_FITS_EXPORT, "table")
_SAMPLE_ROWS = 50
_SAMPLE_LENGTH = 65536


class Log:
    """A file's entries, which can be read more than once.

    Attributes:
        format: What the file is.
        unit: What its numbers count.
        columns: For a table, the column of each field.
    """

    def __init__(self, file: LogFile, format: Format | None, chosen: Mapping[str, str]) -> None:
        if format is not None and format not in _FORMATS:
            raise InputError(f"The format must be one of {', '.join(_FORMATS)}, not {format!r}.")
        if unknown := chosen.keys() - FIELDS:
            raise InputError(f"{min(unknown)!r} is no field. The fields are {', '.join(FIELDS)}.")
        self._file, self._chosen = file, chosen
        self._formats = _FORMATS if format is None else (format,)
        if format is None and "text" in chosen:
            self._formats = ("table",)
        with file.text() as text:
            start = text.read(_SAMPLE_LENGTH)
        if not start.strip():
            raise InputError("It is empty.")
        self.unit: Unit = json_unit(start) or "row"
        first = list(islice(self._rows(self._is_header), _SAMPLE_ROWS))
        self._sample = [row for _, row in first if isinstance(row, Row)]
        self.format = self._detect_format(first)
        self.columns, self._speaker = dict(chosen), None
        if self.format == "table":
            rows = (row for _, row in self._rows(self._is_header) if isinstance(row, Row))
            self._speaker = speaker_column(rows)
            self.columns = TableReader(self._sample, chosen, self._speaker).columns
        for name in chosen.values():
            if self._sample and not any(
                it.has(name) or it.has(name.partition(".")[0]) for it in self._sample
            ):
                raise InputError(f"It has no column {name!r}.")

    def entries(self) -> Iterator[tuple[int, Entry | None]]:
        """Each with its row's number. None stands for one that is no reply."""
        read = self._new_reader()
        for number, row in self._rows(self._is_header):
            if isinstance(row, Reason):
                yield number, Entry(problem=row)
                continue
            try:
                for entry in read(row):
                    yield number, entry and self._with_chosen_columns(entry, row)
            except UnusableError as error:
                yield number, Entry(problem=error.reason)
            except InputError:
                raise
            except SHAPE_ERRORS:
                yield number, Entry(problem=Reason.UNKNOWN_SHAPE)

    def _rows(self, is_header: Callable[[Row], bool]) -> Iterator[NumberedRow]:
        with self._file.text() as text:
            if self.unit == "row":
                yield from csv_rows(text, is_header)
            else:
                yield from (json_lines if self.unit == "line" else json_items)(text)

    def _is_header(self, row: Row) -> bool:
        return self._format_of(row) is not None

    def _format_of(self, row: Row) -> Format | None:
        for name in self._formats:
            if table.fits(row, self._chosen) if name == "table" else _FITS_EXPORT[name](row):
                return name
        return None

    def _detect_format(self, first: list[NumberedRow]) -> Format:
        if found := next(filter(None, map(self._format_of, self._sample)), None):
            return found
        if first and not self._sample and isinstance(reason := first[0][1], Reason):
            raise InputError(f"Its {self.unit} {first[0][0]} cannot be read. {reason.explanation}")
        if "table" not in self._formats:
            raise InputError(f"It is not laid out as an export of {self._formats[0]} is.")
        for present, missing in (("time", "text"), ("text", "time")):
            fits = partial(table.fits, chosen=self._chosen, fields=[present])
            if any(isinstance(row, Row) and fits(row) for _, row in islice(self._rows(fits), 1)):
                raise InputError(
                    f"It has no column {self._chosen.get(missing, missing)!r}. Name the one that "
                    f"has each reply's {missing} with --column {missing}=NAME."
                )
        time, text = (repr(self._chosen.get(field, field)) for field in ("time", "text"))
        raise InputError(
            f"It has no rows under a header with the columns {time} and {text}, and is no export "
            "of Open WebUI, LibreChat, LiteLLM or Langfuse. If its columns have other names, give "
            "them as in --column time=NAME --column text=NAME."
        )

    def _new_reader(self) -> EntryReader:
        """The first two remember earlier rows, so each pass needs its own."""
        if self.format == "table":
            return TableReader(self._sample, self._chosen, self._speaker).entries
        if self.format == "librechat":
            return librechat.LibreChatReader().entries
        return {
            "open-webui": open_webui.entries,
            "litellm": litellm.entries,
            "langfuse": langfuse.entries,
        }[self.format]

    def _with_chosen_columns(self, entry: Entry, row: Row) -> Entry:
        if self.format == "table" or not self._chosen:
            return entry
        values: dict[str, Any] = {field: row.get(name) for field, name in self._chosen.items()}
        values |= {field: all_text(values[field]) for field in values.keys() & {"text", "prompt"}}
        return replace(entry, **values)
