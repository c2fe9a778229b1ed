"""The smiles of a market file: by their parameters, by a file of quotes, or by a stored fit."""

import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from jaxasian._files.calendar import Calendar
from jaxasian._files.curves import read_curve
from jaxasian._files.document import FORMAT, Section, read_document
from jaxasian._files.quotes import quotes_in
from jaxasian._files.text import located, write_whole
from jaxasian._smiles.function_smile import FunctionSmile
from jaxasian._smiles.lognormal_mixture import LognormalMixture
from jaxasian._smiles.smile import Smile
from jaxasian._smiles.spline_smile import SplineSmile
from jaxasian._smiles.ssvi import SSVI

_SPLINE = "expiries", "widths", "coefficients"
_FORMS = (
    ("vol",),
    ("vol", "rho", "eta", "gamma"),
    ("vols", "probabilities", "shift"),
    ("vol", "power", "level"),
    _SPLINE,
)
KEYS = tuple(dict.fromkeys(key for form in _FORMS for key in form))


def read_smile(
    parent: Section,
    key: str,
    asset: str,
    spot: float,
    calendar: Calendar,
    forwards: Callable[[np.ndarray], Any],
    sources: list[Path],
) -> Smile:
    """Read an asset's smile under `key`, and add any file that it names to `sources`."""
    if isinstance(parent.table[key], str):
        sources.append(path := parent.file(parent.table[key]))
        if path.suffix.lower() == ".toml":
            stored = read_document(path, parent.encoding).allow("format", "smile")
            return _by_parameters(stored.section("smile"), spot, calendar)
        with located(path):
            fit = quotes_in(path, calendar, forwards, asset, parent.encoding).fit()
            if not fit.converged:
                raise ValueError(
                    "the fit of a smile did not converge: look at it with jaxasian fit"
                )
        if (count := int(fit.arbitrage.sum())) > 0:
            warnings.warn(
                f"{path}: {count} quotes hold an arbitrage; jaxasian fit names them", stacklevel=1
            )
        return fit.smile
    return _by_parameters(parent.section(key), spot, calendar)


def write_smile(path: Path, smile: SplineSmile) -> None:
    """Store a fitted smile at full precision, in a file that a market file can name."""
    expiries, widths, rows = (np.asarray(getattr(smile, name)).tolist() for name in _SPLINE)
    lines = ["# A fitted local volatility. Its expiries are in years from the day of the quotes."]
    lines += [f"format = {FORMAT}", "", "[smile]", f"expiries = {expiries}", f"widths = {widths}"]
    lines += ["coefficients = [", *(f"    {json.dumps(row)}," for row in rows), "]", ""]
    write_whole(path, "\n".join(lines).encode())


def _by_parameters(section: Section, spot: float, calendar: Calendar) -> Smile:
    section.allow(*KEYS)
    form = max(_FORMS, key=lambda keys: len(set(keys) & set(section.table)))
    section.allow(*form)

    def number(key: str, *default: float) -> float:
        return section.get(key, section.number, *default)

    with section.at():
        if form == _SPLINE:
            return SplineSmile(*(section.get(key, section.numbers) for key in form))
        if "probabilities" in form:
            vols = read_curve(section, "vols", calendar)
            chances = section.get("probabilities", section.numbers)
            return LognormalMixture(vols, chances, number("shift", 0.0))
        if "power" in form:
            return FunctionSmile(
                _constant_elasticity, [number("vol"), number("power"), number("level", spot)]
            )
        shape = (number("rho"), number("eta"), number("gamma", 0.5)) if "rho" in form else (0, 0)
        return SSVI(read_curve(section, "vol", calendar), *shape)


def _constant_elasticity(parameters: Array, t: Array, price: Array) -> Array:
    vol, power, level = parameters
    return vol * (price / level) ** power
