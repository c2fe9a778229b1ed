"""The contract of a trade file."""

from jaxasian._base.notices import warn
from jaxasian._contracts.payoff import Payoff
from jaxasian._contracts.strip import Strip
from jaxasian._files.barriers import read_barrier
from jaxasian._files.contracts import Written, read_average
from jaxasian._files.document import Section
from jaxasian._files.market import MarketFile
from jaxasian._files.note_terms import NoteTerms
from jaxasian._files.notes import NOTES, read_note, read_product
from jaxasian._files.structures import (
    Structure,
    read_kind,
    read_settlement,
    unsaid_settlement,
    usual_settlement,
)
from jaxasian._files.times import read_times

_LEG_KEYS = (
    *("times", "strike", "weights", "time_weights", "kind", "average", "payment"),
    *("floating", "final", "average_so_far"),
)
_KEYS = (*_LEG_KEYS, "product", "settlement", "payment_lag", "legs", "barrier")


def read_contract(file: MarketFile) -> Payoff:
    """The `[contract]` of a trade file."""
    section = file.top.section("contract")
    product = section.get("product", read_product, None)
    if product in NOTES:
        with section.at():
            option, slips, _ = read_note(product, NoteTerms(section, file))
        if "notional" in section.table:
            option = Strip([option], section.get("notional", section.number))
    else:
        option, slips = _on_averages(section, file, product)
    for slip in slips:
        warn(f"{section.path}: contract: {slip}")
    return option


def _on_averages(
    section: Section, file: MarketFile, product: str | None
) -> tuple[Payoff, list[str]]:
    """Read a contract that is no note, and list what looks like a slip in it."""
    for key in (x for _, keys in NOTES.values() for x in keys if x not in _KEYS):
        if key in section.table:
            with section.at(key):
                raise ValueError("this is a term of a note: give the product, such as autocallable")
    section.allow(*_KEYS)
    legs = [section]
    if "legs" in section.table:  # Each leg takes what it does not give from the contract.
        shared = {key: value for key, value in section.table.items() if key in _LEG_KEYS}
        legs = [x.allow(*_LEG_KEYS, "quantity") for x in section.sections("legs")]
        legs = [leg._replace(table=shared | leg.table) for leg in legs]
    written = [
        (x.get("quantity", x.number, 1.0), _leg(x, file, product or "arithmetic")) for x in legs
    ]
    given = [x.table["times"] for x in legs]
    ends = [x for times in given for x in (times.values() if isinstance(times, dict) else [times])]
    structure = Structure(
        legs=written,
        settlement=section.get("settlement", read_settlement, usual_settlement(*ends)),
        lag=section.get("payment_lag", section.number, None),
        barrier=read_barrier(section, file),
    )
    with section.at():
        option, slips, _ = structure.contract(file, in_book=False)
    if structure.settlement == "once" and "settlement" not in section.table:
        slips += unsaid_settlement([x.table.get("kind", "") for x in legs], written[0][1])
    return option, slips


def _leg(section: Section, file: MarketFile, usual_average: str) -> Written:
    times = read_times(section, file)
    floating = section.get(
        "floating", lambda x: (float(x) or None) if isinstance(x, bool) else section.number(x), None
    )
    return Written(
        times=times,
        strike=section.get("strike", section.number, *[None] * (floating is not None)),
        weights=section.get("weights", lambda x: section.rows(x, file.assets, 0.0), None),
        time_weights=section.get("time_weights", section.numbers, None),
        kind=section.get("kind", read_kind, "call"),
        average=section.get("average", read_average, usual_average),
        payment=section.get("payment", section.moment, None),
        floating=floating,
        final=section.get("final", section.moment, None),
        so_far=section.get("average_so_far", section.number, None),
        percentage="%" in str(section.table.get("strike")),
    )
