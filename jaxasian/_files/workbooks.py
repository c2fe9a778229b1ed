"""The sheets of Excel workbooks, as rows of text that read like those of a CSV file."""

import contextlib
import datetime
import decimal
import functools
import re
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxasian._base import extras
from jaxasian._files import workbook_parts
from jaxasian._files.workbook_parts import SheetPart

_MAX_CELLS = 16_000_000
"""A few distant cells can span billions of empty ones, so the cells are limited too."""


class ShownAsMonth(str):
    """A date that its cell shows without the day, as Excel stores a month that is typed into it."""


class Grid(NamedTuple):
    """The cells of a sheet.

    Attributes:
        title: The sheet's name.
        rows: Each row that holds anything, by its number. All have one width.
        typed: The cells that were typed as text.
        merged: The first column and row, and the last ones, of each merged range, counted from 1.
        stale: Whether it holds results of formulas that the workbook asks to have calculated anew.
    """

    title: str
    rows: dict[int, list[str]]
    typed: set[str]
    merged: list[tuple[int, int, int, int]]
    stale: bool

    def spread_merged_cells(self, below: int) -> None:
        """Copy the value of each merged range under this row into all of the range's cells."""
        for left, top, right, bottom in self.merged:
            if top > below and (value := self.rows.get(top, [])[left - 1 : left]):
                for line in filter(self.rows.__contains__, range(top, bottom + 1)):
                    cells = self.rows[line]
                    cells[left - 1 : right] = value * len(cells[left - 1 : right])


def split_sheet_name(path: Path) -> tuple[Path, str | None]:
    """Split `desk.xlsx#Book` into the file and the name of one of its sheets."""
    match = re.fullmatch(r"(.+\.xls[xm])#(.+)", str(path), re.IGNORECASE)
    return (Path(match[1]), match[2]) if match and not path.exists() else (path, None)


def is_workbook(path: Path) -> bool:
    """Whether a file is a zip archive, as a workbook is whatever its name."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


def read_grids(path: Path, title: str | None, megabytes: int, most_rows: int) -> Iterator[Grid]:
    """Yield the sheet with this `title`, or else every visible one."""
    openpyxl = extras.require("openpyxl", "excel")
    with _reading("this is no readable .xlsx workbook ({}): save it as one, or as CSV"):
        parts = workbook_parts.unpack(path, megabytes)
        if parts is not None:
            index = openpyxl.reader.excel.ExcelReader(workbook_parts.pack(parts), read_only=True)
            index.read_manifest()
            index.read_workbook()
            listed = [(x, link) for x, link in index.parser.find_sheets() if link.target in parts]
            uncalculated = workbook_parts.asks_for_calculation(
                parts[index.parser.workbook_part_name]
            )
    if parts is None:
        raise ValueError(f"unpacked, the file is past the limit of {megabytes} MB: split it")
    chosen = {}
    for sheet, link in listed:
        wanted = sheet.name.casefold() == title.casefold() if title else sheet.state == "visible"
        if wanted and link.Type.endswith("/worksheet"):
            part = chosen[sheet.name] = workbook_parts.mend_sheet(parts[link.target], uncalculated)
            _require_within_limits(sheet.name, *part.size(), most_rows)
            parts[link.target] = part.xml
    if not chosen:
        raise ValueError(f"there is no such sheet; it has {', '.join(x.name for x, _ in listed)}")
    with _reading("this is no readable .xlsx workbook ({}): save it as one, or as CSV"):
        workbook = openpyxl.load_workbook(
            workbook_parts.pack(parts), read_only=True, data_only=True
        )
    for name, part in chosen.items():
        yield _grid(workbook[name], part, most_rows)


@contextlib.contextmanager
def _reading(message: str) -> Iterator[None]:
    """Put any error into the `message`, since the library raises many kinds for a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and charts.
            yield
    except Exception as error:
        raise ValueError(message.replace("{}", str(error))) from None


def _require_within_limits(title: str, rows: int, cells: int, most_rows: int) -> None:
    if rows > most_rows or cells > _MAX_CELLS:
        raise ValueError(f"the sheet {title!r} is past the limit of rows or cells: split it")


def _grid(sheet: Any, part: SheetPart, most_rows: int) -> Grid:
    rows, width = {}, 0
    typed: set[str] = set()
    sheet.reset_dimensions()  # Some programs write wrong ones, which would cut off rows.
    bounds = extras.require("openpyxl.utils", "excel").range_boundaries
    with _reading(f"the sheet {sheet.title!r} is damaged: {{}}"):
        for line, row in enumerate(sheet.iter_rows(), start=1):
            if row and any(cells := list(map(_text, row))):
                typed.update(x for x, cell in zip(cells, row, strict=True) if cell.data_type != "n")
                rows[line], width = cells, max(width, len(cells))
                if len(rows) * width > _MAX_CELLS:
                    break
        merged = list(map(bounds, part.merged))
    _require_within_limits(sheet.title, len(rows), len(rows) * width, most_rows)
    rows = {line: cells + [""] * (width - len(cells)) for line, cells in rows.items()}
    return Grid(sheet.title, rows, typed, merged, part.stale)


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        text, shown = str(value).removesuffix(" 00:00:00"), _symbols(cell.number_format)
        return ShownAsMonth(text) if "d" not in shown and re.search("y|mmm", shown) else text
    if type(value) in (int, float):
        percent = "%" in _symbols(cell.number_format)
        text = f"{decimal.Decimal(repr(value)).scaleb(2):f}" if percent else repr(value)
        # A fourth decimal shows that the point of 1.234 is no thousands separator.
        return text + "0" * (text[-4:-3] == "." and "e" not in text) + "%" * percent
    return unicodedata.normalize("NFC", str(value).replace("\N{NO-BREAK SPACE}", " ")).strip()


@functools.lru_cache(maxsize=256)
def _symbols(number_format: str) -> str:
    """A cell's format without its colours, locales and literal text."""
    return re.sub(r'\[.*?\]|".*?"|[\\_*].', "", number_format.lower())
