"""The futures curves of a market file, and their stored smiles."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxasian._curves.futures_curve import FuturesCurve
from jaxasian._files.calendar import Calendar
from jaxasian._files.curves import read_times
from jaxasian._files.document import FORMAT, Section, read_document, texts
from jaxasian._files.text import canonical, write_whole
from jaxasian._smiles.smile_curve import SmileCurve

_FACTORS = "short_vol", "long_vol", "mean_reversion", "correlation", "shift"
_STORED = "contracts", "expiries", "shift", "implied_vols", "coefficients"


def read_futures_curve(section: Section, calendar: Calendar) -> FuturesCurve:
    """Read a commodity's table, without any smiles that it names."""

    def vector(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: section.number(x) for name, x in value.items()}
        return np.atleast_1d(section.numbers(value))

    section.allow("expiries", "prices", "implied_vols", "option_expiries", "smile", *_FACTORS)
    options = {
        key: section.get(key, section.number)
        for key in _FACTORS
        if key in section.table or key == "short_vol"
    }
    with section.at():
        return FuturesCurve(
            read_times(section, "expiries", calendar),
            section.get("prices", vector),
            implied_vols=section.get("implied_vols", vector, None),
            option_expiries=read_times(section, "option_expiries", calendar, None),
            **options,
        )


def write_smiles(path: Path, curve: SmileCurve) -> None:
    """Store a curve's smiles at full precision, in a file that a market file can name."""
    values = (curve.expiries, curve.displacement, curve.implied_vols, curve.smiles)
    *vectors, rows = (np.asarray(x).tolist() for x in values)
    lines = ["# The fitted smiles of futures contracts.", f"format = {FORMAT}", "", "[smiles]"]
    if curve.labels:
        lines += [f"contracts = {json.dumps(list(map(str, curve.labels)), ensure_ascii=False)}"]
    lines += [f"{key} = {value}" for key, value in zip(_STORED[1:], vectors, strict=False)]
    lines += ["coefficients = [", *(f"    {json.dumps(row)}," for row in rows), "]", ""]
    write_whole(path, "\n".join(lines).encode())


def with_stored_smiles(curve: FuturesCurve, path: Path, encoding: str | None) -> SmileCurve:
    """Give a curve the smiles of a stored fit, which may hold contracts that have since expired."""
    stored = read_document(path, encoding).allow("format", "smiles").section("smiles")
    names = stored.allow(*_STORED).get("contracts", texts, None)
    expiries, shift, vols, rows = (np.array(stored.get(x, stored.numbers)) for x in _STORED[1:])
    with stored.at():
        if {np.shape(x)[:1] for x in (names or vols, expiries, vols, rows)} != {vols.shape}:
            raise ValueError("its lists differ in length: fit the quotes again")
        if not np.isclose(shift, curve.displacement):
            raise ValueError(f"it was fitted with a shift of {shift:g}: fit the quotes again")
        places = _places(curve, names, expiries)
        fields = {x.name: getattr(curve, x.name) for x in dataclasses.fields(FuturesCurve)}
        return SmileCurve(**fields | {"implied_vols": vols[places], "smiles": rows[places]})


def _places(curve: FuturesCurve, names: list[str] | None, expiries: np.ndarray) -> list[int]:
    """Find each contract among those that were stored, by name or by the gaps between expiries."""
    if names and curve.labels:
        known = {canonical(name): place for place, name in enumerate(names)}
        if missing := [x for x in curve.labels if canonical(x) not in known]:
            raise ValueError(f"it has no smile for {missing[0]!r}: fit the quotes again")
        return [known[canonical(x)] for x in curve.labels]
    own = np.asarray(curve.expiries)
    if len(own) != len(expiries) or np.ptp(own - expiries) > 1e-4:
        raise ValueError("it was fitted to other contracts: name them, or fit the quotes again")
    return list(range(len(own)))
