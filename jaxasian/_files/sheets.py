"""CSV files and workbooks as spreadsheets save them, and as they will read them back."""

import csv
import dataclasses
import functools
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxasian._base.notices import warn
from jaxasian._base.spelling import Dialect, looks_like_value
from jaxasian._files import workbooks
from jaxasian._files.renaming import Renaming
from jaxasian._files.text import FileError, canonical, located, read_text, write_whole

MAX_MEGABYTES = 64
MAX_ROWS = 200_000
TEXT_COLUMNS = ("trade", "note", "notes", "comment", "remarks", "description", "counterparty")
_TITLE_ROWS = 30
"""The most rows that may stand above the header."""
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_BLANK = re.compile(r"|[-.]+|na|n/a|n\.a\.|nd|nan|nat|null|none|<na>|#n/?a\b.*")


class Row(NamedTuple):
    """The trimmed cells of a row, and its line in the file."""

    line: int
    cells: list[str]
    lines: list[str]
    """The text that it was read from, which is several lines if a cell holds a line break."""

    def as_written(self, delimiter: str) -> list[str]:
        """The cells of a title, with any that stand above a column which is otherwise empty."""
        return next(csv.reader(self.lines, delimiter=delimiter)) if self.lines else self.cells


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A header, the rows under it that hold anything, and any title rows above it.

    A workbook's sheet has no delimiter, and only its cells that were `typed` as text are spelt.
    """

    path: Path
    above: list[Row]
    header: Row
    rows: list[Row]
    delimiter: str
    typed: set[str] | None = None

    @functools.cached_property
    def dialect(self) -> Dialect:
        """How the whole sheet writes numbers and dates."""
        texts = {i for i, name in enumerate(self.header.cells) if canonical(name) in TEXT_COLUMNS}
        cells = {c for row in self.rows for i, c in enumerate(row.cells) if i not in texts}
        cells &= cells if self.typed is None else self.typed
        dialect = Dialect.of(cells, self.delimiter)
        # Only between commas is a point sure to be the decimal mark.
        if dialect.decimal == "" and self.delimiter != ",":
            for cell in sorted(filter(_THOUSANDS.fullmatch, cells))[:1]:
                row = next(row for row in self.rows if cell in row.cells)
                warn(
                    f"{self.place(row)}: {cell} is read as {float(cell):g}, since no cell shows "
                    "whether the point separates thousands: leave it out, or add a decimal"
                )
        return dialect

    def dialect_of(self, cells: Iterable[str], majority: float = 1.0) -> Dialect:
        """How some `cells` write numbers. The rest of the sheet settles what they leave open."""
        own = Dialect.of(cells, self.delimiter, majority)
        return own if own.decimal else own._replace(decimal=self.dialect.decimal or own.decimal)

    def place(self, row: Row, column: str | None = None) -> str:
        """Say where a row or cell is, for an error."""
        return f"{self.path}: row {row.line}" + (f": {column}" if column else "")

    def fault(self, reason: str, row: Row | None = None) -> FileError:
        """Make an error about a row, by default the header."""
        return FileError(f"{self.place(row or self.header)}: {reason}")

    def cells(self, row: Row) -> list[str]:
        """One cell for each column of the header."""
        return require_width(row, len(self.header.cells))

    def require_distinct(self, names: Iterable[str]) -> None:
        """Raise if any of these canonical names heads more than one column."""
        counts = Counter(map(canonical, self.header.cells))
        for name in names:
            if counts[name] > 1:
                raise self.fault(f"the column {name!r} appears twice")


def require_width(row: Row, width: int) -> list[str]:
    """The cells of a row, which must number `width`."""
    if len(row.cells) != width:
        hint = "; is a comma in a number or name unquoted?" if len(row.cells) > width else ""
        raise ValueError(f"it has {len(row.cells)} cells but the header has {width}{hint}")
    return row.cells


def is_blank(cell: str) -> bool:
    """Whether a cell is empty, or holds one of the marks that vendors write for a missing value."""
    return _BLANK.fullmatch(cell.casefold()) is not None


def read_sheets(
    path: Path,
    tests: Sequence[Callable[[list[str]], bool]],
    wanted: str,
    encoding: str | None,
    columns: Renaming | None = None,
) -> dict[str, Sheet]:
    """Find the delimiter and the header, which is the first row whose cells pass a test.

    Each of the `tests` is tried only if no row passes those before it. They see the header with the
    user's `columns`. The result has each such sheet of a workbook by its title, or else one table.
    """
    columns = columns or Renaming({})
    tests = [lambda cells, test=test: test(columns.of(cells)) for test in tests]
    with located(path):
        if workbooks.is_workbook(workbooks.split_sheet_name(path)[0]):
            found = _from_workbook(path, tests)
        else:
            found = _from_text(path, read_text(path, MAX_MEGABYTES, encoding), tests)
        if not found:
            raise ValueError(f"no header row was found: it needs {wanted}")
        return {title: _renamed(sheet, columns) for title, sheet in found.items()}


def only_sheet(sheets: dict[str, Sheet]) -> Sheet:
    """The one sheet that was found."""
    (title, sheet), *others = sheets.items()
    if others:
        raise FileError(
            f"{sheet.path}: the sheets {', '.join(sheets)} could each be meant: name one, as in "
            f"{sheet.path.name}#{title}"
        )
    return sheet


def read_sheet(
    path: Path,
    is_header: Callable[[list[str]], bool],
    wanted: str,
    encoding: str | None,
    columns: Renaming | None = None,
) -> Sheet:
    """Call `read_sheets` with one test, for a file that must hold one table."""
    return only_sheet(read_sheets(path, [is_header], wanted, encoding, columns))


def _from_text(path: Path, text: str, tests: Sequence[Any]) -> dict[str, Sheet]:
    if text.count("\n") > MAX_ROWS + _TITLE_ROWS:
        raise ValueError(f"the file is past the limit of {MAX_ROWS:,} rows: split it")
    for test, delimiter in itertools.product(tests, ",;\t|"):
        rows = _rows(text, delimiter)
        above: list[Row] = []
        for header in itertools.islice(rows, _TITLE_ROWS):
            if test(header.cells):
                sheet = _sheet(path, above, header, list(rows), delimiter)
                _require_closed_quotes(sheet)
                return {"": sheet}
            above.append(header)
    return {}


def _from_workbook(path: Path, tests: Sequence[Any]) -> dict[str, Sheet]:
    file, title = workbooks.split_sheet_name(path)
    matches: list[list[tuple[workbooks.Grid, int]]] = [[] for _ in tests]
    for grid in workbooks.read_grids(file, title, MAX_MEGABYTES, MAX_ROWS + _TITLE_ROWS):
        for test, found in zip(tests, matches, strict=True):
            top = itertools.islice(grid.rows.items(), _TITLE_ROWS)
            if line := next((line for line, cells in top if test(cells)), None):
                found.append((grid, line))
                break
    return {x.title: _from_grid(path, x, line) for x, line in next(filter(None, matches), [])}


def _from_grid(path: Path, grid: workbooks.Grid, header: int) -> Sheet:
    if grid.stale:
        warn(
            f"{path}: the workbook asks for its formulas to be calculated anew, so the results "
            "that it holds may be out of date: save it in Excel"
        )
    grid.spread_merged_cells(below=header)
    rows, place = [Row(*item, []) for item in grid.rows.items()], list(grid.rows).index(header)
    sheet = _sheet(path, rows[:place], rows[place], rows[place + 1 :], "")
    return dataclasses.replace(sheet, typed=grid.typed)


def _renamed(sheet: Sheet, columns: Renaming) -> Sheet:
    """Rewrite the header, and drop the columns that are ignored."""
    if not columns.names:
        return sheet
    written = sheet.header.cells
    columns.require_among(written)
    kept = [columns.keeps(cell) for cell in written]
    # A heading that the vendor has left no cells for is dropped alone.
    lacking = {len(row.cells) for row in sheet.rows if any(row.cells[1:])} == {sum(kept)}

    def trimmed(row: Row) -> Row:
        marks = itertools.chain(kept, itertools.repeat(True))
        return row._replace(cells=list(itertools.compress(row.cells, marks)))

    header = sheet.header._replace(cells=columns.of(written))
    rows = sheet.rows if lacking else list(map(trimmed, sheet.rows))
    return dataclasses.replace(sheet, header=header, rows=rows)


def _rows(text: str, delimiter: str) -> Iterable[Row]:
    lines = io.StringIO(text).readlines()
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line, marked = 1, '="' in text or "\u200b" in text
    try:
        for raw in reader:
            cells = list(map(_bare if marked else str.strip, raw))
            if any(cells):
                yield Row(line, cells, lines[line - 1 : reader.line_num])
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {line}: {error}; is a quotation mark left open?") from None


def _bare(cell: str) -> str:
    """A cell without invisible spaces, or the formula that keeps a spreadsheet from altering it."""
    return re.sub(r'^="(.*)"$', r"\1", cell.strip().strip("\u200b"))


def _require_closed_quotes(sheet: Sheet) -> None:
    """Raise where a quotation mark that was left open has swallowed the lines after it.

    A cell may hold a line break, as a note from a spreadsheet does. It is taken for a mistake if
    its quotes do not close properly, or if a line inside it looks like a row of its own.
    """
    mark = re.escape(sheet.delimiter)
    cell = rf'(?: *"(?:[^"]|"")*"[ \t]*?| *[^ "\n{mark}][^\n{mark}]*| *)'
    for row in (*sheet.above, sheet.header, *sheet.rows):
        later = [line for line in row.lines[1:] if line.strip()]
        if not later:
            continue
        swallowed = (line.replace('"', "").split(sheet.delimiter) for line in later)
        width = len(sheet.header.cells)
        closed = re.fullmatch(rf"{cell}(?:{mark}{cell})*+\n?", "".join(row.lines))
        # The end of a row looks like a row too, but only a swallowed one puts delimiters in a cell.
        hidden = "".join(row.cells).count(sheet.delimiter) >= max(1, width - 2)
        rowlike = (len(x) >= width - 1 and sum(map(looks_like_value, x)) >= 2 for x in swallowed)
        if not closed or (hidden and any(rowlike)):
            raise sheet.fault(
                "a quotation mark is left open, so the lines after it would be lost in one cell: "
                "close it or remove it",
                row,
            )


def _sheet(path: Path, above: list[Row], header: Row, rows: list[Row], delimiter: str) -> Sheet:
    # An empty column is dropped only if the header or every row has it: in one row alone, an extra
    # cell means that the others have shifted.
    width = len(header.cells)
    if len(rows) > 1:
        width = max(width, min(len(row.cells) for row in rows))
    every = [header, *rows]
    empty = {i for i in range(width) if not any(any(row.cells[i : i + 1]) for row in every)}

    def trim(row: Row) -> Row:
        cells = [cell for i, cell in enumerate(row.cells) if i not in empty] if empty else row.cells
        return row._replace(cells=cells)

    return Sheet(path, list(map(trim, above)), trim(header), list(map(trim, rows)), delimiter)


def as_text(cell: str) -> str:
    """Text behind an apostrophe if a spreadsheet would take it for a formula, number or date."""
    months = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
    risky = rf"\s*([=+\-@]|[.(]?\d|(true|false)$|({months})[a-z]*[-/ .]?\d)|[\t\r\n']"
    return f"'{cell}" if re.match(risky, cell, re.IGNORECASE) else cell


def write_sheet(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file, with a byte-order mark only if Excel would need one."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(rows)
    text = buffer.getvalue()
    write_whole(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))
