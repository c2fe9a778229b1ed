"""Files as people save them."""

import datetime
import re
import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT

from jaxasian._base.spelling import Dialect
from jaxasian._files.book import read_book_rows
from jaxasian._files.market import read_market_file
from jaxasian._files.sheets import as_text, write_sheet
from jaxasian._files.trades import read_contract


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(ROOT / "examples", tmp_path / "examples")


def read_all(folder):
    file = read_market_file(folder / "seasoned.toml")
    rows = read_book_rows(folder / "book.csv", file)
    for row in rows:
        if isinstance(row.option, Exception):
            raise row.option
    parts = file.market, read_contract(file), [(row.quantity, row.option) for row in rows]
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(parts)]).tolist()


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_the_sample_trade_means_what_it_says():
    file = read_market_file(ROOT / "examples/seasoned.toml")
    option = read_contract(file)
    assert len(option.times) == 22 and option.fixings.shape == (10, 3) and option.kind == "put"
    assert_allclose(np.array(option.times)[[0, 10, -1]] * 365, [-14, 0, 15])
    assert_allclose(option.payment_time * 365, 23)
    assert_allclose(option.weights, [0.5, 0.5, 0])
    assert_allclose(file.market.correlation[2], [0.81, 0.76, 1])
    assert_allclose(file.market.rate.values, [0.042, 0.038])
    last = (ROOT / "examples/fixings.csv").read_text().splitlines()[-1].split(",")
    assert_allclose(option.fixings[-1, :2], [float(last[1]), float(last[2])])


def respell(spelling):
    return lambda text: re.sub(
        r"\d{4}-\d\d-\d\d", lambda m: datetime.date.fromisoformat(m[0]).strftime(spelling), text
    )


def reorder(text):
    rows = [line.split(",") for line in text.splitlines()]
    return "\n".join(",".join(row[:-3] + row[:-4:-1]) for row in rows)


VARIANTS = {
    "a line break in a name": lambda t: t.replace("Crack H2", '"Crack,\nH2"'),
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 unmarked, tabs": lambda t: t.replace(",", "\t").encode("utf-16-le"),
    "old line ends": lambda t: t.replace("\n", "\r"),
    "decimal commas": lambda t: "sep=;\r\n" + t.replace(",", ";").replace(".", ","),
    "header case and spaces": lambda t: t.upper().replace(",", " , "),
    "empty rows and columns": lambda t: t.replace("\n", ",,\n\n,,,\n"),
    "title": lambda t: "Desk report, March\n\n" + t,
    "day first": respell("%d.%m.%Y"),
    "month first with a time": respell("%m/%d/%Y 00:00"),
    "month names": respell("%d-%b-%y"),
    "assets in another order": reorder,
    "a column of notes": lambda t: t.replace("\n", ",1.5\n").replace("1.5", "Notes", 1),
    "percentages": lambda t: t.replace("0.5", "50%").replace("0.92", "92 %"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_like_the_clean_file(name, folder):
    expected = read_all(folder)
    for path in folder.glob("*.csv"):
        changed = VARIANTS[name](path.read_text())
        path.write_bytes(changed if isinstance(changed, bytes) else changed.encode())
    assert read_all(folder) == expected


def test_code_pages_are_read_with_a_warning_or_as_told(folder):
    file, path = read_market_file(folder / "market.toml"), folder / "book.csv"
    path.write_bytes(path.read_text().replace("Crack", "Écart €").encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read_book_rows(path, file)[2].name == "Écart € H2"
    path.write_bytes("trade,strike,end\nНефть,80,1\n".encode("cp1251"))  # noqa: RUF001
    with pytest.raises(ValueError, match="--encoding"):
        read_book_rows(path, file)
    assert read_book_rows(path, file, "cp1251")[0].name == "Нефть"


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "seasoned.toml",
            "strike =",
            "strke =",
            "contract.strke: unknown key; did you mean 'strike'",
        ),
        ("seasoned.toml", "format = 1", "format = 2", "format: it is 2"),
        ("seasoned.toml", "format = 1", "", "format: this key is missing"),
        ("seasoned.toml", '"6%"', "6%", "quote a percentage"),
        ("seasoned.toml", "WTI = 78.1", "WIT = 78.1", "market.spot: 'WIT' is not an asset"),
        ("seasoned.toml", "WTI = 78.1", "WTI = -78.1", r"market: spot\[1\] is -78.1"),
        ("seasoned.toml", "valuation_date = 2026-03-16", "", "needs a valuation_date"),
        ("seasoned.toml", "= 2026-04-08", '= "04/08/2026"', "contract.payment: .*day or the month"),
        ("seasoned.toml", "end = 2026-03-31", "end = 2126-03-31", "past the limit of 20,000"),
        ("seasoned.toml", "fixings.csv", "absent.csv", "absent.csv: No such file"),
        ("fixings.csv", "2026-03-04", "2026-02-04", "fixing of Brent on 2026-03-04 is missing"),
        ("fixings.csv", "2026-03-04", "2026-03-05", "fixings.csv: row 5: .*twice"),
        ("fixings.csv", "2026-03-04", "46085", "row 4: 46085 is not a time"),
        (
            "correlation.csv",
            "0.92,1,",
            "0.92,x,",
            "correlation.csv: row 3: WTI: 'x' is not a number",
        ),
        ("correlation.csv", "WTI,0.92", "WTI,0.29", "symmetric"),
        ("book.csv", "Gasoil", "Gasoli", "row 1: unknown column 'Gasoli'; did you mean 'Gasoil'"),
        ("book.csv", "82.5", "82,5", "row 2: it has 12 cells"),
        ("book.csv", "2026-12-15", "01/12/2026", "row 5: end: .*day or the month"),
        ("book.csv", ",10000,", ",,", "row 2: quantity: the cell is empty"),
    ],
)
def test_a_fault_is_named_with_its_place(file, old, new, message, folder):
    edit(folder / file, old, new)
    with pytest.raises(ValueError, match=message):
        read_all(folder)


def test_a_lone_separator_is_settled_by_the_file_or_refused():
    assert Dialect.of(["1.500", "2,5"], ";").number("1.500") == 1500
    assert Dialect.of(["1,500", "2,5"], ";").number("1,500") == 1.5
    assert Dialect.of(["1,500", "2.5"]).number("(1,500)") == -1500
    assert Dialect.of(["1.500"]).number("1.500") == 1.5
    assert Dialect.of([]).number("1 234 567,25") == 1234567.25
    for cell, delimiter in [("1.500", ";"), ("1,500", ";"), ("1,500", ",")]:
        with pytest.raises(ValueError, match="decimal mark or a thousands"):
            Dialect.of([cell], delimiter).number(cell)


def test_oversized_files_are_refused(folder):
    file, path = read_market_file(folder / "market.toml"), folder / "book.csv"
    path.write_text("trade,strike,end\n" + "a,1,1\n" * 300_000)
    with pytest.raises(ValueError, match="200,000 rows"):
        read_book_rows(path, file)
    path.write_bytes(b" " * (9 * 2**20))
    with pytest.raises(ValueError, match="8 MB"):
        read_market_file(path)


def test_names_stay_text_in_a_spreadsheet():
    for name in ["=1+1", "+x", "-x", "@SUM(A1)", "\t=1", " =1", "007", "1E5", "Mar-26", "TRUE"]:
        assert as_text(name) == "'" + name
    assert as_text("March put") == "March put"


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "results.csv").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(ValueError, match="No space"):
        write_sheet(path, [["new"]])
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


BOOK = "trade,strike,end,note\na,80,1,{}\nb,81,1,{}\nc,82,1,\n"


@pytest.mark.parametrize(
    "notes", [('"call back', ""), ('"call back', '"done"'), ('"call back', 'pipe 5"'), ("", '"')]
)
def test_an_open_quotation_mark_names_its_row(notes, folder):
    (folder / "book.csv").write_text(BOOK.format(*notes))
    with pytest.raises(
        ValueError, match=f"row {2 if notes[0] else 3}: a quotation mark is left open"
    ):
        read_book_rows(folder / "book.csv", read_market_file(folder / "market.toml"))


@pytest.mark.parametrize("note", ['"A" ', '"two\nlines, with ""1"", 2"', 'a 5" pipe'])
def test_quotation_marks_that_lose_nothing_are_read(note, folder):
    (folder / "book.csv").write_text(BOOK.format(note, "").replace("\nb,", '\n"B" ,'))
    rows = read_book_rows(folder / "book.csv", read_market_file(folder / "market.toml"))
    assert [(row.name, float(row.option.strike)) for row in rows] == [
        ("a", 80),
        ("B", 81),
        ("c", 82),
    ]


def test_a_trade_above_the_header_is_not_taken_for_a_title(folder):
    (folder / "book.csv").write_text("first,79,1,\n" + BOOK.format("", ""))
    with pytest.raises(ValueError, match=r"row 1: .*above the header"):
        read_book_rows(folder / "book.csv", read_market_file(folder / "market.toml"))


@pytest.mark.parametrize("cell", ["", "x"])
def test_an_unknown_correlation_fails_only_the_trades_on_that_pair(cell, folder):
    edit(folder / "correlation.csv", "0.81", cell)
    file = read_market_file(folder / "market.toml")
    failed = {
        r.name: str(r.option)
        for r in read_book_rows(folder / "book.csv", file)
        if isinstance(r.option, Exception)
    }
    assert list(failed) == ["Crack H2"] and "correlation.csv" in failed["Crack H2"]
    assert_allclose(file.market.correlation[1], [0.92, 1, 0.76])


def test_hours_that_a_trade_file_drops_get_a_warning(folder):
    edit(folder / "seasoned.toml", "= 2026-03-16", "= 2026-03-16T10:00:00")
    edit(folder / "seasoned.toml", "end = 2026-03-31", "end = 2026-03-16T16:00:00")
    with pytest.warns(UserWarning, match="hours .* are dropped"):
        read_all(folder)
