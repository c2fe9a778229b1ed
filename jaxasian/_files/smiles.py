"""The smiles of a market file: by their parameters, by a file of quotes, or by a stored fit."""

import json
import warnings
from collections.abc import Callable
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
from jaxasian._files.quotes.forwards import Known
from jaxasian._files.quotes.reader import quotes_in
from jaxasian._files.text import located, write_whole
from jaxasian._results.futures_fit import FuturesFit
from jaxasian._results.smile_fit import SmileFit
from jaxasian._results.verdicts import Reason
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
    if known.curve is None and not isinstance(parent.table[key], str):
        return _by_parameters(parent.section(key), known.spot, calendar)
    sources.append(path := parent.get(key, parent.file))
    if path.suffix.lower() != ".toml":
        with located(path):
            fit = accepted_fit(path, quotes_in(path, calendar, known, asset, parent.encoding).fit)
        return fit.curve if isinstance(fit, FuturesFit) else fit.smile
    if known.curve is not None:
        return with_stored_smiles(known.curve, path, parent.encoding)
    if "heston" in (stored := read_document(path, parent.encoding)).table:
        raise ValueError(f"{path} holds Heston's parameters: name it under heston, not smile")
    stored.allow("format", "cash_dividends", "smile")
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
    expiries, widths, rows = (np.asarray(getattr(fit.smile, name)).tolist() for name in _SPLINE)
    lines = ["# A fitted local volatility. Its expiries are in years from the day of the quotes."]
    lines += [f"format = {FORMAT}", *["cash_dividends = true"] * bool(np.any(fit.dividends))]
    lines += ["", "[smile]", f"expiries = {expiries}", f"widths = {widths}"]
    lines += ["coefficients = [", *(f"    {json.dumps(row)}," for row in rows), "]", ""]
    return write_whole(path, "\n".join(lines).encode())


def quietly(fit: Callable[[], Any]) -> Any:
    """Run a fit for a caller that reports a failure itself."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"fit_\w+ failed")
        return fit()


def accepted_fit(path: Path, run: Callable[[], Any]) -> Any:
    """Fit a file that a market names. A failure is an error, and bad quotes get a warning."""
    fit = quietly(run)
    if not fit.converged:
        raise ValueError(f"the fit of a smile did not converge: {fit.failure}")
    aside = np.asarray(fit.reason_codes) > Reason.NO_WEIGHT
    counts = {"are set aside": aside, "hold an arbitrage": np.asarray(fit.arbitrage) & ~aside}
    if found := [f"{marks.sum():,} quotes {what}" for what, marks in counts.items() if marks.any()]:
        warn(f"{path}: {' and '.join(found)}; jaxasian fit names them")
    return fit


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
