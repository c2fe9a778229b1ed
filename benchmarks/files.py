"""Reading large books, fixings and correlations, beside the time pandas takes to parse them."""

import contextlib
import csv
import datetime
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pandas as pd
from common import duration, print_table, timed

import jaxasian as ja

TODAY = datetime.date(2026, 3, 16)
Rows = list[list[Any]]


def day(offset: int) -> str:
    return str(TODAY + datetime.timedelta(int(offset)))


def book(count: int, assets: list[str]) -> Rows:
    """Daily averages over one to three months, a tenth of them under way, on one or two assets."""
    rng, rows = np.random.default_rng(0), []
    for trade in range(count):
        start = rng.integers(-20, 0) if trade % 10 == 0 else rng.integers(1, 700)
        weights = rng.permutation([1, rng.choice([0, -0.5]), *[0] * (len(assets) - 2)])
        dates = day(start), day(start + rng.integers(28, 92))
        terms = rng.choice(["call", "put"]), round(rng.uniform(70, 90), 2), *dates
        rows.append([f"T{trade}", rng.integers(1, 1000), *terms, *weights])
    return [["trade", "quantity", "kind", "strike", "start", "end", *assets], *rows]


def fixings(days: int, assets: list[str]) -> Rows:
    prices = np.random.default_rng(0).uniform(70, 90, (days, len(assets))).round(4).tolist()
    return [["date", *assets], *([day(-i), *row] for i, row in enumerate(prices))]


def correlations(assets: list[str]) -> Rows:
    loadings = np.random.default_rng(0).uniform(0.2, 0.8, len(assets))
    matrix = np.where(np.eye(len(assets)), 1, np.outer(loadings, loadings)).round(4).tolist()
    return [["", *assets], *([name, *row] for name, row in zip(assets, matrix, strict=True))]


def names(count: int) -> list[str]:
    return [f"A{i}" for i in range(count)]


def write(path: Path, rows: Rows) -> Path:
    if path.suffix == ".csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    else:
        sheet = (workbook := openpyxl.Workbook(write_only=True)).create_sheet()
        for row in rows:
            sheet.append(row)
        workbook.save(path)
    return path


def market(folder: Path, assets: int, **files: Path) -> Path:
    keys = {"assets": names(assets), "spot": 80, "vol": 0.3, "correlation": 0.5}
    lines = [f"{key} = {x!r}" for key, x in (keys | {k: x.name for k, x in files.items()}).items()]
    (path := folder / "market.toml").write_text(
        "\n".join(["format = 1", f"valuation_date = {TODAY}", "[market]", *lines])
    )
    return path


def main(folder: Path) -> None:
    rows = []

    def race(title: str, path: Path, read: Callable[[], Any]) -> None:
        ours = timed(read)[1]
        theirs = timed(lambda: (pd.read_csv if path.suffix == ".csv" else pd.read_excel)(path))[1]
        rows.append([title, duration(ours), duration(theirs), f"{ours / theirs:.3g}"])

    def read_book(path: Path) -> None:
        options = ja.read_book(path, small).options
        assert not any(isinstance(option, ValueError) for option in options)

    def refuse(path: Path) -> None:
        with contextlib.suppress(ValueError):
            ja.read_book(path, small)
            raise AssertionError("the file was read")

    small = market(folder, 5, fixings=write(folder / "recent.csv", fixings(30, names(5))))
    ja.read_market(small)
    for kind in ("csv", "xlsx"):
        path = write(folder / f"book.{kind}", book(20_000, names(5)))
        race(f"A book of 20,000 trades, {kind}", path, lambda path=path: read_book(path))
    path = write(folder / "long.xlsx", [["trade", "strike", "end"], *[["T", 80, 1]] * 200_100])
    race("Refusing a workbook of 200,100 rows", path, lambda: refuse(path))
    for title, key, table in (
        ("Ten years of fixings of 500 assets", "fixings", fixings(3650, names(500))),
        ("The correlations of 500 assets", "correlation", correlations(names(500))),
        ("The same from a file of 2,500", "correlation", correlations(names(2500))),
    ):
        large = market(folder, 500, **{key: (path := write(folder / "table.csv", table))})
        race(title, path, lambda large=large: ja.read_market(large))
    print_table(["work", "jaxasian", "pandas, parsing only", "ratio"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
