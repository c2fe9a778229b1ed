"""What the columns of a book mean, in our words or in those of a trading system."""

import functools
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxasian._files.renaming import to_ignore
from jaxasian._files.sheets import TEXT_COLUMNS, Sheet
from jaxasian._files.text import canonical, located, suggestion
from jaxasian._files.units import Unit, split_unit

CHIEF = ("trade", "quantity", "kind", "average", "strike", "start", "end", "count", "payment")
NOTE_COLUMNS = (
    *("strike_date", "initial", "initial_end", "on", "rank_weights", "trigger", "step_down"),
    *("first_call", "coupon", "annual_coupon", "coupon_barrier", "memory", "knock_in"),
    *("knock_in_frequency", "target", "leverage", "last_payment", "gains"),
)
_OPTIONAL = (
    *("frequency", "roll", "floating", "final", "average_so_far", "atol", "rtol"),
    *("side", "underlying", "period", "product", "total_quantity", "nearby"),
    *("settlement", "payment_lag", "put_strike", "call_strike", "fixed_price"),
    *("barrier", "barrier_kind", "barrier_frequency", "barrier_start", "barrier_end", "rebate"),
    *("barrier_on", "rebate_at", *NOTE_COLUMNS),
)
"""An asset that happens to have one of these names keeps the column for its weights."""
_SPELLINGS = {
    "trade": "tradeid tradeno tradenumber traderef tradename deal dealid dealno dealnumber id "
    "ticket ref reference",
    "quantity": "qty volume notional notionalquantity monthlyvolume volumepermonth "
    "monthlyquantity quantitypermonth",
    "total_quantity": "totalvolume totalnotional totalqty",
    "side": "buysell bs direction longshort",
    "underlying": "asset commodity contract ticker underlier underlyings referenceprice priceindex",
    "kind": "cp pc callput putcall type optiontype opttype",
    "product": "producttype instrument instrumenttype tradetype dealtype structure style",
    "strike": "strikeprice",
    "start": "startdate averagestart pricingstart",
    "end": "enddate averageend pricingend finalobservationdate finalvaluationdate",
    "period": "tenor term delivery deliveryperiod deliverymonth contractmonth pricingperiod "
    "averagingperiod calculationperiod month",
    "payment": "paymentdate paydate settlementdate",
    "settlement": "settlementfrequency paymentfrequency",
    "barrier": "barrierlevel",
    "barrier_kind": "barriertype",
    "barrier_start": "barrierstartdate",
    "barrier_end": "barrierenddate",
    "put_strike": "floor floorstrike",
    "call_strike": "cap capstrike",
    "frequency": "observationfrequency",
    "strike_date": "initialfixingdate initialvaluationdate",
    "initial": "initiallevel initiallevels initialprice initialprices",
    "on": "baskettype",
    "trigger": "autocalltrigger autocallbarrier autocalllevel calltrigger triggerlevel",
    "first_call": "firstcalldate",
    "annual_coupon": "couponpa couponperannum",
    "memory": "memorycoupon couponmemory",
    "knock_in": "ki kibarrier kilevel knockinbarrier knockinlevel protectionbarrier",
    "knock_in_frequency": "kifrequency kiobservation knockinobservation",
    "leverage": "gearing",
}
_MEANINGS = {name.replace("_", ""): name for name in (*CHIEF, *_OPTIONAL)}
_MEANINGS |= {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_DETAILS = re.compile(
    "(sub)?(portfolio|book|desk|trader|strategy|counterparty|cpty|client|customer|broker|account|"
    "entity|legalentity|company|fund|region|sales(person)?|owner|folder|group|costcent(er|re)|"
    "businessunit|nettingset|hedgeprogram(me)?)(name|id|code)?|tradedate|dealdate|premium|tag.*|"
    "status|currency|ccy|units?|uom"
)
"""Columns that say whose a trade is. Its status, currency and unit could also say more."""
PRICES = "strike", "fixed_price", "put_strike", "call_strike", "barrier"
_UNITS = dict.fromkeys(PRICES, ("share", "money", "measure")) | {
    **dict.fromkeys(("trigger", "step_down", "coupon_barrier", "knock_in"), ("share",)),
    **dict.fromkeys(("coupon", "annual_coupon"), ("share",)),
    "rebate": ("money", "measure"),
    "target": ("money", "measure"),
    "average_so_far": ("money", "measure"),
    "quantity": ("money", "measure", "per"),
    "total_quantity": ("money", "measure"),
}
"""The parts of a unit that each heading may have."""
_INDEX = re.compile(r"|index|level_0|unnamed:_\d+(\.\d+)?|#")
"""The headings that pandas and others give to a column of row labels."""


class Columns(NamedTuple):
    """What the header says.

    Attributes:
        names: The name of each column, which is empty if nothing reads it.
        details: The place of each column that is carried into the results, by its heading.
        units: The unit of each column that has one, by its name.
    """

    names: list[str]
    details: dict[str, int]
    units: dict[str, Unit]


@functools.lru_cache(maxsize=1024)
def letters(heading: str) -> str:
    """A heading without its case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", heading.casefold())


def meaning(heading: str) -> tuple[str | None, Unit]:
    """Find the name of a column, or None if it is unknown, and the unit that its heading gives."""
    rest, unit = split_unit(heading)
    if name := _MEANINGS.get(letters(heading)):  # Its words are then no unit, but a sign may be.
        monthly = name == "quantity" and "month" in letters(heading)
        return name, Unit(unit.share, unit.money, None, "month" if monthly else None)
    return _MEANINGS.get(rest), unit


def is_header(cells: list[str]) -> bool:
    """Whether a row names the columns of a book."""
    meanings = {meaning(cell)[0] for cell in cells}
    traded = not meanings.isdisjoint(
        ("strike", "fixed_price", "trigger")
    ) and not meanings.isdisjoint(("period", "end"))
    return (
        traded
        or len(set(map(canonical, cells)) & set(CHIEF)) >= 2
        or ("underlying" in meanings and not meanings.isdisjoint(("period", "trade")))
    )


def read_columns(sheet: Sheet, assets: list[str], *, listed: bool) -> Columns:
    """Name each column, and refuse any that is unknown. A `listed` contract needs only its name."""
    written, weighted = sheet.header.cells, set(map(canonical, assets))
    names, labels, details = list(map(canonical, written)), 0, {}
    while _INDEX.fullmatch(names[labels]) and names[labels] not in weighted:
        cells = [
            row.cells[labels] for row in sheet.rows if row.cells[labels:] and row.cells[labels]
        ]
        # Row labels are names or counts. Other numbers are weights that have lost their heading.
        if not all(re.fullmatch(r"\d+|.*[^\d.,%\s+-].*", cell) for cell in cells):
            break
        names[labels], labels = "", labels + 1
    sheet.require_distinct(filter(None, names))
    with located(sheet.place(sheet.header)):
        for place, (name, heading) in list(enumerate(zip(names, written, strict=True)))[labels:]:
            if name in CHIEF and name in weighted:
                raise ValueError(f"{heading!r} is both a column and an asset: rename the asset")
            if name in weighted:
                continue
            if _DETAILS.fullmatch(letters(heading)):
                names[place], details[heading] = "", place
            elif (found := meaning(heading))[0]:
                names[place] = _with_usable_unit(heading, *found)
            elif name not in TEXT_COLUMNS:  # To skip a misspelt `kind` or asset would misprice.
                known = (*CHIEF, *_OPTIONAL, *assets)
                raise ValueError(
                    f"unknown column {heading!r}; {suggestion(name, known)} (or leave it out with "
                    f"{to_ignore(heading)})"
                )
        _tell_apart(names, written, details)
        units = {
            x: meaning(y)[1]
            for x, y in zip(names, written, strict=True)
            if x in _UNITS.keys() - weighted
        }
        headings = dict(zip(names, written, strict=True))
        if headings.keys().isdisjoint(set(NOTE_COLUMNS) - weighted):  # A note's notional is money.
            require_volume(units, headings)
        _require_like_units(units, headings)
        if labels and "trade" not in names:
            names[labels - 1] = "trade"
        contracts = ["underlying"] * listed
        for name, others in (
            ("trade", ()),
            ("strike", ("floating", "put_strike", "fixed_price", *NOTE_COLUMNS, *contracts)),
            ("end", ("period", *contracts)),
        ):
            if name not in names and set(others).isdisjoint(names):
                remedy = f"add it, or name the file's own with columns={{'its heading': {name!r}}}"
                raise ValueError(f"the column {name!r} is missing: {remedy}")
    return Columns(names, details, units)


def _with_usable_unit(heading: str, name: Any, unit: Unit) -> str:
    if any(part for field, part in unit._asdict().items() if field not in _UNITS.get(name, ())):
        raise ValueError(
            f"the unit of {heading!r} cannot be used: convert the column, or if it holds a plain "
            f"{name} say so with columns={{{heading!r}: {name!r}}}"
        )
    return name


def require_volume(units: Mapping[str, Unit], headings: Mapping[str, str]) -> None:
    """Refuse a quantity that is in money."""
    for name in "quantity", "total_quantity":
        if name in units and units[name].money:
            heading = headings.get(name, name)
            raise ValueError(
                f"{heading!r} is an amount of money, but a trade needs its number of units: add a "
                f"column for the volume, or if it is one give columns={{{heading!r}: {name!r}}}"
            )


def _require_like_units(units: dict[str, Unit], headings: dict[str, str]) -> None:
    for field in "money", "measure":
        if (
            len(
                found := {getattr(x, field): name for name, x in units.items() if getattr(x, field)}
            )
            > 1
        ):
            both = " and ".join(repr(headings[name]) for name in found.values())
            raise ValueError(f"{both} are in different units: convert one")


def _tell_apart(names: list[str], written: list[str], details: dict[str, int]) -> None:
    """Decide what two columns with one meaning are, or else raise."""
    volumes = [i for i, name in enumerate(names) if name in ("quantity", "total_quantity")]
    if len(in_money := [i for i in volumes if meaning(written[i])[1].money]) < len(volumes):
        for place in in_money:
            names[place], details[written[place]] = "", place
    for name, count in Counter(filter(None, names)).items():
        own = {letters(written[i]): i for i, x in enumerate(names) if x == name}
        if count == 2 and name == "kind" and "type" in own and "product" not in names:
            names[own["type"]] = "product"
        elif count == 2 and name == "quantity" and "notional" in own:  # It is then in money.
            names[own["notional"]], details[written[own["notional"]]] = "", own["notional"]
        elif count > 1 and name == "trade":
            for place in list(own.values())[1:]:
                names[place], details[written[place]] = "", place
        elif count > 1:
            both = [x for x, y in zip(written, names, strict=True) if y == name]
            raise ValueError(
                f"the columns {' and '.join(map(repr, both))} both give the {name}: keep one, as "
                f"with {to_ignore(*both[1:])}"
            )
