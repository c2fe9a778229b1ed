"""Notes, lookbacks and their barriers in trade files, in books and on the command line."""

import dataclasses
import json
import re

import numpy as np
import openpyxl
import pytest
from support import KEY, approx, assert_agrees

import jaxasian as ja
from jaxasian._cli.run import run

TODAY = "2026-10-01"
MARKET = f"""format = 1
valuation_date = {TODAY}
[market]
spot = {{ Alder = 100, Birch = 50, Cedar = 20 }}
vol = "25%"
correlation = 0.5
rate = "3%"
fixings = "fixings.csv"
"""
FIXINGS = """date,Alder,Birch,Cedar
2026-03-16,104,48,21
2026-06-16,90,47,
2026-09-16,95,52,19
2026-09-30,99,51,20
"""
NOTE = """product = "Worst-of Phoenix"
assets = ["Birch", "Alder"]
strike_date = 2026-03-16
times = { end = 2027-03-16, frequency = "quarterly" }
trigger = "100%"
step_down = "5%"
first_call = 2026-09-16
coupon = "8% p.a."
coupon_barrier = "80%"
memory = true
knock_in = "65%"
payment_lag = 2
"""
DATES = ["2026-06-16", "2026-09-16", "2026-12-16", "2027-03-16"]
BOOK = """Trade ID,Product,Underlyings,Notional ($),Buy/Sell,Strike Date,Final Valuation Date,\
Observation Frequency,Autocall Trigger (%),Step Down %,First Call Date,Coupon % p.a.,\
Coupon Barrier,Memory,KI Barrier,Payment Lag
N1,Worst-of Autocall,Birch / Alder,"$1,000,000",Sell,16-Mar-2026,16-Mar-2027,3M,100,5,\
16-Sep-2026,8,80%,Yes,0.65,2
"""


def times(*dates):
    return ja.year_fractions(list(dates), TODAY)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "fixings.csv").write_text(FIXINGS)
    (tmp_path / "market.toml").write_text(MARKET)
    return tmp_path


@pytest.fixture
def read(folder):
    def read(contract):
        (folder / "trade.toml").write_text(f"{MARKET}[contract]\n{contract}")
        return ja.read_trade(folder / "trade.toml").option

    return read


@pytest.fixture
def book(folder):
    def book(text):
        (folder / "book.csv").write_text(text)
        return ja.read_book(folder / "book.csv", folder / "market.toml")

    return book


def assert_fields(option, **expected):
    for name, value in expected.items():
        if isinstance(value, str | bool | None):
            assert getattr(option, name) == value, name
        else:
            np.testing.assert_allclose(getattr(option, name), value, err_msg=name)


def assert_is_the_note(note):
    paid = times("2026-06-18", "2026-09-18", "2026-12-18", "2027-03-18")
    assert_fields(note, times=times(*DATES), payment_times=paid, weights=[0.5, 0.5, 0])
    assert_fields(note, trigger=[np.inf, 1, 0.95, 0.9], coupon=[0.02] * 4, coupon_barrier=0.8)
    assert_fields(note, memory=True, knock_in=0.65, knock_in_times=None, on="worst")
    assert note.initial[:2].tolist() == [104, 48]
    assert note.fixings[:, :2].tolist() == [[90, 47], [95, 52]]


def test_an_autocallable_as_its_term_sheet_writes_it(read):
    assert_is_the_note(read(NOTE))
    held = read(NOTE + "notional = 1000")
    assert_is_the_note(held.options[0])
    assert held.quantities.tolist() == [1000]


def test_the_same_in_a_trading_systems_export(book, folder):
    trades = book(BOOK)
    assert_is_the_note(trades.options[0])
    assert trades.quantities == [-1e6] and "autocallable" in trades.describe()

    semicolons = BOOK.replace('"$1,000,000"', "1000000").replace(",", ";").replace("0.65", "0,65")
    assert_is_the_note(book("\ufeff" + semicolons.replace("\n", "\r\n")).options[0])

    for day in r"\1/0\2/\3", r"\2/\1/\3":
        in_numbers = BOOK.replace("-Mar-", "-3-").replace("-Sep-", "-9-")
        assert_is_the_note(book(re.sub(r"(16)-(\d)-(\d+)", day, in_numbers)).options[0])

    workbook, (header, row) = openpyxl.Workbook(), (x.split(";") for x in semicolons.splitlines())
    workbook.active.append(header)
    workbook.active.append([{"100": 1.0, "80%": 0.8, "0,65": 0.65}.get(x, x) for x in row])
    for cell in "I2", "M2", "O2":
        workbook.active[cell].number_format = "0%"
    workbook.save(folder / "book.xlsx")
    assert_is_the_note(ja.read_book(folder / "book.xlsx", folder / "market.toml").options[0])


def test_a_daily_knock_in_is_watched_from_the_strike_date(read):
    fresh = NOTE.replace("2026-03-16", "2026-09-30").replace("first_call = 2026-09-16\n", "")
    note = read(fresh + 'knock_in_times = "daily"')
    assert_fields(note, knock_in_times=times(*ja.business_days(TODAY, "2027-03-16")), fixings=None)
    # The last period is short of three months, and accrues by its days.
    assert_fields(note, times=times("2026-12-30", "2027-03-16"), coupon=[0.02, 0.08 * 76 / 365])


def test_a_note_that_was_called_needs_no_later_fixings(read):
    called = NOTE.replace("first_call = 2026-09-16", "").replace('"100%"', '"85%"')
    with pytest.warns(UserWarning, match="it ended on 2026-06-16"):
        read(called.replace('"quarterly"', '"monthly", start = 2026-06-16'))


def test_a_performance_with_a_barrier_on_its_worst_asset(read):
    option = read("""product = "performance"
initial = { Cedar = 21, Alder = 104 }
times = [2027-02-16, 2027-03-16]
on = "worst-of"
kind = "put"
strike = "95%"
floor = "50%"
barrier = { level = "70%", kind = "down-and-in", on = "worst", times = [2026-09-16, 2027-03-16] }
""")
    assert_fields(option, level=0.7, on="worst", weights=[1 / 104, 0, 1 / 21])
    assert option.fixings[:, ::2].tolist() == [[95, 19]]
    assert_fields(option.option, strike=0.95, floor=0.5, kind="put", ranked=True)
    assert_fields(option.option, weights=[1, 0], members=[1, 0, 1], initial=[104, 0, 21])


def test_averaging_in_and_ranks(read, book):
    first = times("2026-09-16", "2026-10-16", "2026-11-16")
    from_file = read("""product = "rainbow"
initial_times = { start = 2026-09-16, end = 2026-11-16, frequency = "monthly" }
times = { start = 2027-08-16, end = 2027-09-16, frequency = "monthly" }
ranked = true
weights = ["20%", "30%", "50%"]
cap = "140%"
""")
    from_book = book(
        "trade,product,strike_date,initial_end,start,end,frequency,rank_weights,cap\n"
        "R,rainbow,2026-09-16,2026-11-16,2027-08-16,2027-09-16,monthly,20%;30%;50%,140%"
    ).options[0]
    for option in from_file, from_book:
        assert_fields(option, initial_times=first, times=times("2027-08-16", "2027-09-16"))
        assert_fields(option, weights=[0.2, 0.3, 0.5], ranked=True, cap=1.4, strike=1)
        assert_fields(option, fixings=[[95, 52, 19]])


def test_a_target_redemption(read, book):
    from_file = read("""product = "TARF"
assets = "Birch"
times = "Q1-27"
strike = 55
target = 12
leverage = 2
last = "full"
gains = "below"
""")
    trades = book(
        "trade,product,underlying,period,Monthly Volume,strike,target,gearing,last payment,gains\n"
        "T,Target Redemption Forward,Birch,Q1-27,500,55,12,2,Full,Below\n"
        "S,Swap,Birch,Q1-27,500,55,,,,"
    )
    for option in from_file, trades.options[0]:
        assert_fields(option, strike=-55, weights=[0, -1, 0], target=12, leverage=2, last="full")
        for period, month in zip(option.periods, ("2027-01", "2027-02", "2027-03"), strict=True):
            np.testing.assert_allclose(period, times(*ja.schedule(month)))
    assert isinstance(trades.options[1], ja.Strip)
    assert [x.total_volume for x in trades.summaries] == [1500, 1500]
    listed = read('product = "tarf"\ntimes = [[0.1, 0.2], 0.3]\nstrike = [50, 51]\ntarget = 5')
    assert [x.tolist() for x in listed.periods] == [[0.1, 0.2], [0.3]]


def test_a_book_of_notes_beside_other_trades(book):
    trades = book(
        "trade,product,kind,underlying,volume,notional,strike,start,end,frequency,initial,trigger,"
        "average,floating,barrier,barrier_kind,barrier_on,rebate,rebate_at\n"
        "N,autocallable,,Cedar; Alder,,5000,,2027-01-04,2027-07-05,semi-annual,21; 104,"
        "100%/90%,,,,,,,\n"
        "L,lookback,put,Alder,10,,,2027-01-04,2027-01-08,,,,,yes,,,,,\n"
        "H,,call,Alder,10,,100,2027-01-04,2027-01-08,,,,min,,,,,,\n"
        "B,,call,Alder-Birch,10,,50,2027-01-04,2027-01-08,,,,,,40,DO,Worst-of,1,At hit"
    )
    note, floating, lowest, barrier = trades.options
    assert trades.quantities == [5000, 10, 10, 10]
    assert_fields(
        note, initial=[104, 0, 21], trigger=[1, 0.9], times=times("2027-01-04", "2027-07-05")
    )
    assert_fields(floating, floating=True, on=None, kind="put", weights=[1, 0, 0])
    assert_fields(lowest, floating=False, on="lowest", strike=100)
    assert_fields(barrier, on="worst", weights=[1, 1, 0], rebate_at="hit", rebate=1)


def test_assets_may_have_the_names_of_a_notes_terms(folder, book):
    renamed = MARKET.replace("Alder", "Target").replace("Birch", "ON").replace("fixings =", "#")
    (folder / "market.toml").write_text(renamed)
    average, note = book(
        "trade,product,strike,end,Target,ON,Cedar,strike_date,trigger\n"
        f"A,,70,2027-01-04,0.5,0.5,,,\nN,athena,,2027-01-04,1,,1,{TODAY},100%"
    ).options
    assert_fields(average, weights=[0.5, 0.5, 0])
    assert_fields(note, weights=[1, 0, 1], on="worst")


def test_an_average_with_a_notes_term_fails_its_row(book):
    (swap,) = book("trade,kind,strike,end,leverage\nS,swap,70,2027-01-04,2").options
    assert isinstance(swap, ValueError) and "leverage is a term of a note" in str(swap)


SLIPS = {
    'contract.trigger: 100 would be 10,000%: write a percentage with its sign, as "100%"': (
        '"100%"',
        "100",
    ),
    "contract.knock_in: 65 would be": ('"65%"', "65"),
    'perhaps you mean "80%"': ('"80%"', '"0.8%"'),
    "contract.coupon: 2 would be 200%": ('"8% p.a."', "2"),
    "contract.step_down: 5 would be": ('"5%"', "5"),
    "the fixing of Cedar on 2026-06-16 is missing from": ('"Alder"]', '"Cedar"]'),
    "the fixing of Alder on 2026-03-17 is missing": ("payment_lag = 2", 'knock_in_times = "daily"'),
    "strike_date is 2026-11-16, in the future": (
        "strike_date = 2026-03-16",
        "strike_date = 2026-11-16",
    ),
    "trigger has 2 levels: give one for each of the 3 dates": ('"100%"', '["100%", "90%"]'),
    "'Brich' is not an asset": ("Birch", "Brich"),
    "contract.knock_out: unknown key": ("knock_in", "knock_out"),
    "is not a product": ("Worst-of Phoenix", "Cliquet"),
    "contract.initial: it is a percentage": ("memory = true", 'initial = "100%"'),
    "after the last date": ("first_call = 2026", "first_call = 2027"),
}


@pytest.mark.parametrize("message", SLIPS)
def test_slips_in_a_trade_file(read, message):
    with pytest.raises(ValueError, match=message):
        read(NOTE.replace(*SLIPS[message]))


def test_a_note_without_its_product_is_asked_for_one(read):
    with pytest.raises(ValueError, match="strike_date: this is a term of a note: give the product"):
        read(NOTE.partition("\n")[2])


def test_initial_levels_in_other_units_get_a_warning(read):
    with pytest.warns(UserWarning, match="Birch on its strike date is 4800, .* check its units"):
        read(NOTE + "initial = [4800, 104]")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.65", "65", "row 2: knock_in: 65 would be 6,500%"),
        (",100,5,", ",1,5,", 'perhaps you mean "100%"'),
        ("Worst-of Autocall", "Asian", "is a term of a note: give the product"),
        ("Worst-of Autocall", "Rainbow", "trigger is given, but this performance has none"),
        ("Birch / Alder", "", "no asset has a weight"),
        ("Yes", "Maybe", "memory: 'Maybe' is not true or false"),
    ],
)
def test_a_slip_in_a_book_fails_its_row_alone(book, old, new, message):
    row = BOOK.splitlines()[1]
    trades = book(BOOK.replace(old, new) + row.replace("N1", "N2"))
    assert isinstance(trades.options[0], ValueError) and message in str(trades.options[0])
    assert_is_the_note(trades.options[1])


@pytest.mark.slow
@pytest.mark.essential
def test_the_note_command(read, folder, capsys):
    note, arguments = read(NOTE), ["note", str(folder / "trade.toml"), "--points", "2048"]
    assert run([*arguments, "--par", "98%", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    discounts = np.exp(-0.03 * np.array(found["cash_flow"]["names"], float))
    assert discounts @ found["cash_flow"]["value"] == approx(found["price"]["value"], abs=2e-3)
    assert found["redemption"]["value"][:2] == [0, 0] and 0.2 < found["life"]["value"] < 0.5

    at_par = dataclasses.replace(note, coupon=found["fair_coupon"]["value"])
    market, tolerance = ja.read_market(folder / "market.toml"), 5 * found["price"]["stderr"]
    assert_agrees(ja.price(at_par, market, key=KEY, atol=1e-3), 0.98, tolerance, within=1e-3)

    assert run([*arguments, "--plot", str(folder / "flows.png")]) == 0
    printed = capsys.readouterr().out
    assert "expected life" in printed and "fair coupon of each date" in printed
    assert (folder / "flows.png").stat().st_size


@pytest.mark.slow
def test_the_note_command_on_an_option(read, folder, capsys):
    read('product = "performance"\nassets = "Alder"\ninitial = 100\ntimes = [1]\nnotional = 100')
    assert run(["note", str(folder / "trade.toml"), "--protection", "90%", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["price"]["value"] == approx(11.348477)  # By Black's formula.
    expected = (1 - 0.9 * np.exp(-0.03)) / 0.11348477
    assert found["fair_participation"]["value"] == approx(expected)
    assert run(["note", str(folder / "trade.toml"), "--par", "98"]) == 2
    assert "give a share such as 98%" in capsys.readouterr().err


@pytest.mark.slow
def test_the_book_command(book, folder, capsys):
    trades = book(BOOK)
    files = str(folder / "book.csv"), "--market", str(folder / "market.toml")
    assert run(["book", *files, "--atol", "0.002", "-o", str(folder / "results.csv")]) == 0
    header, row = (
        x.split(",") for x in (folder / "results.csv").read_text("utf-8-sig").splitlines()
    )
    alone = ja.price(trades.options[0], trades.market, key=KEY, atol=1e-3)
    assert_agrees(alone, float(row[header.index("price")]), 0.005)
    assert float(row[header.index("delta_Cedar")]) == 0
