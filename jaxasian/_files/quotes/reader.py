"""From a file of quotes to each option's expiry, strike, forward, volatility and spread."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxasian._base.notices import warn
from jaxasian._calibration.chain import LARGEST_VOL
from jaxasian._files.calendar import Calendar
from jaxasian._files.quotes import black, columns, dating, parity
from jaxasian._files.quotes.agreement import agreed
from jaxasian._files.quotes.american import at_the_money
from jaxasian._files.quotes.contracts import Contracts
from jaxasian._files.quotes.forwards import SAME_FORWARD, Given, require_forwards
from jaxasian._files.quotes.headings import heading
from jaxasian._files.quotes.known import Known, Told
from jaxasian._files.quotes.layouts import heads_list, heads_matrix, heads_one_expiry, table_of
from jaxasian._files.quotes.selection import are_adjusted, one_day, options_of
from jaxasian._files.quotes.smile_quotes import SmileQuotes
from jaxasian._files.quotes.table import STRIKES, QuoteTable
from jaxasian._files.sheets import only_sheet, read_sheets

_EUROPEAN = "American quotes are taken as European, unless american is set."
_FORWARD_DELTAS = "Deltas are taken to be undiscounted forward deltas, without the premium."
_HEADER = (
    "the columns expiry, strike and implied_vol, or others that docs/files.md lists; name the "
    "file's own with columns={'its heading': 'strike'}"
)


@np.errstate(invalid="ignore", divide="ignore", over="ignore")  # NaN marks what is missing.
def quotes_in(
    path: Path,
    calendar: Calendar,
    known: Known,
    asset: str | None,
    encoding: str | None,
    told: Told,
) -> SmileQuotes:
    """Read one asset's quotes, and warn of any that cannot be used."""
    contracts = None if known.curve is None else Contracts(known.curve)
    table = options_of(_table(path, contracts, encoding, told), asset)
    table, calendar = one_day(dating.in_one_order(table, calendar), calendar)
    calendar = calendar._replace(expiry_clock=told.expiry_time)
    notes: list[str] = []
    if contracts is None or told.expiry or not table.first("delivery"):
        table, notes = dating.with_expiry(table, calendar, told.expiry)
    faults = {"series: it has been adjusted for a corporate action": are_adjusted(table)}
    if contracts is None:
        require_forwards(table, known)
        times = columns.expiries(table, calendar)
        dating.warn_of_hours(table, calendar, times)
        return _quotes_of(table, times, known, told, faults, notes)[0]
    places, fault = contracts.of(table, calendar)
    forwards = np.asarray(contracts.curve.prices, float)[places] + known.shift
    known, faults[f"contract: {fault}"] = known._replace(forwards=lambda _: forwards), places < 0
    quotes, usable = _quotes_of(table, contracts.lives[places], known, told, faults, notes)
    return _on_curve(quotes, table.where(usable), known, places[usable])


def _table(path: Path, contracts: Contracts | None, encoding: str | None, told: Told) -> QuoteTable:
    """Lay out the quotes of a file. Sheets named Bid and Ask give the spreads of one named Mid."""
    for name in filter(None, told.columns.names.values()):
        if heading(name).role is None and not (heads_matrix(["expiry", name]) or contracts):
            raise ValueError(f"columns has the name {name!r}: give one that docs/files.md lists")
    header: Any = contracts.header if contracts else list
    tests = [
        lambda x, test=test: test(header(x))
        for test in (heads_list, heads_matrix, heads_one_expiry)
    ]
    sheets = read_sheets(path, tests, _HEADER, encoding, told.columns)
    if contracts:
        sheets = {title: contracts.with_header(sheet) for title, sheet in sheets.items()}
    if sorted(map(str.casefold, sheets)) == ["ask", "bid", "mid"]:
        ask, bid, mid = (table_of(sheets[title]) for title in sorted(sheets, key=str.casefold))
        if "implied_vol" in mid.columns and mid.lines_up_with(bid) and mid.lines_up_with(ask):
            sides = {"bid_vol": bid.columns["implied_vol"], "ask_vol": ask.columns["implied_vol"]}
            return mid._replace(columns=mid.columns | sides)
    return table_of(only_sheet(sheets))


def _on_curve(quotes: SmileQuotes, table: QuoteTable, known: Known, places: Any) -> SmileQuotes:
    """Carry quotes over from the file's forwards to the curve's prices, at the same moneyness."""
    assert known.curve is not None
    prices = np.asarray(known.curve.prices, float)[places]
    ratios = (prices + known.shift) / quotes.forwards
    if abs(np.log(ratios[worst := abs(np.log(ratios)).argmax()])) > SAME_FORWARD:
        raise table.sheet.fault(
            f"the forward is {quotes.forwards[worst] - known.shift:.7g}, but the price of "
            f"{known.curve.name_of(places[worst])} is {prices[worst]:.7g}",
            table.rows[worst],
        )
    quotes = quotes._replace(strikes=quotes.strikes * ratios - known.shift, forwards=prices)
    quotes.curve, quotes.contracts = known.curve, places
    return quotes


def _quotes_of(
    table: QuoteTable,
    times: np.ndarray,
    known: Known,
    told: Told,
    faults: dict[str, np.ndarray],
    notes: list[str],
) -> tuple[SmileQuotes, Any]:
    """Read the quotes of a table, and mark the rows that they come from.

    The rows with any of the `faults` take no part in what is inferred.
    """
    times = np.where(np.any(list(faults.values()), axis=0), np.nan, times)
    role = _strike_role(table, columns.sides(table))
    given = Given.of(table, role, times, known)
    levels, prices, vols, inferred = agreed(given, are_american=told.american)
    strikes, forwards, notes = levels.strikes, levels.forwards, inferred + notes
    if role == "delta":
        deltas, outright = columns.deltas(table, times, vols.mid)
        strikes = forwards * np.exp(black.log_strikes(deltas, outright * np.sqrt(times)))
        vols, notes = vols._replace(mid=outright), [*notes, _FORWARD_DELTAS]

    # Of a call and a put, the one in the money has the wider market and more value in exercise.
    spreads, sides = vols.spreads(), given.sides
    middle = at_the_money(given, levels) if told.american else forwards
    spare = (parity.twins(times, strikes, sides) >= 0) & (
        sides == np.where(strikes < middle, 1, -1)
    )
    spare &= np.isfinite([prices.mid, spreads]).any()
    notes += [f"{spare.sum():,} options in the money give way to their twins."] * int(spare.any())
    if not told.american:
        notes += [_EUROPEAN] * int(sides.any())
        if any(cell.startswith(("A", "a")) for cell in table.cells("style")):
            warn(f"{table.sheet.path}: {_EUROPEAN}")

    weights = table.read("weight") if "weight" in table.columns else np.ones(len(times))
    faults = faults | {
        "expiry: there is none": np.isnan(times),
        "expiry: it is not after today, so give a future one": times <= 0,
        "bid: it is above the ask": (vols.bid > vols.ask) | (prices.bid > prices.ask),
        "implied_vol: there is none, or no price that gives one": ~(vols.mid > 0),
        "implied_vol: it is 500% or more": vols.mid >= LARGEST_VOL,
        "forward: there is none": ~(forwards > 0),
        f"{role}: there is none that an option could have": ~(strikes > 0),
        "weight: it is not 0 or more": ~(weights >= 0),
    }
    usable, skipped = _usable(table, ~spare, faults)
    quotes = SmileQuotes(*(x[usable] for x in (times, strikes, vols.mid, forwards, weights)))
    # A market with a side missing counts as wide as the volatility itself.
    filled = np.where(spreads >= 0, spreads, vols.mid)[usable]
    quotes.dividends = known.dividends(quotes.expiries) if known.dividends else None
    return quotes.described(
        filled if (spreads[usable] >= 0).any() else None, skipped, notes
    ), usable


def _strike_role(table: QuoteTable, sides: np.ndarray) -> str:
    """Find how strikes are given, and require something that gives volatilities with them."""
    if (role := table.first(*STRIKES)) is None:
        raise table.sheet.fault(
            "the column 'strike' is missing: name the file's own with "
            "columns={'its heading': 'strike'}"
        )
    priced = role != "delta" and sides.any() and table.first("price", "mid", "bid", "last")
    if not (priced or table.first("implied_vol", "bid_vol")):
        raise table.sheet.fault(
            "the column 'implied_vol' is missing: add it, or give prices by strike with a 'type' "
            "of call or put, or name the file's own with columns={'its heading': 'implied_vol'}"
        )
    return role


def _usable(
    table: QuoteTable, usable: np.ndarray, faults: dict[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, int]]:
    """Take out the quotes with each fault in turn, count them, and warn of them."""
    skipped, lines, total = {}, [], int(usable.sum())
    for reason, marks in faults.items():
        if rows := [table.rows[i] for i in np.flatnonzero(usable & marks)]:
            usable, skipped[reason] = usable & ~marks, len(rows)
            if not usable.any():
                raise table.sheet.fault(f"{reason}; no other quote is usable either", rows[0])
            lines.append(f"{len(rows):,} like row {min(row.line for row in rows)} ({reason})")
    if skipped:
        count = f"skipped {sum(skipped.values()):,} of {total:,} quotes"
        warn(f"{table.sheet.path}: {count}: {'; '.join(lines)}")
    return usable, skipped
