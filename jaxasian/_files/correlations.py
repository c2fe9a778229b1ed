"""CSV files of correlations, in which a bad cell matters only to a trade on both its assets."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxasian._base.spelling import Dialect
from jaxasian._files.sheets import Row, Sheet, is_blank, read_sheet
from jaxasian._files.text import FileError, canonical

_SWEEPS = 2000
"""The most projections that may be spent on filling in unknown entries."""
_PATIENCE = 10
"""Projections that gain less than 1% in this many have met known entries that are invalid."""
_MARGINS = (1e-2, 1e-6, 0.0)
"""The smallest eigenvalues that a filled-in matrix aims for, in turn."""


class Correlations(NamedTuple):
    """A matrix, and the fault of each entry that was filled in because it could not be read."""

    matrix: np.ndarray
    faults: dict[tuple[int, int], FileError]


def read_correlations(path: Path, assets: Sequence[str], encoding: str | None) -> Correlations:
    """Read a matrix with names along the top and down a column. One triangle is enough."""
    wanted = [canonical(asset) for asset in assets]
    sheet = read_sheet(
        path,
        lambda cells: len(set(cells)) > 1 and any(canonical(cell) in wanted for cell in cells),
        f"the assets' names, such as {assets[0]!r}, after a column of labels",
        encoding,
    )
    sheet.require_distinct(wanted)
    columns = {canonical(name): place for place, name in enumerate(sheet.header.cells)}
    rows = _rows_by_name(sheet, wanted)
    matrix, faults = np.full((len(assets),) * 2, np.nan), {}
    places = [(k, columns[name]) for k, name in enumerate(wanted) if name in columns]
    used = (row.cells[j] for row in rows.values() for _, j in places if j < len(row.cells))
    dialect = sheet.dialect_of(used)
    for i, row in ((i, rows[name]) for i, name in enumerate(wanted) if name in rows):
        for k, column in places:
            try:
                matrix[i, k] = _entry(sheet, dialect, row, column)
            except FileError as error:
                faults[i, k] = error
    for i, k in faults:
        matrix[k, i] = np.nan
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    for i, k in np.argwhere(np.isnan(matrix)).tolist():
        absent = [assets[j] for j in (i, k) if wanted[j] not in rows or wanted[j] not in columns]
        if i != k and (k, i) not in faults:
            reason = f"the correlation of {assets[i]} and {assets[k]} is missing"
            hint = f": name {absent[0]!r} in the header and the first column" if absent else ""
            faults.setdefault((i, k), FileError(f"{path}: {reason}{hint}"))
    np.fill_diagonal(matrix, np.nan_to_num(np.diagonal(matrix), nan=1.0))
    return Correlations(_filled_in(matrix, faults), faults)


def _rows_by_name(sheet: Sheet, wanted: list[str]) -> dict[str, Row]:
    cells = (enumerate(row.cells) for row in sheet.rows)
    label = next((i for row in cells for i, cell in row if canonical(cell) in wanted), 0)
    rows: dict[str, Row] = {}
    known = set(wanted)
    for row in sheet.rows:
        name = canonical(row.cells[label]) if label < len(row.cells) else ""
        if name in known and rows.setdefault(name, row) is not row:
            raise sheet.fault(f"{row.cells[label]!r} appears twice", row)
    return rows


def _entry(sheet: Sheet, dialect: Dialect, row: Row, column: int) -> float:
    heading = None
    try:
        cell, heading = sheet.cells(row)[column], sheet.header.cells[column]
        return np.nan if is_blank(cell) else dialect.number(cell)
    except ValueError as error:
        raise FileError(f"{sheet.place(row, heading)}: {error}") from None


def _filled_in(known: np.ndarray, faults: dict[tuple[int, int], FileError]) -> np.ndarray:
    """Choose the unknown entries so that the matrix is valid. No priced trade depends on them."""
    unknown, matrix = np.isnan(known), np.nan_to_num(known)
    if not unknown.any():
        return matrix
    for margin in _MARGINS:
        least = []
        for _ in range(_SWEEPS // len(_MARGINS)):
            values, vectors = np.linalg.eigh(matrix)
            if values[0] >= -1e-13:
                return matrix
            least.append(values[0])
            if len(least) > _PATIENCE and values[0] < 0.99 * least[-_PATIENCE - 1]:
                break
            projected = (vectors * np.maximum(values, margin)) @ vectors.T
            matrix = np.where(unknown, (projected + projected.T) / 2, known)
    raise next(iter(faults.values()))
