"""From a file of quotes to each option's expiry, strike, forward, volatility and spread."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxasian._base.notices import warn
from jaxasian._calibration.chain import LARGEST_VOL
from jaxasian._files.calendar import Calendar
from jaxasian._files.quotes import columns, parity
from jaxasian._files.quotes.columns import Quoted
from jaxasian._files.quotes.contracts import Contracts
from jaxasian._files.quotes.forwards import SAME_FORWARD, Known, Levels, require_forwards
from jaxasian._files.quotes.layouts import heads_list, heads_matrix, table_of
from jaxasian._files.quotes.selection import one_asset, one_day
from jaxasian._files.quotes.smile_quotes import SmileQuotes
from jaxasian._files.quotes.table import STRIKES, QuoteTable
from jaxasian._files.sheets import read_sheet

_AMERICAN = "American quotes are taken as European."
_SAME_VOL = 0.01
"""A call and its put agree if they differ by less than this share of their volatility."""


@np.errstate(invalid="ignore", divide="ignore", over="ignore")  # NaN marks what is missing.
def quotes_in(
    path: Path, calendar: Calendar, known: Known, asset: str | None, encoding: str | None
) -> SmileQuotes:
    """Read one asset's quotes, and warn of any that cannot be used."""
    wanted = "the columns expiry, strike and implied_vol, or others that docs/files.md lists"
    contracts = None if known.curve is None else Contracts(known.curve)
    header: Any = contracts.header if contracts else list
    is_list, is_matrix = (
        lambda x, test=test: test(header(x)) for test in (heads_list, heads_matrix)
    )
    sheet = read_sheet(path, is_list, wanted, encoding, or_else=is_matrix)
    table = table_of(contracts.with_header(sheet) if contracts else sheet)
    table, calendar = one_day(one_asset(table, asset), calendar)
    if contracts is None:
        require_forwards(table, known)
        return _quotes_of(table, columns.expiries(table, calendar), known)[0]
    places = contracts.of(table, calendar)
    forwards = np.asarray(contracts.curve.prices, float)[places] + known.shift
    known = known._replace(forwards=lambda _: forwards)
    quotes, usable = _quotes_of(table, contracts.lives[places], known)
    return _on_curve(quotes, table.where(usable), known, places[usable])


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


def _quotes_of(table: QuoteTable, times: np.ndarray, known: Known) -> tuple[SmileQuotes, Any]:
    """Read the quotes of a table, and mark the rows that they come from."""
    sides = columns.sides(table)
    prices, vols, role = columns.prices(table), columns.vols(table), _strike_role(table, sides)
    strikes, forwards, units, assumed, notes = Levels.of(table, role, times, prices, known)
    if role == "delta":
        deltas, outright = columns.deltas(table, times, vols.mid)
        strikes = forwards * np.exp(parity.log_strikes(deltas, outright * np.sqrt(times)))
        vols = vols._replace(mid=outright)

    k, twins, roots = np.log(strikes / forwards), parity.twins(times, strikes, sides), times**0.5
    implied = Quoted(
        *(parity.implied_deviations(k, sides, x / units / forwards) / roots for x in prices)
    )
    if disagree := _sides_disagree(vols.mid, implied, twins, k / roots):
        notes.append("Calls and puts have different volatilities, so their prices are used.")
    if disagree or np.isnan(vols.mid).all():
        notes += [
            f"No rate is given, so prices count as discounted at {known.carry:.2%}."
        ] * assumed
        vols = implied
    spreads = vols.spreads() if np.isfinite(vols.ask).any() else implied.spreads()

    # Of a call and a put, the one in the money has the wider market and more value in exercise.
    spare = (twins >= 0) & (sides == np.where(k < 0, 1, -1))
    spare &= np.isfinite([prices.mid, spreads]).any()
    notes += [f"{spare.sum():,} options in the money give way to their twins."] * int(spare.any())
    notes += [_AMERICAN] * int(sides.any())
    if any(x.startswith(("A", "a")) for own in table.columns.get("style", []) for x in own.cells):
        warn(f"{table.sheet.path}: {_AMERICAN}")

    weights = table.read("weight") if "weight" in table.columns else np.ones(len(times))
    faults = {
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
        raise table.sheet.fault("the column 'strike' is missing")
    priced = role != "delta" and sides.any() and table.first("price", "bid", "last")
    if not (priced or table.first("implied_vol", "bid_vol")):
        raise table.sheet.fault(
            "the column 'implied_vol' is missing: add it, or give prices by strike with a 'type' "
            "of call or put"
        )
    return role


def _sides_disagree(vols: np.ndarray, implied: Quoted, twins: np.ndarray, k: np.ndarray) -> bool:
    """Whether calls and puts near the money often differ by more than their spreads.

    The vendor has then computed its volatilities on a wrong forward.
    """
    near = (twins >= 0) & (abs(k) < implied.mid / 2) & (vols > 0) & (vols[twins] > 0)
    apart = abs(vols - vols[twins]) > np.fmax(implied.spreads(), _SAME_VOL * vols)
    return bool(3 * (near & apart).sum() > near.sum())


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
