"""Files of implied volatilities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxasian as ja

TWO = "Ticker;Maturity;Strike;Vol;Weight;Volume\nA;0,5;90;25%;2;7\nB;17.03.2027;1,5;0,3;0;8\n"


@pytest.fixture
def read(tmp_path):
    def reader(text, **options):
        (tmp_path / "quotes.csv").write_text(text)
        return ja.read_quotes(tmp_path / "quotes.csv", **options)

    return reader


def test_one_of_several_assets(read):
    first = read(TWO, asset="a", spot=100, carry=0.04)
    assert_allclose(first, [[0.5], [90], [0.25], [100 * np.exp(0.02)], [2]])
    second = read(TWO, asset="B", spot=2, valuation_date="2027-03-08", day_count="Act/360")
    assert_allclose(second, [[0.025], [1.5], [0.3], [2], [0]])


def test_forwards_in_the_file_come_first(read):
    assert read("expiry,strike,iv,forward\n1,90,0.2,103", spot=100).forwards == [103]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TWO, {}, "on several assets"),
        (TWO, {"asset": "C"}, "no quotes of C"),
        (TWO, {"asset": "B"}, "row 3: expiry: .* valuation_date"),
        ("expiry,strike,iv\n1,90,25", {}, "row 2: implied_vol: it is 25: .* 20%"),
        ("expiry,strike,iv\n1,90,", {}, "row 2: implied_vol"),
        ("expiry,strike,iv\n-1,90,0.2", {}, "give a future one"),
        ("expiry,strike,iv,vol\n1,90,0.2,0.3", {}, "2 columns could each be the implied_vol"),
        ("expiry,strike,price\n1,90,3", {}, "'implied_vol' is missing"),
        ("expiry,strike,iv\n1,90,0.2", {"spot": None}, "'forward' is missing"),
    ],
)
def test_a_bad_file_is_named(text, options, message, read):
    with pytest.raises(ValueError, match=f"quotes.csv: .*{message}"):
        read(text, **{"spot": 100} | options)
