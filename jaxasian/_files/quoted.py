"""A file of quotes that a market file names, and the fit to it."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxasian._base.notices import warn
from jaxasian._files.document import Section
from jaxasian._files.quotes.known import Told
from jaxasian._results.verdicts import Reason


def named_file(parent: Section, key: str) -> tuple[Path, Told] | None:
    """Read a file's name, alone or in a table that says how to read it, or else return None."""
    if isinstance(given := parent.table[key], str):
        return parent.get(key, parent.file), Told.read()
    if not (isinstance(given, dict) and "file" in given):
        return None
    section = parent.section(key).allow("file", *Told._fields)
    path = section.get("file", section.file)
    with section.at():
        if path.suffix.lower() == ".toml" and len(given) > 1:
            raise ValueError(f"{path.name} is a stored fit, which takes no other keys")
        return path, Told.read(**{name: x for name, x in given.items() if name != "file"})


def quietly(fit: Callable[[], Any]) -> Any:
    """Run a fit for a caller that reports a failure itself."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"fit_\w+ failed")
        return fit()


def accepted_fit(path: Path, run: Callable[[], Any], model: str = "smile") -> Any:
    """Fit a file that a market names. A failure is an error, and bad quotes get a warning."""
    fit = quietly(run)
    if not fit.converged:
        raise ValueError(f"the fit of a {model} did not converge: {fit.failure}")
    aside = np.asarray(fit.reason_codes) > Reason.NO_WEIGHT
    counts = {"are set aside": aside, "hold an arbitrage": np.asarray(fit.arbitrage) & ~aside}
    if found := [f"{marks.sum():,} quotes {what}" for what, marks in counts.items() if marks.any()]:
        warn(f"{path}: {' and '.join(found)}; jaxasian fit names them")
    return fit
