"""What a benchmark reports: tables, whose figures keep their numbers beside their text."""

from dataclasses import dataclass

from bimark_provenance.evaluation.statistics import rate


class Figure(str):
    """A number as it is shown. ``low`` and ``high`` are the ends of its 95% interval, if any."""

    def __new__(cls, text, value, low=None, high=None):
        made = super().__new__(cls, text)
        made.value, made.low, made.high = (
            None if number is None else float(number) for number in (value, low, high)
        )
        return made


def figure(value, form="{:,.0f}"):
    return Figure(form.format(value), value)


def ranged(value, low, high, form):
    return Figure(f"{value:{form}} ({low:{form}} to {high:{form}})", value, low, high)


def estimate(found, form):
    """One of the product's bootstrapped means."""
    return ranged(found.mean, found.low, found.high, form)


def percent(outcomes, form="{rate:.0%}"):
    """The share of true outcomes. The form may also show their ``count`` and ``total``."""
    found = rate(outcomes)
    return Figure(form.format(**dict(found)), found.rate, found.low, found.high)


def count_of(outcomes):
    return percent(outcomes, "{count:,} of {total:,}")


@dataclass(frozen=True)
class Table:
    name: str
    header: list[str]
    rows: list[list[str]]

    def __str__(self):
        lines = [f"| {' | '.join(row)} |" for row in (self.header, *self.rows)]
        return "\n".join([lines[0], f"|{'---|' * len(self.header)}", *lines[1:]])

    def column(self, heading, *labels):
        """The cells under a heading, in the rows that start with ``labels``."""
        place = self.header.index(heading)
        cells = [row[place] for row in self.rows if tuple(row[: len(labels)]) == labels]
        if not cells:
            raise LookupError(f"The table {self.name!r} has no row that starts with {labels}.")
        return cells

    def at(self, label, heading=None):
        """One cell of the row that has this label, by default its first figure."""
        [cell] = self.column(heading or self.header[1], label)
        return cell

    def beside(self, other):
        """This table with the columns of another, which has the same rows."""
        added = [[other.at(row[0], heading) for heading in other.header[1:]] for row in self.rows]
        rows = [row + more for row, more in zip(self.rows, added, strict=True)]
        return Table(self.name, self.header + other.header[1:], rows)

    def above(self, *others):
        """This table with the rows of others, which have the same columns."""
        return Table(self.name, self.header, [row for it in (self, *others) for row in it.rows])

    def to_json(self):
        rows = [[_cell_to_json(cell) for cell in row] for row in self.rows]
        return {"name": self.name, "header": self.header, "rows": rows}

    @classmethod
    def from_json(cls, stored):
        rows = [[_cell_from_json(cell) for cell in row] for row in stored["rows"]]
        return cls(stored["name"], stored["header"], rows)


def table(name, header, rows):
    header = [str(heading) for heading in header]
    rows = [[figure(cell) if isinstance(cell, int) else cell for cell in row] for row in rows]
    for row in rows:
        if len(row) != len(header) or not all(isinstance(cell, str) for cell in row):
            raise ValueError(f"{row} is not a row of text and figures under {header}.")
    return Table(name, header, rows)


def _cell_to_json(cell):
    if not isinstance(cell, Figure):
        return cell
    numbers = {name: number for name, number in vars(cell).items() if number is not None}
    return {"text": str(cell), **numbers}


def _cell_from_json(cell):
    return Figure(**cell) if isinstance(cell, dict) else cell
