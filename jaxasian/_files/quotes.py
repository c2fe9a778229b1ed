"""Files of the implied volatilities of European options."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxasian._calibration.smile_fit import fit_smile
from jaxasian._files.calendar import Calendar
from jaxasian._files.sheets import Row, Sheet, read_sheet
from jaxasian._files.text import canonical, located
from jaxasian._results.smile_fit import SmileFit

_SPELLINGS = {
    "expiry": ("expiry", "expiration", "expiry_date", "maturity"),
    "strike": ("strike",),
    "implied_vol": (
        "implied_vol",
        "implied_volatility",
        "impliedvolatility",
        "vol",
        "volatility",
        "iv",
    ),
    "forward": ("forward",),
    "weight": ("weight",),
    "asset": ("asset", "underlying", "ticker"),
}


class SmileQuotes(NamedTuple):
    """The arguments of `fit_smile`, with an entry for each quote, as `read_quotes` returns them.

    Example:
        >>> import jaxasian as ja
        >>> ja.SmileQuotes([1.0], [90.0], [0.2], [100.0], [1.0]).strikes
        [90.0]
    """

    expiries: np.ndarray
    strikes: np.ndarray
    implied_vols: np.ndarray
    forwards: np.ndarray
    weights: np.ndarray

    def fit(self) -> SmileFit:
        """Fit a smile to the quotes.

        Example:
            >>> import jaxasian as ja
            >>> quotes = ja.SmileQuotes([1, 1, 1], [80, 100, 120], [0.24, 0.2, 0.18], 100, 1)
            >>> print(quotes.fit().converged)
            True
        """
        return fit_smile(
            self.expiries, self.strikes, self.implied_vols, self.forwards, weights=self.weights
        )


def quotes_in(
    path: Path,
    calendar: Calendar,
    forwards: Callable[[np.ndarray], Any] | None,
    asset: str | None,
    encoding: str | None,
) -> SmileQuotes:
    """Read one asset's quotes. With no column of forwards, `forwards` gives them by expiry."""

    def is_header(cells: list[str]) -> bool:
        return {"expiry", "strike"} <= _columns(cells).keys()

    sheet = read_sheet(path, is_header, "the columns expiry, strike and implied_vol", encoding)
    columns = _columns(sheet.header.cells)
    for name, places in columns.items():
        if len(places) > 1:
            raise sheet.fault(f"{len(places)} columns could each be the {name}: keep one")
    if "implied_vol" not in columns:
        raise sheet.fault("the column 'implied_vol' is missing")
    if "forward" not in columns and forwards is None:
        raise sheet.fault("the column 'forward' is missing: add it, or give the spot")
    rows = _rows_of(sheet, columns["asset"][0], asset) if "asset" in columns else sheet.rows
    if not rows:
        raise sheet.fault(f"there are no quotes{f' of {asset}' if asset else ''} under the header")

    def column(
        name: str, read: Callable[[str], float], low: float, high: float, remedy: str
    ) -> np.ndarray:
        values = []
        for row in rows:
            with located(sheet.place(row, name)):
                values.append(read(cell := sheet.cells(row)[columns[name][0]]))
                if not low < values[-1] < high:
                    raise ValueError(f"it is {cell}: {remedy}")
        return np.array(values)

    number, positive = sheet.dialect.number, (0, np.inf, "give a positive number")
    expiries = column(
        "expiry", lambda x: calendar.time(sheet.dialect.moment(x)), 0, np.inf, "give a future one"
    )
    return SmileQuotes(
        expiries,
        column("strike", number, *positive),
        column("implied_vol", number, 0, 5, "give a positive volatility, such as 0.2 or 20%"),
        column("forward", number, *positive)
        if forwards is None or "forward" in columns
        else forwards(expiries),
        column("weight", number, -1e-300, np.inf, "give 0 or more")
        if "weight" in columns
        else np.ones(len(rows)),
    )


def _columns(cells: list[str]) -> dict[str, list[int]]:
    names = list(map(canonical, cells))
    found = {
        key: [i for i, x in enumerate(names) if x in known] for key, known in _SPELLINGS.items()
    }
    return {key: places for key, places in found.items() if places}


def _rows_of(sheet: Sheet, column: int, asset: str | None) -> list[Row]:
    owners = []
    for row in sheet.rows:
        with located(sheet.place(row)):
            owners.append(canonical(sheet.cells(row)[column]))
            if not owners[-1]:
                raise ValueError("the asset is missing")
    if asset is None and len(set(owners)) > 1:
        raise sheet.fault("the quotes are on several assets: say which one to fit")
    return [
        row
        for row, owner in zip(sheet.rows, owners, strict=True)
        if asset is None or owner == canonical(asset)
    ]
