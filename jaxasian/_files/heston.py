"""Heston's parameters in a market file: given, fitted to a file of quotes, or stored."""

from functools import partial
from pathlib import Path

from jaxasian._base.notices import warn
from jaxasian._dynamics.heston_law import Parameters
from jaxasian._files.calendar import Calendar
from jaxasian._files.document import FORMAT, Section, flag, read_document
from jaxasian._files.quoted import accepted_fit, named_file
from jaxasian._files.quotes.known import Known
from jaxasian._files.quotes.reader import quotes_in
from jaxasian._files.text import located, write_whole
from jaxasian._results.heston_fit import HestonFit

KEYS = Parameters._fields


def read_parameters(
    parent: Section, key: str, asset: str, calendar: Calendar, known: Known, sources: list[Path]
) -> dict[str, float]:
    """Read an asset's parameters under `key`, and add any file to `sources`."""
    if (named := named_file(parent, key)) is None:
        return by_name(parent.section(key))
    path, told = named
    sources.append(path)
    if path.suffix.lower() != ".toml":
        with located(path):
            quotes = quotes_in(path, calendar, known, asset, parent.encoding, told)
            fit = accepted_fit(path, quotes.fit_heston)
        return {name: float(value) for name, value in fit.parameters.items()}
    stored = read_document(path, parent.encoding)
    if "smile" in stored.table:
        raise ValueError(f"{path} holds a local volatility: name it under smile, not heston")
    pure = stored.allow("format", "cash_dividends", "heston").get("cash_dividends", flag, False)
    if pure and known.dividends is None:
        warn(f"{path} was fitted with cash dividends, and {asset} has none in this market")
    return by_name(stored.section("heston"))


def by_name(section: Section, assets: list[str] | None = None) -> dict[str, float]:
    """Read the five parameters, which may go by asset if the `assets` are given."""
    read = section.number if assets is None else partial(section.numbers, assets=assets)
    return {name: section.allow(*KEYS).get(name, read) for name in KEYS}


def write_parameters(path: Path, fit: HestonFit) -> None:
    """Store a fit at full precision, in a file that a market file can name."""
    lines = ["# Heston's parameters, fitted to quotes.", f"format = {FORMAT}"]
    lines += ["cash_dividends = true"] * (fit.dividends is not None and bool(fit.dividends.any()))
    lines += ["", "[heston]", *(f"{x} = {float(fit.parameters[x])!r}" for x in KEYS), ""]
    write_whole(path, "\n".join(lines).encode())
