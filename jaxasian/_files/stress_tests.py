"""A table that lists scenarios, with a row of moves for each."""

import re
from pathlib import Path

import numpy as np

from jaxasian._base.spelling import looks_like_value
from jaxasian._files.moves import Table
from jaxasian._files.sheets import TEXT_COLUMNS, Sheet, is_blank, read_sheet
from jaxasian._files.text import canonical, located, suggestion
from jaxasian._markets.market import Market

_A_VOLATILITY = re.compile(r"(?:vol|volatility)_(.+)|(.+)_(?:vol|volatility)")

_FOR_ALL = {"spot": "spot", "vol": "vol", "volatility": "vol"}
"""The headings of moves that serve every asset without one of its own, and what they move."""

Column = tuple[str, str]
"""What a column moves, `"spot"` or `"vol"`, and whose, which is empty if it is for all."""


def read_stress_tests(path: Path, market: Market, encoding: str | None) -> tuple[Table, Table]:
    """Read the moves of the spots, and those of the volatilities.

    In each row an asset takes the most particular cell that is filled, or else does not move.
    """
    synonyms = {field: market.synonyms(field) for field in ("spot", "vol")}
    known = {
        (x, canonical(str(y))) for x, each in synonyms.items() for names in each for y in names
    }

    def meaning(heading: str) -> Column | None:
        name = canonical(heading)
        whose = (match[1] or match[2]) if (match := _A_VOLATILITY.fullmatch(name)) else ""
        found = next((x for x in (("spot", name), ("vol", whose)) if x in known), None)
        return found or ((_FOR_ALL[name], "") if name in _FOR_ALL else None)

    def is_header(cells: list[str]) -> bool:
        return any(map(meaning, cells)) and not any(
            map(looks_like_value, (x for x in cells if not meaning(x)))
        )

    wanted = "a column for each asset that moves, or one named spot"
    sheet = read_sheet(path, is_header, wanted, encoding)
    columns = list(map(meaning, sheet.header.cells))
    for place, heading in enumerate(sheet.header.cells):
        if columns[place] and columns.index(columns[place]) < place:
            raise sheet.fault(f"the column {heading!r} appears twice")
        if place and not columns[place] and canonical(heading) not in ("scenario", *TEXT_COLUMNS):
            hint = suggestion(heading, [str(x[0]) for x in synonyms["spot"]])
            raise sheet.fault(f"unknown column {heading!r}; {hint}")
    rows = _rows(sheet, columns)

    def table(field: str) -> Table:
        found, stress = {}, np.asarray(getattr(market.stress(), field))
        for names, size in zip(synonyms[field], stress, strict=True):
            # Exchange rates have no stress, and so stay out of a move for all.
            own = [(field, canonical(str(x))) for x in names] + [(field, "")] * bool(size)
            found[names[0]] = {x: next((y[z] for z in own if z in y), 0.0) for x, y in rows.items()}
        return found

    return table("spot"), table("vol")


def _rows(sheet: Sheet, columns: list[Column | None]) -> dict[str, dict[Column, float]]:
    """The filled cells of each scenario. The column `scenario` names it, or else the first."""
    headings, rows = list(map(canonical, sheet.header.cells)), dict[str, dict[Column, float]]()
    named = headings.index("scenario") if "scenario" in headings else 0
    for row in sheet.rows:
        with located(sheet.place(row)):
            cells = sheet.cells(row)
            if (name := "" if columns[named] else cells[named]) in rows:
                raise ValueError(f"the scenario {name!r} appears twice")
            filled = (
                (x, cell) for x, cell in zip(columns, cells, strict=True) if not is_blank(cell)
            )
            rows[name or f"row {row.line}"] = {x: sheet.dialect.number(y) for x, y in filled if x}
    if not rows:
        raise sheet.fault("there is no scenario under the header")
    return rows
