"""The smiles of a market file: by their parameters, by a file of quotes, or by a stored fit."""

import json
import warnings
from pathlib import Path

import numpy as np
from jax import Array

from jaxasian._base.notices import warn
from jaxasian._curves.validation import warn_of_percentages
from jaxasian._files.calendar import Calendar
from jaxasian._files.curves import read_curve
from jaxasian._files.document import FORMAT, Section, read_document
from jaxasian._files.quotes.forwards import Known
from jaxasian._files.quotes.reader import quotes_in
from jaxasian._files.quotes.smile_quotes import SmileQuotes
from jaxasian._files.text import located, write_whole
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
    parent: Section,
    key: str,
    asset: str,
    spot: float,
    calendar: Calendar,
    known: Known,
    sources: list[Path],
) -> Smile:
    """Read an asset's smile under `key`, and add any file that it names to `sources`."""
    if isinstance(parent.table[key], str):
        sources.append(path := parent.file(parent.table[key]))
        if path.suffix.lower() == ".toml":
            stored = read_document(path, parent.encoding).allow("format", "smile")
            return _by_parameters(stored.section("smile"), spot, calendar)
        with located(path):
            return _fitted(path, quotes_in(path, calendar, known, asset, parent.encoding))
    return _by_parameters(parent.section(key), spot, calendar)


def write_smile(path: Path, smile: SplineSmile) -> None:
    """Store a fitted smile at full precision, in a file that a market file can name."""
    expiries, widths, rows = (np.asarray(getattr(smile, name)).tolist() for name in _SPLINE)
    lines = ["# A fitted local volatility. Its expiries are in years from the day of the quotes."]
    lines += [f"format = {FORMAT}", "", "[smile]", f"expiries = {expiries}", f"widths = {widths}"]
    lines += ["coefficients = [", *(f"    {json.dumps(row)}," for row in rows), "]", ""]
    write_whole(path, "\n".join(lines).encode())


def fit_quietly(quotes: SmileQuotes) -> SmileFit:
    """Fit the quotes, for a caller that reports a failure itself."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "fit_smile failed")
        return quotes.fit()


def _fitted(path: Path, quotes: SmileQuotes) -> Smile:
    fit = fit_quietly(quotes)
    if not fit.converged:
        raise ValueError(f"the fit of a smile did not converge: {fit.failure}")
    aside = np.asarray(fit.reason_codes) > Reason.NO_WEIGHT
    counts = {"are set aside": aside, "hold an arbitrage": np.asarray(fit.arbitrage) & ~aside}
    if found := [f"{marks.sum():,} quotes {what}" for what, marks in counts.items() if marks.any()]:
        warn(f"{path}: {' and '.join(found)}; jaxasian fit names them")
    return fit.smile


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
            warn_of_percentages(vol=number("vol"))
            return FunctionSmile(
                _constant_elasticity, [number("vol"), number("power"), number("level", spot)]
            )
        shape = (number("rho"), number("eta"), number("gamma", 0.5)) if "rho" in form else (0, 0)
        return SSVI(read_curve(section, "vol", calendar), *shape)


def _constant_elasticity(parameters: Array, t: Array, price: Array) -> Array:
    vol, power, level = parameters
    return vol * (price / level) ** power
