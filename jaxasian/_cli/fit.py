"""The command that fits a model to quotes."""

from pathlib import Path
from typing import Any

import click
import jax

from jaxasian._base import progress
from jaxasian._cli import output
from jaxasian._cli.fitting import Request, fit_model
from jaxasian._cli.options import (
    FILE,
    POSITIVE,
    columns_option,
    encoding_option,
    given,
    number,
    precision_option,
    prepare_plot,
    require_writable,
    save_plot,
    seed_option,
)
from jaxasian._files.quoted import quietly
from jaxasian._files.text import located
from jaxasian._files.workbooks import split_sheet_name


@click.command(short_help="Fit a model to a file of option quotes.")
@click.argument("quotes", type=FILE)
@click.option(
    "--model",
    type=click.Choice(["smile", "heston", "local-correlation", "leverage"], case_sensitive=False),
    default="smile",
    help="What to fit: a smile that matches every good quote, Heston's five parameters, the "
    "correlation that gives the --market its index's quotes, or the leverage that joins a smile "
    "and Heston.",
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
    "It is needed for cash dividends, for futures contracts and for an index.",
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
@click.option(
    "--horizon",
    type=POSITIVE,
    metavar="YEARS",
    help="The time up to which a leverage keeps the smile. By default it is the "
    "last expiry, or the one in the market file.",
)
@click.option(
    "--mixing", type=number, metavar="SHARE", help="The factor on Heston's xi under a leverage."
)
@click.option("--plot", type=FILE, help="Save a plot of the quotes and the fit to this image file.")
@click.option(
    "-o",
    "--output",
    "stored",
    type=FILE,
    help="The TOML file to write the fit to, for a market file to name. By default it is "
    "named after the model, as in smile.toml.",
)
@encoding_option
@precision_option
@seed_option
def fit(
    quotes: Path,
    model: str,
    plot: Path | None,
    stored: Path | None,
    horizon: float | None,
    mixing: float | None,
    key: jax.Array,
    **reading: Any,
) -> int:
    """Fit a model to the option quotes in a CSV file or a workbook, and print the misses.

    The file may be as its vendor wrote it, with volatilities, prices, or bids and asks. Bad
    quotes are set aside and named. For the leverage of several assets, give in its place a market
    file that has both smile and heston.

    The exit status is 1, and nothing is written, if the fit does not converge.
    """
    stored, choices = stored or Path(f"{model}.toml"), given(horizon=horizon, mixing=mixing)
    if choices and model != "leverage":
        raise click.UsageError(f"--{next(iter(choices))} applies only to --model leverage")
    sources = [split_sheet_name(quotes)[0], *filter(None, [reading["market"]])]
    prepare_plot(plot, *sources)
    require_writable(stored, *sources)
    if stored.suffix.lower() != ".toml":
        raise ValueError(
            f"{stored}: give a name that ends in .toml, by which a market file knows it"
        )
    progress.report(f"reading {quotes}")
    with located(quotes):
        done = quietly(lambda: fit_model(Request(model, quotes, reading, choices, key, stored)))
    output.show(*[" ".join(done.notes)] * bool(done.notes), done.result)
    save_plot(done.result, plot)
    if not done.result.converged:
        what = "smile" if model in ("smile", "heston") else model.replace("-", " ")
        why = f"the fit did not converge, so no {what} was written: {done.result.failure}"
        output.complain("error", f"{quotes}: {why}")
        return 1
    done.write(stored)
    output.show(f"\nWrote {stored}. To use it, {done.advice}.")
    return 0
