"""A user's table of scenarios, as a move of each of a market's spots and volatilities."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxasian._base.checks import Check, Numbers, as_array, enforce
from jaxasian._base.labels import LabelError, Labelled, listed, matching_order, meaningful, split
from jaxasian._base.names import Names
from jaxasian._base.pytree import is_traced
from jaxasian._books.position import UNTRACEABLE
from jaxasian._markets.market import Market
from jaxasian._problems.view import View

LARGEST = {"spot": 10.0, "vol": 1.0}
"""A move of this size or more was meant as a percentage."""

MOST_SCENARIOS = 1_000_000


class Moves(NamedTuple):
    """The moves of `S` scenarios.

    Attributes:
        spots: The share by which each spot moves, of shape `(S, spots)`.
        vols: What is added to each volatility, `(S, vols)`.
        names: The scenarios' names, or None.
    """

    spots: np.ndarray
    vols: np.ndarray
    names: Names | None = None

    @classmethod
    def read(cls, market: Market, spot_moves: Numbers, vol_moves: Numbers | None) -> "Moves":
        """Match the columns to the market, and labelled rows to each other."""
        spots = _table("spot", spot_moves, market)
        if vol_moves is None:
            vol_moves = 0.0
        vols, names = _table("vol", vol_moves, market, len(spots.values)), spots.labels(0)
        vols = vols.take(matching_order("vol_moves", vols.labels(0), "spot_moves", names), 0)
        if len(vols.values) not in (1, len(spots.values)):
            raise ValueError(
                f"vol_moves has {len(vols.values)} rows: give one for each of the "
                f"{len(spots.values)} scenarios"
            )
        rows = np.broadcast_to(vols.values, (len(spots.values), vols.values.shape[1]))
        return cls(spots.values, rows, meaningful(names))

    def faults(self, market: Market) -> dict[int, str]:
        """The reason of each scenario that can be seen to be impossible before any pricing."""
        spots, at_risk = jax.device_get((market.spots, market.lognormal_spots(View())))
        spot_names, vol_names = ([x[0] for x in market.synonyms(field)] for field in LARGEST)
        found = {}
        for row, column in np.argwhere(at_risk + self.spots * spots <= 0).tolist():
            move = f"{self.spots[row, column]:+.4%}".replace(".0000", "")
            found[row] = f"a move of {move} takes {_shown(spot_names[column])} below its floor"
        for table, names in (self.vols, vol_names), (self.spots, spot_names):
            for row, column in np.argwhere(~np.isfinite(table)).tolist():
                found[row] = f"the move of {_shown(names[column])} is {table[row, column]}"
        return dict(sorted(found.items()))


def _shown(name: object) -> str:
    return f"asset {name}" if isinstance(name, int) else str(name)


def _table(field: str, given: Numbers, market: Market, scenarios: int | None = None) -> Labelled:
    """Read moves into a table with a column for each entry of a field of the market's shift."""
    name, synonyms = f"{field}_moves", market.synonyms(field)
    if is_traced(given):
        raise ValueError(UNTRACEABLE)
    found = split(name, given)
    as_array(name, found.values, 0, 1, 2)
    values = np.asarray(found.values, np.float64)
    sensible = (values < LARGEST[field]) | ~np.isfinite(values)
    enforce([Check(sensible, name, values, "give 0.05 for 5%")])
    rows, columns = found.labels(0) if values.ndim else None, None
    if values.ndim == 2:
        columns = meaningful(found.labels(1))
    elif meaningful(rows) and (isinstance(given, Mapping) or _names_any(rows, synonyms)):
        values, rows, columns = values[None], None, rows  # It is one scenario, by name.
    elif 1 < values.size == len(synonyms) != scenarios:
        raise ValueError(
            f"{name} is a vector as long as the market: give a table with a row for each scenario"
        )
    else:
        values = values.reshape(-1, 1)
    if len(values) > MOST_SCENARIOS:
        raise ValueError(f"{name} has {len(values):,} rows: give at most {MOST_SCENARIOS:,}")
    # Exchange rates are those that `stress` leaves out. They stay unless they are given a move.
    required = np.asarray(getattr(market.stress(), field)) != 0
    required |= np.asarray(market.spots) == 0 if field == "spot" else False
    if columns is None or getattr(market.labels(), field) is None:
        places = _by_position(name, values.shape[1], synonyms, required, market.names)
    else:
        places = _by_name(name, columns, synonyms, required)
    return Labelled(np.pad(values, ((0, 0), (0, 1)))[:, places], (rows, None))


def _names_any(labels: Names | None, synonyms: list[Names]) -> bool:
    return not set(labels or ()).isdisjoint(x for names in synonyms for x in names)


def _by_name(name: str, columns: Names, synonyms: list[Names], required: np.ndarray) -> list[int]:
    """The column of each entry, which is -1 for one that has none."""
    places = {column: place for place, column in enumerate(columns)}
    found = [next((places[x] for x in names if x in places), -1) for names in synonyms]
    lacking = [
        x[0] for x, place, due in zip(synonyms, found, required, strict=True) if place < 0 and due
    ]
    faults = {
        "the market lacks": [x for x in places if not _names_any((x,), synonyms)],
        "it lacks": lacking,
        "it repeats": [x for x in places if columns.count(x) > 1],
    }
    if texts := [f"{text} {listed(labels)}" for text, labels in faults.items() if labels]:
        raise LabelError(
            f"the labels of {name} do not match those of the market: {'; '.join(texts)}. "
            "Give each asset a column, with 0 for one that does not move"
        )
    return found


def _by_position(
    name: str, width: int, synonyms: list[Names], required: np.ndarray, assets: Names | None
) -> list[int]:
    """The same for columns that are by entry, by commodity or by asset, or one for all."""
    if width == 1:
        return np.where(required, 0, -1).tolist()
    own, owners = (tuple(dict.fromkeys(x[end] for x in synonyms)) for end in (0, -1))
    rates = int((~required).sum())
    layouts = [own, own[: len(own) - rates], owners, owners[: len(owners) - rates], assets or own]
    for columns in layouts:
        if len(columns) == width:
            return _by_name(name, columns, synonyms, required)
    widths = " or ".join(map(str, sorted(set(map(len, layouts)))))
    raise ValueError(f"{name} has {width} columns: give {widths}, for {listed(own)}")
