"""Excel workbooks read like the CSV files that they stand for."""

import contextlib
import csv
import datetime
import shutil
import zipfile

import jax
import openpyxl
import pytest
import xlsxwriter
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT

import jaxasian as ja

HEADER = ["trade", "strike", "end", "WTI"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "examples"))
    return tmp_path / "examples"


def typed(cell):
    for read in (float, datetime.datetime.fromisoformat):
        try:
            return read(cell)
        except ValueError:
            pass
    return cell or None


def save(formats=None, **sheets):
    workbook = openpyxl.Workbook()
    workbook.active.append(["A cover sheet"])
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell, spelling in (formats or {}).items():
            sheet[cell].number_format = spelling
    workbook.save("desk.xlsx")


def options(path="desk.xlsx", market="market.toml"):
    return ja.read_book(path, market).options


def test_a_whole_desk_in_one_workbook(folder):
    expected, sheets = ja.read_book("book.csv", "market.toml"), {}
    text = (folder / "market.toml").read_text()
    for name in ("book", "fixings", "correlation"):
        rows = csv.reader((folder / f"{name}.csv").read_text().splitlines())
        sheets[name] = [["A title"], [], *([None, *map(typed, row)] for row in rows)]
        text = text.replace(f"{name}.csv", f"desk.xlsx#{name.title()}")
    save(**sheets)
    (folder / "market.toml").write_text(text)
    found = ja.read_book("desk.xlsx", "market.toml")
    leaves = (jax.tree.leaves((list(x.options), x.market, x.quantities)) for x in (found, expected))
    for pair in zip(*leaves, strict=True):
        assert_array_equal(*pair)


def test_percentages_dates_and_months():
    first = datetime.date(2026, 6, 1)
    rows = [HEADER, ["day", 1.234, first, 0.5], ["month", 1234, first, "50%"]]
    save({"D2": "0%", "C3": "mmm-yy"}, Book=rows)
    day, month = options()
    assert (day.strike, month.strike, len(day.times), len(month.times)) == (1.234, 1234, 1, 22)
    assert_allclose([day.weights, month.weights], [[0, 0.5, 0]] * 2)


def test_quotes():
    rows = [["Expiry", "Strike", "IV"], [datetime.date(2027, 3, 1), 90, 0.25]]
    save({"C2": "0.0%", "A2": "mmm-yy"}, Quotes=rows)
    quotes = ja.read_quotes("desk.xlsx", spot=100, valuation_date="2026-03-01")
    assert_allclose(quotes, [[1], [90], [0.25], [100], [1]])


def test_a_cell_without_a_number_fails_its_trade_alone():
    save(Book=[HEADER, ["a", "=B4", 1, 1], ["b", 80, 1, "#REF!"], ["c", 80, 1, 1]])
    formula, error, good = options()
    assert "row 2: strike" in str(formula) and "not calculated" in str(formula)
    assert "row 3: WTI" in str(error) and good.strike == 80


def test_the_sheet_must_be_clear():
    save(Old=[HEADER, ["a", 70, 1, 1]], New=[HEADER, ["a", 80, 1, 1]])
    assert options("desk.xlsx#new")[0].strike == 80
    with pytest.raises(ValueError, match="the sheets Old, New could each be meant"):
        options()
    with pytest.raises(ValueError, match="no such sheet; it has Sheet, Old, New"):
        options("desk.xlsx#Book")


def test_a_small_file_that_unpacks_to_a_large_one_is_refused():
    save(Book=[HEADER])
    with zipfile.ZipFile("desk.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(65 * 2**20))
    with pytest.raises(ValueError, match="unpacked, the file is past the limit of 64 MB"):
        options()


def test_too_many_rows_are_refused(monkeypatch):
    monkeypatch.setattr("jaxasian._files.sheets.MAX_ROWS", 10)
    save(Book=[HEADER, *[["a", 80, 1, 1]] * 50])
    with pytest.raises(ValueError, match="past the limit of rows"):
        options()


def test_a_damaged_or_old_workbook_is_named(folder):
    save(Book=[HEADER])
    for data, message in [
        ((folder / "desk.xlsx").read_bytes()[:999], "no readable .xlsx workbook"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "old or encrypted workbook"),
    ]:
        (folder / "desk.xlsx").write_bytes(data)
        with pytest.raises(ValueError, match=f"desk.xlsx: .*{message}"):
            options()


def rewrite(old, new):
    with zipfile.ZipFile("desk.xlsx") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in data for data in parts.values())
    with zipfile.ZipFile("desk.xlsx", "w") as archive:
        for name, data in parts.items():
            archive.writestr(name, data.replace(old, new))


@contextlib.contextmanager
def written(*rows):
    """A workbook from XlsxWriter, which shares its strings and gives formulas the result 0."""
    with xlsxwriter.Workbook("desk.xlsx") as workbook:
        sheet = workbook.add_worksheet()
        for line, row in enumerate(rows):
            sheet.write_row(line, 0, row)
        yield workbook, sheet


def test_a_merged_cell_holds_for_all_its_rows():
    with written([*HEADER, "kind", "start"], *[["a", 80, "2026-06-30", 1]] * 2) as (_, sheet):
        sheet.merge_range("E2:E3", "put")
        sheet.merge_range("F2:F3", "2026-06-01")
    assert [(x.kind, len(x.times)) for x in options()] == [("put", 22)] * 2


def test_a_formula_that_was_never_calculated_is_not_zero():
    with written(HEADER, ["a", "=100*0.9", 1, 1]):
        pass
    assert "not calculated" in str(options()[0])


def test_any_day_that_is_shown_as_a_month_is_that_month():
    save({"C2": "mmm-yy"}, Book=[HEADER, ["a", 80, datetime.date(2026, 6, 30), 1]])
    assert len(options()[0].times) == 22


def test_a_strike_that_is_shown_as_a_percentage_is_refused():
    save({"B2": "0%"}, Book=[HEADER, ["a", 1, 1, 1]])
    assert "strike is 100%" in str(options()[0])


def test_a_formatted_cell_in_the_last_row_is_no_row():
    with written(HEADER, ["a", 80, 1, 1]) as (workbook, sheet):
        sheet.write_blank("XFD1048576", None, workbook.add_format({"bold": True}))
    assert [x.strike for x in options()] == [80]


def test_strict_open_xml():
    with written(HEADER, ["a", 80, "2026-06-30", 1]):
        pass
    expected, usual, strict = options(), b"schemas.openxmlformats.org/", b"purl.oclc.org/ooxml/"
    for part in b"spreadsheetml/2006/main", b"officeDocument/2006/relationships":
        rewrite(usual + part, strict + part.replace(b"2006/", b""))
    jax.tree.map(assert_array_equal, list(options()), list(expected))
