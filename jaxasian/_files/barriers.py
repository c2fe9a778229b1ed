"""Barriers as a trade file or a row of a book writes them."""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxasian._base.spelling import Moment
from jaxasian._contracts.barrier import BARRIERS, REBATE_TIMES, WATCHED, Barrier
from jaxasian._contracts.payoff import Payoff
from jaxasian._files import slips
from jaxasian._files.calendar import Span, choose
from jaxasian._files.document import Section, text
from jaxasian._files.market import MarketFile
from jaxasian._files.shares import read_level
from jaxasian._files.text import canonical
from jaxasian._files.times import read_times


class WrittenBarrier(NamedTuple):
    """The arguments of a `Barrier`, with moments or a schedule for its `times`.

    With `initial` levels it watches performances, and its `level` is a share.
    """

    level: float
    kind: str
    times: list[Moment] | Span | None
    weights: Any
    rebate: float
    on: str = "basket"
    rebate_at: str = "end"
    initial: Any = None

    def around(
        self, option: Payoff, file: MarketFile, dates: list[Moment], weights: np.ndarray
    ) -> tuple[Barrier, list[str]]:
        """Put it on an option, and list any slips. The `weights` are its own or the option's."""
        used = weights != 0
        if self.on != "basket" and self.weights is None:
            weights = 1.0 * used
        if self.initial is not None:
            if not (np.broadcast_to(self.initial, used.shape)[used] > 0).all():
                raise ValueError(
                    "the barrier needs a positive initial level for each of its assets"
                )
            weights = weights / np.where(used, self.initial, 1.0)
        parts = weights * list(file.prices.values())
        parts = parts if self.on == "basket" else parts[used].mean(keepdims=True)
        found = slips.of_strike(self.level, parts, percentage=False)
        terms: dict[str, Any] = {
            "times": file.calendar.times(dates),
            "weights": weights,
            "on": self.on,
        }
        terms |= {"fixings": file.fixings(dates, np.tile(used, (len(dates), 1)))}
        terms |= {"rebate": self.rebate, "rebate_at": self.rebate_at}
        barrier = Barrier(option, self.level, self.kind, **terms)
        return barrier, [x.replace("strike", "barrier") for x in found]


def read_barrier(contract: Section, file: MarketFile, initial: Any = None) -> WrittenBarrier | None:
    """Read any barrier of a contract, which has these `initial` levels if it is a note."""
    if "barrier" not in contract.table:
        return None
    section = contract.section("barrier")
    section.allow("level", "kind", "times", "weights", "rebate", "rebate_at", "on", "initial")

    def by_asset(key: str, default: Any) -> Any:
        return section.get(key, lambda x: section.numbers(x, file.assets, 0.0), default)

    of_note, initial = initial is not None, by_asset("initial", initial)
    for key, is_share in ("level", initial is not None), ("rebate", of_note):
        if "%" in str(section.table.get(key)) and not is_share:
            with section.at(key):
                raise ValueError("it is a percentage: give it as a price")
    level = section.number if initial is None else lambda x: read_level(section, x)
    return WrittenBarrier(
        level=section.get("level", level),
        kind=section.get("kind", read_barrier_kind),
        times=read_times(section, file) if "times" in section.table else None,
        weights=by_asset("weights", None),
        rebate=section.get("rebate", section.number, 0.0),
        on=section.get("on", read_watched, "basket"),
        rebate_at=section.get("rebate_at", read_rebate_time, "end"),
        initial=initial,
    )


def read_barrier_kind(value: Any) -> str:
    """Read a kind of barrier, also as `Up & Out` or `UO`."""
    letters = re.sub(r"and|[\W_]", "", text(value).casefold())
    for kind in BARRIERS:
        side, effect = kind.split("-and-")
        if letters in (side + effect, side[0] + effect[0], f"{side[0]}a{effect[0]}"):
            return kind
    return choose(value, BARRIERS, "kind of barrier")


def read_watched(value: Any) -> str:
    """Read whether a level is the basket's or its worst or best asset's, also as `Worst-of`."""
    return choose(re.sub("_?of$", "", canonical(text(value))), WATCHED, "kind of level")


def read_rebate_time(value: Any) -> str:
    """Read when a rebate is paid, also as `At hit`."""
    return choose(canonical(text(value)).removeprefix("at_"), REBATE_TIMES, "time for a rebate")
