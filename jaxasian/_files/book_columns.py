"""What the columns of a book mean, in our words or in those of a trading system."""

import re
from collections import Counter
from typing import NamedTuple

from jaxasian._files.sheets import TEXT_COLUMNS, Sheet
from jaxasian._files.text import canonical, located, suggestion

CHIEF = ("trade", "quantity", "kind", "average", "strike", "start", "end", "count", "payment")
_OPTIONAL = (
    *("frequency", "roll", "floating", "final", "average_so_far", "atol", "rtol"),
    *("side", "underlying", "period", "product", "total_quantity", "nearby"),
    *("settlement", "payment_lag", "put_strike", "call_strike", "fixed_price"),
    *("barrier", "barrier_kind", "barrier_frequency", "rebate"),
)
"""An asset that happens to have one of these names keeps the column for its weights."""
_SPELLINGS = {
    "trade": "tradeid tradeno tradenumber traderef tradename deal dealid dealno dealnumber id "
    "ticket ref reference",
    "quantity": "qty volume notional notionalquantity monthlyvolume volumepermonth "
    "monthlyquantity quantitypermonth",
    "total_quantity": "totalvolume totalnotional totalqty",
    "side": "buysell bs direction longshort",
    "underlying": "asset commodity ticker underlier referenceprice priceindex",
    "kind": "cp pc callput putcall type optiontype opttype",
    "product": "producttype instrument instrumenttype tradetype dealtype structure style",
    "strike": "strikeprice",
    "start": "startdate averagestart pricingstart",
    "end": "enddate averageend pricingend",
    "period": "tenor term delivery deliveryperiod deliverymonth contractmonth pricingperiod "
    "averagingperiod calculationperiod month",
    "payment": "paymentdate paydate settlementdate",
    "settlement": "settlementfrequency paymentfrequency",
    "barrier": "barrierlevel",
    "barrier_kind": "barriertype",
    "put_strike": "floor floorstrike",
    "call_strike": "cap capstrike",
}
_MEANINGS = {name.replace("_", ""): name for name in (*CHIEF, *_OPTIONAL)}
_MEANINGS |= {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_DETAILS = re.compile(
    "(sub)?(portfolio|book|desk|trader|strategy|counterparty|cpty|client|customer|broker|account|"
    "entity|legalentity|company|fund|region|sales(person)?|owner|folder|group|costcent(er|re)|"
    "businessunit|nettingset|hedgeprogram(me)?)(name|id|code)?|tradedate|dealdate|premium|tag.*|"
    "status|currency|ccy|units?|uom"
)
"""Columns that say whose a trade is. Those in `DETAIL_VALUES` could also say more."""
DETAIL_VALUES = {
    "status": r"live|active|open|new|booked|confirmed|verified|validated|executed|done",
    "units?|uom": r"(bbl|barrel|mmbtu|therm|mwh|gal(lon)?|mt|t|tonne|ton|oz|lb|bu(shel)?|share)s?",
}
_INDEX = re.compile(r"|index|level_0|unnamed:_\d+(\.\d+)?|#")
"""The headings that pandas and others give to a column of row labels."""


class Columns(NamedTuple):
    """The name of each column, which is empty if nothing reads it, and the details by heading."""

    names: list[str]
    details: dict[str, int]


def letters(heading: str) -> str:
    """A heading without its case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", heading.casefold())


def is_header(cells: list[str]) -> bool:
    """Whether a row names the columns of a book."""
    meanings = {_MEANINGS.get(letters(cell)) for cell in cells}
    traded = not meanings.isdisjoint(("strike", "fixed_price")) and not meanings.isdisjoint(
        ("period", "end")
    )
    return (
        traded
        or len(set(map(canonical, cells)) & set(CHIEF)) >= 2
        or {"period", "underlying"} <= meanings
    )


def read_columns(sheet: Sheet, assets: list[str]) -> Columns:
    """Name each column, and refuse any that is unknown."""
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
            elif letters(heading) in _MEANINGS:
                names[place] = _MEANINGS[letters(heading)]
            elif name not in TEXT_COLUMNS:  # To skip a misspelt `kind` or asset would misprice.
                known = (*CHIEF, *_OPTIONAL, *assets)
                raise ValueError(f"unknown column {heading!r}; {suggestion(name, known)}")
        _tell_apart(names, written, details)
        if labels and "trade" not in names:
            names[labels - 1] = "trade"
        for name, others in (
            ("trade", ()),
            ("strike", ("floating", "put_strike", "fixed_price")),
            ("end", ("period",)),
        ):
            if name not in names and set(others).isdisjoint(names):
                raise ValueError(f"the column {name!r} is missing")
    return Columns(names, details)


def _tell_apart(names: list[str], written: list[str], details: dict[str, int]) -> None:
    """Decide what two columns with one meaning are, or else raise."""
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
            both = (repr(x) for x, y in zip(written, names, strict=True) if y == name)
            raise ValueError(f"the columns {' and '.join(both)} both give the {name}: keep one")
