"""Price histories as their vendors write them. The prices are invented."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxasian._files.market import read_market_file
from jaxasian._files.trades import read_contract

pytestmark = pytest.mark.filterwarnings("error")

TRADE = """format = 1
valuation_date = 2026-03-16
[market]
spot = {{ {spots} }}
vol = 0.2
correlation = 0.5
fixings = {fixings}
[contract]
strike = 80
times = [2026-03-12, 2026-03-13, 2026-03-16, 2026-03-17]
{more}
"""
X, Y = [81.5, 82.125], [61.5, 62.25]


@pytest.fixture
def fixings(tmp_path):
    def read(text, assets="X Y", name="prices.csv", files=None, more=""):
        (tmp_path / name).write_text(text)
        spots = ", ".join(f"{asset} = 80" for asset in assets.split())
        trade = TRADE.format(spots=spots, fixings=files or f'"{name}"', more=more)
        (tmp_path / "trade.toml").write_text(trade)
        return np.asarray(read_contract(read_market_file(tmp_path / "trade.toml")).fixings).T

    return read


PLAIN = "date,X,Y\n2026-03-12,81.5,61.5\n2026-03-13,82.125,62.25\n"
SEVERAL = {
    "FRED": "observation_date,X,Y\n2019-12-25,.,.\n" + PLAIN.partition("\n")[2],
    "yfinance": "Price,Close,Close,High,High\nTicker,X,Y,X,Y\nDate,,,,\n"
    "2026-03-12,81.5,61.5,90,70\n2026-03-13,82.125,62.25,91,71\n",
    "yfinance, unadjusted": "Price,Adj Close,Adj Close,Close,Close,Volume\nTicker,X,Y,Y,X,X\n"
    "Date,,,,,\n2026-03-12,1,2,61.5,81.5,100\n2026-03-13,3,4,62.25,82.125,100\n",
    "yfinance, by ticker": "Ticker,Y,Y,X,X\nPrice,Open,Close,Open,Close\nDate,,,,\n"
    "2026-03-12 00:00:00-04:00,1,61.5,2,81.5\n2026-03-13 00:00:00-04:00,3,62.25,4,82.125\n",
    "flattened": "Date,Close_X,High_X,Y.Close\n2026-03-12,81.5,9,61.5\n2026-03-13,82.125,9,62.25\n",
    "long": "Date,Ticker,Open,Close\n2026-03-12,X,1,81.5\n2026-03-12,Y,1,61.5\n"
    "2026-03-12,Z,1,x\n2026-03-13,Y,1,62.25\n2026-03-13,X,1,82.125\n",
    "Bloomberg": "Start Date,3/2/2026,\nEnd Date,,\n\n,X Comdty,Y Comdty\n,Last Price,Last Price\n"
    "Dates,PX_LAST,PX_LAST\n3/11/2026,#N/A N/A,60\n3/12/2026,81.5,61.5\n3/13/2026,82.125,62.25\n",
    "Bloomberg, side by side": "X Comdty,,,,Y Comdty,\nDate,PX_OPEN,PX_LAST,,Date,PX_LAST\n"
    "2026-03-11,1,80,,2026-03-12,61.5\n2026-03-12,1,81.5,,2026-03-13,62.25\n2026-03-13,1,82.125,,,\n",
    "bad cells that no trade uses": PLAIN
    + '2019-01-02,null,oops\n2019-01-03,1\n2019-01-04,"1,5",2\n'
    "2019-01-07,1.1,2.2\n2019-01-07,3.3,2.2\n2026-03-16,,#N/A\nSource: the exchange,,\n",
}


@pytest.mark.parametrize("name", SEVERAL)
def test_a_history_of_several_assets(name, fixings):
    assert_array_equal(fixings(SEVERAL[name]), [X, Y])


YAHOO = (
    "Date,Open,High,Low,Close,Adj Close,Volume\n2019-12-25,null,null,null,null,null,null\n"
    "2026-03-12,1,2,3,81.5,70,100\n2026-03-13,1,2,3,82.125,71,100\n"
)
ONE = {
    "Yahoo": YAHOO,
    "Yahoo's page": 'Date,Open,Close*,Adj Close**\n"Mar 13, 2026",1,82.125,2\n'
    '"Mar 13, 2026",0.25 Dividend\n"Mar 12, 2026",1,81.5,2\n',
    "Bloomberg": "Security,X Comdty,\nStart Date,3/2/2026 0:00,\nPeriod,D,\n\n"
    "Date,PX_VOLUME,PX_LAST\n3/13/2026,100,82.125\n3/12/2026,100,81.5\n",
}


@pytest.mark.parametrize("name", ONE)
def test_a_history_of_one_asset(name, fixings):
    assert_array_equal(fixings(ONE[name], "X"), [X])


def test_a_file_for_each_asset(fixings, tmp_path):
    (tmp_path / "fred.csv").write_text("DATE,DCOILWTICO\n2026-03-12,61.5\n2026-03-13,62.25\n")
    assert_array_equal(fixings(YAHOO, files='{ Y = "fred.csv", X = "prices.csv" }'), [X, Y])
    assert_array_equal(fixings(YAHOO, name="X.csv", more="weights = { X = 1 }")[0], X)
    with pytest.raises(ValueError, match="give each asset its own file"):
        fixings(YAHOO)
    with pytest.warns(UserWarning, match="'DCOILWTICO' are read as those of 'Y'"):
        assert_array_equal(fixings("", "Y", files='"fred.csv"'), [Y])


def test_a_bad_cell_stops_only_a_trade_that_uses_it(fixings):
    for cell, message in [("oops", "row 2: Y: 'oops' is not"), (".", "Y on 2026-03-12 is missing")]:
        text = PLAIN.replace("61.5", cell)
        assert_array_equal(fixings(text, more="weights = { X = 1 }")[0], X)
        assert_array_equal(fixings(text, more="time_weights = [0, 1, 1, 1]")[1, 1], Y[1])
        with pytest.raises(ValueError, match=message):
            fixings(text)


def test_no_other_field_is_taken_for_the_close(fixings):
    with pytest.raises(ValueError, match="no column holds the closing prices"):
        fixings(SEVERAL["yfinance"].replace("Close", "Open"))
    with pytest.raises(ValueError, match="several columns"):
        fixings("date,X,X,Y\n2026-03-12,1,2,3\n")


def test_doubtful_dates_get_a_warning(fixings):
    with pytest.warns(UserWarning, match="prices.csv.*a day early"):
        fixings(PLAIN.replace("-12,", "-12 22:00:00+00:00,").replace("-13,", "-13 22:00:00+00:00,"))
    with pytest.warns(UserWarning, match="row 4.*taken to be the spot"):
        fixings(PLAIN + "2026-O3-16,83,63\n")
