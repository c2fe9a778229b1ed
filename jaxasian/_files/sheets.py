"""CSV files as spreadsheets save them, and as they will read them back."""

import csv
import io
import itertools
import os
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxasian._base.spelling import Dialect
from jaxasian._files.text import canonical, located, read_text

MAX_MEGABYTES = 64
MAX_ROWS = 200_000
TEXT_COLUMNS = ("trade", "note", "notes", "comment", "remarks", "description", "counterparty")
_TITLE_ROWS = 30


class Row(NamedTuple):
    """The trimmed cells of a row, and its line in the file."""

    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """A header and the rows under it that hold anything."""

    path: Path
    header: Row
    rows: list[Row]
    dialect: Dialect

    def place(self, row: Row, column: str | None = None) -> str:
        """Where a row or cell is, for an error."""
        return f"{self.path}: row {row.line}" + (f": {column}" if column else "")

    def cells(self, row: Row) -> list[str]:
        """One cell for each column of the header."""
        width = len(self.header.cells)
        if len(row.cells) != width:
            hint = "; is a comma in a number or name unquoted?" if len(row.cells) > width else ""
            raise ValueError(f"it has {len(row.cells)} cells but the header has {width}{hint}")
        return row.cells


def read_sheet(
    path: Path, is_header: Callable[[set[str]], bool], wanted: str, encoding: str | None
) -> Sheet:
    """Find the delimiter and the header, the first row whose names satisfy `is_header`."""
    text = read_text(path, MAX_MEGABYTES, encoding)
    with located(path):
        if text.count("\n") > MAX_ROWS + _TITLE_ROWS:
            raise ValueError(f"the file is past the limit of {MAX_ROWS:,} rows: split it")
        for delimiter in ",;\t|":
            rows = _rows(text, delimiter)
            for header in itertools.islice(rows, _TITLE_ROWS):
                if is_header(set(map(canonical, header.cells))):
                    return _sheet(path, header, list(rows), delimiter)
        raise ValueError(f"no header row was found: it needs {wanted}")


def _rows(text: str, delimiter: str) -> Iterable[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            cells = [re.sub(r'^="(.*)"$', r"\1", cell.strip().strip("\u200b")) for cell in raw]
            if any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {line}: {error}; is a quotation mark left open?") from None


def _sheet(path: Path, header: Row, rows: list[Row], delimiter: str) -> Sheet:
    # An empty column is dropped only if the header or every row has it: in one row alone, an extra
    # cell means that the others have shifted.
    width = max(
        len(header.cells), min((len(row.cells) for row in rows), default=0) * (len(rows) > 1)
    )
    empty = set(range(width)) - {i for row in (header, *rows) for i, c in enumerate(row.cells) if c}
    header, *rows = (
        Row(row.line, [cell for i, cell in enumerate(row.cells) if i not in empty])
        for row in (header, *rows)
    )
    names = [canonical(name) for name in header.cells]
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"row {header.line}: the column {repeated[0]!r} appears twice")
    values = [i for i, name in enumerate(names) if name not in TEXT_COLUMNS]
    cells = (row.cells[i] for row in rows for i in values if i < len(row.cells))
    return Sheet(path, header, rows, Dialect.of(cells, delimiter))


def as_text(cell: str) -> str:
    """Text behind an apostrophe if a spreadsheet would take it for a formula, number or date."""
    months = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
    risky = rf"\s*([=+\-@]|[.(]?\d|(true|false)$|({months})[a-z]*[-/ .]?\d)|[\t\r\n']"
    return f"'{cell}" if re.match(risky, cell, re.IGNORECASE) else cell


def write_sheet(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Write the file whole or not at all, with a byte-order mark only if Excel would need one."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(rows)
    text = buffer.getvalue()
    with located(path), tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        with draft.open("wb") as file:
            file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
