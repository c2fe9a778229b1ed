"""The command that fits a smile."""

from pathlib import Path
from typing import Any

import click

import jaxasian as ja
from jaxasian._base import progress
from jaxasian._cli import output
from jaxasian._cli.options import (
    FILE,
    POSITIVE,
    columns_option,
    encoding_option,
    number,
    precision_option,
    prepare_plot,
    require_writable,
    save_plot,
)
from jaxasian._files.heston import write_parameters
from jaxasian._files.quoted import quietly
from jaxasian._files.smiles import write_fit
from jaxasian._files.text import located
from jaxasian._files.workbooks import split_sheet_name


@click.command(short_help="Fit a smile or Heston to a file of option quotes.")
@click.argument("quotes", type=FILE)
@click.option(
    "--model",
    type=click.Choice(["smile", "heston"], case_sensitive=False),
    default="smile",
    help="What to fit: a smile that matches every good quote, or Heston's five parameters.",
)
@click.option(
    "--spot", type=POSITIVE, help="The price today, if the file gives neither it nor forwards."
)
@click.option(
    "--carry",
    type=number,
    default="0",
    metavar="RATE",
    help="The rate less the dividend yield, by which forwards grow from the spot.",
)
@click.option(
    "--rate",
    type=number,
    metavar="RATE",
    help="The rate that discounts option prices, if the file and put-call parity do not give it.",
)
@click.option(
    "--market",
    type=FILE,
    help="A market file that gives the dates, rates and forwards in place of the options for them. "
    "It is needed for cash dividends and for futures contracts.",
)
@click.option(
    "--asset", help="Whose quotes to fit, if the file or the market holds several assets."
)
@click.option(
    "--valuation-date",
    metavar="DATE",
    help="The date of the quotes, with any time of day, if the file does not give it.",
)
@click.option("--day-count", default="Act/365F", help="Act/365F, Act/360 or Business/252.")
@click.option(
    "--holidays",
    multiple=True,
    metavar="NAME",
    help="An exchange or a date that Business/252 skips. It may be given several times.",
)
@columns_option
@click.option("--expiry", metavar="DATE", help="The expiry, if the file has no column for it.")
@click.option(
    "--expiry-time", metavar="TIME", help="The time of day of the expiries, such as '08:00 UTC'."
)
@click.option(
    "--american", is_flag=True, help="Take the value of early exercise out of the prices."
)
@click.option("--plot", type=FILE, help="Save a plot of the quotes and the fit to this image file.")
@click.option(
    "-o",
    "--output",
    "smile",
    type=FILE,
    help="The TOML file to write the fit to, for a market file to name. By default it is "
    "smile.toml or heston.toml.",
)
@encoding_option
@precision_option
def fit(quotes: Path, plot: Path | None, smile: Path | None, model: str, **options: Any) -> int:
    """Fit a smile or Heston to the option quotes in a CSV file or a workbook, and print the misses.

    The file may be as its vendor wrote it, with volatilities, prices, or bids and asks. Bad
    quotes are set aside and named.

    The exit status is 1, and no smile is written, if the fit does not converge.
    """
    smile = smile or Path(f"{model}.toml")
    sources = [split_sheet_name(quotes)[0], *filter(None, [options["market"]])]
    prepare_plot(plot, *sources)
    require_writable(smile, *sources)
    if smile.suffix.lower() != ".toml":
        raise ValueError(
            f"{smile}: give a name that ends in .toml, by which a market file knows it"
        )
    with located(quotes):
        progress.report(f"reading {quotes}")
        found = ja.read_quotes(quotes, **options)
        progress.report("fitting")
        result = quietly(found.fit_heston if model == "heston" else found.fit)
    output.show(*[" ".join(found.notes)] * bool(found.notes), result)
    save_plot(result, plot)
    if not result.converged:
        output.complain(
            "error",
            f"{quotes}: the fit did not converge, so no smile was written: {result.failure}",
        )
        return 1
    (write_parameters if model == "heston" else write_fit)(smile, result)
    name = options["asset"] or "NAME"
    key, table = (name, model) if found.curve is None else ("smile", f"futures.{name}")
    line = f'{key} = "{smile.as_posix()}"'
    output.show(f"\nWrote {smile}. To use it, put {line} under [market.{table}] in a market file.")
    return 0
