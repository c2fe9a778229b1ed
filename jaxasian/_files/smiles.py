"""The smiles of a market file: by their parameters, by a file of quotes, or by a stored fit."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from jaxasian._base.notices import warn
from jaxasian._curves.validation import warn_of_percentages
from jaxasian._files.calendar import Calendar
from jaxasian._files.curves import read_curve
from jaxasian._files.document import FORMAT, Section, flag, read_document
from jaxasian._files.futures import with_stored_smiles, write_smiles
from jaxasian._files.quoted import accepted_fit, named_file
from jaxasian._files.quotes.known import Known
from jaxasian._files.quotes.reader import quotes_in
from jaxasian._files.text import located, write_whole
from jaxasian._results.futures_fit import FuturesFit
from jaxasian._results.smile_fit import SmileFit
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
    parent: Section, key: str, asset: str, calendar: Calendar, known: Known, sources: list[Path]
) -> Any:
    """Read an asset's smile or curve of smiles under `key`, and add any file to `sources`."""
    if (named := named_file(parent, key)) is None:
        if known.curve is not None:
            with parent.at(key):
                raise ValueError("give the name of a file, or a table with the key file")
        return _by_parameters(parent.section(key), known.spot, calendar)
    path, told = named
    sources.append(path)
    if path.suffix.lower() != ".toml":
        with located(path):
            quotes = quotes_in(path, calendar, known, asset, parent.encoding, told)
            fit = accepted_fit(path, quotes.fit)
        return fit.curve if isinstance(fit, FuturesFit) else fit.smile
    if known.curve is not None:
        return with_stored_smiles(known.curve, path, parent.encoding)
    if "heston" in (stored := read_document(path, parent.encoding)).table:
        raise ValueError(f"{path} holds Heston's parameters: name it under heston, not smile")
    stored.allow("format", "cash_dividends", "smile", "leverage")
    smile = _by_parameters(stored.section("smile"), known.spot, calendar)
    if isinstance(smile, SplineSmile):
        pure = stored.get("cash_dividends", flag, False)
        if pure != bool(known.dividends and known.dividends(np.asarray(smile.expiries)).any()):
            warn(
                f"{path} was fitted {'with' if pure else 'without'} cash dividends, unlike {asset} "
                "in this market, so it misses its quotes: fit them again with --market"
            )
    return smile


def write_fit(path: Path, fit: SmileFit | FuturesFit) -> None:
    """Store a fit at full precision, in a file that a market file can name."""
    if isinstance(fit, FuturesFit):
        return write_smiles(path, fit.curve)
    return write_whole(path, smile_text(fit).encode())


def smile_text(fit: SmileFit) -> str:
    """The text of the file that stores a smile."""
    expiries, widths, rows = (np.asarray(getattr(fit.smile, name)).tolist() for name in _SPLINE)
    lines = ["# A fitted local volatility. Its expiries are in years from the day of the quotes."]
    lines += [f"format = {FORMAT}", *["cash_dividends = true"] * bool(np.any(fit.dividends))]
    lines += ["", "[smile]", f"expiries = {expiries}", f"widths = {widths}"]
    lines += ["coefficients = [", *(f"    {json.dumps(row)}," for row in rows), "]", ""]
    return "\n".join(lines)


def _by_parameters(section: Section, spot: Any, calendar: Calendar) -> Smile:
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
            warn_of_percentages(vol=number("vol"))
            return FunctionSmile(
                _constant_elasticity, [number("vol"), number("power"), number("level", spot)]
            )
        shape = (number("rho"), number("eta"), number("gamma", 0.5)) if "rho" in form else (0, 0)
        return SSVI(read_curve(section, "vol", calendar), *shape)


def _constant_elasticity(parameters: Array, t: Array, price: Array) -> Array:
    vol, power, level = parameters
    return vol * (price / level) ** power
