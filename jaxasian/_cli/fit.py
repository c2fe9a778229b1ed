"""The command that fits a smile."""

from pathlib import Path
from typing import Any

import click

import jaxasian as ja
from jaxasian._cli import output
from jaxasian._cli.options import (
    FILE,
    POSITIVE,
    encoding_option,
    number,
    prepare_plot,
    require_writable,
    save_plot,
)
from jaxasian._files.smiles import write_smile
from jaxasian._files.text import located
from jaxasian._files.workbooks import split_sheet_name


@click.command(short_help="Fit a smile to a file of implied volatilities.")
@click.argument("quotes", type=FILE)
@click.option("--spot", type=POSITIVE, help="The price today, if the file has no forwards.")
@click.option(
    "--carry",
    type=number,
    default="0",
    metavar="RATE",
    help="The rate less the dividend yield, by which forwards grow from the spot.",
)
@click.option("--asset", help="Whose quotes to fit, if the file holds those of several assets.")
@click.option("--valuation-date", metavar="DATE", help="Today's date, if the expiries are dates.")
@click.option("--day-count", default="Act/365F", help="Act/365F, Act/360 or Business/252.")
@click.option(
    "--holidays",
    multiple=True,
    metavar="NAME",
    help="An exchange or a date that Business/252 skips. It may be given several times.",
)
@click.option("--plot", type=FILE, help="Save a plot of the quotes and the fit to this image file.")
@click.option(
    "-o",
    "--output",
    "smile",
    type=FILE,
    default="smile.toml",
    help="The TOML file to write the smile to, for a market file to name.",
)
@encoding_option
def fit(quotes: Path, plot: Path | None, smile: Path, **options: Any) -> int:
    """Fit a smile to the implied volatilities in a CSV file or a workbook, and print its misses.

    The exit status is 1, and no smile is written, if the fit does not converge.
    """
    source = split_sheet_name(quotes)[0]
    prepare_plot(plot, source)
    require_writable(smile, source)
    if smile.suffix.lower() != ".toml":
        raise ValueError(
            f"{smile}: give a name that ends in .toml, by which a market file knows it"
        )
    with located(quotes):
        result = ja.read_quotes(quotes, **options).fit()
    output.show(result)
    save_plot(result, plot)
    if not result.converged:
        output.complain("error", f"{quotes}: the fit did not converge, so no smile was written")
        return 1
    write_smile(smile, result.smile)
    line = f'{options["asset"] or "NAME"} = "{smile.as_posix()}"'
    output.show(f"\nWrote {smile}. To use it, put {line} under [market.smile] in a market file.")
    return 0
