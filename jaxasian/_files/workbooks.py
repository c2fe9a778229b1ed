"""The sheets of Excel workbooks, as rows of text that read like those of a CSV file."""

import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxasian._base import extras

_MAX_CELLS = 16_000_000
"""A few distant cells can span billions of empty ones, so the cells are limited too."""


class Grid(NamedTuple):
    """A sheet's rows, all of one width, and those of its cells that were typed as text."""

    title: str
    rows: list[list[str]]
    typed: set[str]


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


def read_grids(
    path: Path, title: str | None, megabytes: int, most_rows: int, *, months: bool
) -> Iterator[Grid]:
    """Yield the sheet with this `title`, or else every visible one.

    Excel stores a month that is typed into it as the month's first day. With `months`, a date that
    is shown without its day is read as a month again.
    """
    values, formulas = _open(path, megabytes)
    try:
        sheets = [x for x in values.worksheets if x.sheet_state == "visible" or title]
        chosen = [x for x in sheets if title is None or x.title.casefold() == title.casefold()]
        if not chosen:
            raise ValueError(f"there is no such sheet; it has {', '.join(values.sheetnames)}")
        for sheet in chosen:
            yield _grid(sheet, formulas[sheet.title], most_rows, months)
    finally:
        values.close()
        formulas.close()


def _open(path: Path, megabytes: int) -> tuple[Any, Any]:
    """Open a workbook twice: for the results of its formulas, and for the formulas themselves."""
    openpyxl, limit = extras.require("openpyxl", "excel"), megabytes * 2**20
    try:
        with zipfile.ZipFile(path) as archive:
            size = max(path.stat().st_size, sum(item.file_size for item in archive.infolist()))
        if size <= limit:
            with warnings.catch_warnings(action="ignore"):  # They are about styles and charts.
                data = path.read_bytes()
                return tuple(
                    openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=x)
                    for x in (True, False)
                )
    except Exception as error:  # The library raises many kinds for a damaged file.
        raise ValueError(
            f"this is no readable .xlsx workbook ({error}): save it as one, or as CSV"
        ) from None
    raise ValueError(f"unpacked, the file is past the limit of {megabytes} MB: split it")


def _grid(values: Any, formulas: Any, most_rows: int, months: bool) -> Grid:
    rows, typed, width = [], set(), 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs write wrong ones, which would cut off rows.
    try:
        with warnings.catch_warnings(action="ignore"):
            for row, sources in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
                cells = [_text(*pair, months) for pair in zip(row, sources, strict=True)]
                typed |= {cell.value for cell in row if isinstance(cell.value, str)}
                rows.append(cells)
                width = max(width, len(cells))
                if len(rows) > most_rows or len(rows) * width > _MAX_CELLS:
                    break
    except Exception as error:
        raise ValueError(f"the sheet {values.title!r} is damaged: {error}") from None
    if len(rows) > most_rows or len(rows) * width > _MAX_CELLS:
        raise ValueError(f"the sheet {values.title!r} is past the limit of rows or cells: split it")
    return Grid(values.title, [row + [""] * (width - len(row)) for row in rows], typed)


def _text(cell: Any, source: Any, months: bool) -> str:
    value = cell.value
    if value is None:
        # A formula that was never calculated has no result, and must not pass for an empty cell.
        unknown = source.data_type == "f" and cell.data_type == "n"
        return f"{source.value} (not calculated; save the file in Excel)" if unknown else ""
    if isinstance(value, datetime.date):
        shown = re.sub(r'\[.*?\]|".*?"', "", cell.number_format.lower())
        if months and value.day == 1 and "d" not in shown:
            return f"{value:%Y-%m}"
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, float):
        # A fourth decimal shows that the point of 1.234 is no thousands separator.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    return unicodedata.normalize("NFC", str(value).replace("\N{NO-BREAK SPACE}", " ")).strip()
