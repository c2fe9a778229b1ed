"""From the cells of a row of a book to the term sheet of a note."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxasian._base.spelling import Dialect
from jaxasian._contracts.strip import Strip
from jaxasian._files.book_cells import RowCells
from jaxasian._files.book_columns import NOTE_COLUMNS
from jaxasian._files.document import Section
from jaxasian._files.market import MarketFile
from jaxasian._files.note_terms import NoteTerms
from jaxasian._files.notes import NOTES, product_in, read_note
from jaxasian._files.sheets import TEXT_COLUMNS
from jaxasian._files.structures import Built
from jaxasian._files.text import canonical

_KEYS = {
    "put_strike": "floor",
    "call_strike": "cap",
    "fixed_price": "strike",
    "knock_in_frequency": "knock_in_times",
    "annual_coupon": "coupon",
    "rank_weights": "weights",
    "last_payment": "last",
}
"""The key of a trade file for each column that has another name."""
_LISTS = "trigger", "coupon", "coupon_barrier", "initial", "rank_weights"
_READ_APART = (
    *("trade", "product", "quantity", "total_quantity", "notional", "side", "atol", "rtol", ""),
    *("start", "end", "count", "frequency", "roll", "period", "underlying", "initial_end"),
    *TEXT_COLUMNS,
)


class NoteRow(NamedTuple):
    """The `terms` of a note in a row, whose quantity is `per` its term or each of its periods."""

    product: str
    terms: NoteTerms
    per: str = "period"

    @classmethod
    def read(cls, product: str, row: RowCells, file: MarketFile, dialect: Dialect) -> "NoteRow":
        """Rewrite the cells as the table of a trade file, and refuse any that the note lacks."""
        cells = {name: _with_sign(row, name) for name, cell in row.cells.items() if cell}
        weights = {name: cells.pop(name) for name in list(cells) if name in row.assets}
        table: dict[str, Any] = {"times": _times(cells)} | _barrier(cells)
        if product_in(cells.get("kind", "")):
            del cells["kind"]
        for name in (x for x in cells if x not in _READ_APART):
            key, parts = _KEYS.get(name, name), re.split(r"\s*[;|/]\s*", cells[name])
            if key not in (*NOTES[product][1], "weights", "payment", "payment_lag"):
                raise ValueError(f"{name} is given, but this {product} has none")
            if key in table:
                raise ValueError(f"two columns give the {key}: keep one")
            table[key] = parts if name in _LISTS and len(parts) > 1 else cells[name]
        if "annual_coupon" in cells:
            table["coupon"] = f"{cells['annual_coupon']} p.a."
        if "initial_end" in cells:
            schedule = {x: cells[x] for x in ("frequency", "roll") if x in cells}
            table["initial_times"] = {"end": cells["initial_end"]} | schedule
        words = canonical(cells.get("product", "") + " " + row.cells.get("kind", ""))
        if "on" in NOTES[product][1] and (side := re.search("worst|best", words)):
            table.setdefault("on", side[0])
        if "underlying" in cells:
            table["assets"] = _assets(cells["underlying"], row)
        if "rank_weights" in cells:
            table |= {"ranked": True, "assets": table.get("assets") or list(weights or file.assets)}
        elif weights:
            table["weights"] = weights
        if "assets" not in table and not weights and {*row.cells} & {"underlying", *row.assets}:
            raise ValueError("no asset has a weight")
        section = Section(Path(row.place), "", table, None, dialect)
        return cls(product, NoteTerms(section, file))

    def used(self, file: MarketFile) -> np.ndarray:
        """Mark its assets."""
        return self.terms.used

    def contract(self, file: MarketFile, *, in_book: bool) -> Built:
        """Build it."""
        option, slips, summary = read_note(self.product, self.terms)
        if self.per == "term":
            option = Strip([option], 1 / summary.total_volume)
            summary = summary._replace(total_volume=1.0)
        elif self.per != "period":
            raise ValueError(f"its volume is per {self.per}: give one for each period, or a total")
        return Built(option, slips, summary)


def product_of(row: RowCells) -> str | None:
    """The note or the lookback that a row names, if any. Only a note may have a note's terms."""
    product = product_in(" ".join(row.cells.get(x, "") for x in ("product", "kind")))
    if product not in NOTES:
        for name in (x for x in row.cells if x in NOTE_COLUMNS and row.optional(x, str)):
            given = f", not {row.cells['product']!r}" if row.cells.get("product") else ""
            raise ValueError(
                f"{name} is a term of a note: give the product, such as autocallable{given}"
            )
    return product


def _with_sign(row: RowCells, name: str) -> str:
    """Give the numbers of a cell the percent sign that stands in its heading."""
    cell = row.cells[name]
    return re.sub(r"([\d.,]+)(?![\d.,]|\s*%)", r"\1%", cell) if row.unit(name).share else cell


def _times(cells: dict[str, str]) -> dict[str, str]:
    times: dict[str, str] = {
        x: cells[x] for x in ("start", "end", "count", "frequency", "roll") if x in cells
    }
    if "period" in cells:
        return dict.fromkeys(("start", "end"), cells["period"]) | times
    if not times.keys() & {"start", "count", "frequency"} and "end" in times:
        return {"start": times["end"]} | times  # It has a single fixing.
    return times


def _barrier(cells: dict[str, str]) -> dict[str, Any]:
    """Take the terms of any barrier out of the cells."""
    names = [x for x in cells if x.startswith(("barrier", "rebate"))]
    table: dict[str, Any] = {x.removeprefix("barrier_"): cells.pop(x) for x in names}
    if canonical(table.get("kind", "none")) == "none" and table.keys() <= {"kind"}:
        return {}
    if "barrier" not in table:
        raise ValueError("it has the terms of a barrier, but barrier is empty")
    table["level"] = table.pop("barrier")
    if times := {x: table.pop(x) for x in ("start", "end", "frequency") if x in table}:
        first = cells.get("strike_date") or cells.get("start") or cells.get("period")
        ends = {"start": first, "end": cells.get("end") or cells.get("period")}
        table["times"] = {x: y for x, y in ends.items() if y} | times
    return {"barrier": table}


def _assets(cell: str, row: RowCells) -> list[str]:
    """Split a list of names, at the first kind of mark that leaves only names of assets."""
    lists = [[x.strip() for x in re.split(mark, cell)] for mark in (";", r"[;|,]", r"[;|,/+&]")]
    return next((x for x in lists if all(canonical(y) in row.assets for y in x)), lists[-1])
